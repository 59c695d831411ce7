"""The default model, fitted to each of a profile's audiograms.

A fit is searched on the embedded sample, as `tvf fit` does by default, and only then meets the everyday test.
It is stored beside the models, and searched again when `plus` changes.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from tvf.evaluation.systems import System, model_system
from tvf.files import write_text
from tvf.fitting.search import fit_listener
from tvf.hearing.audiograms import STANDARD
from tvf.models.weights import read_weights
from tvf.provenance import origin
from tvf.study.run_record import ListenerFit
from tvf.study.runs import weights_file
from tvf.study.settings import Profile


class Fits:
    """The fits of one profile. `data/models/fits.json` holds what their weights files must not: whose they are."""

    def __init__(self, profile: Profile, out: Path) -> None:
        self.listeners, self.plus = profile.listeners, weights_file(profile, out, "plus")
        self.index = out / "data" / "models" / "fits.json"
        self.found: dict[str, Any] = (
            json.loads(self.index.read_text(encoding="utf-8")) if self.index.is_file() else {}
        )

    def path(self, listener: str) -> Path:
        """Where a listener's weights live."""
        return self.index.with_name(f"fit_{listener}.safetensors")

    def search(self) -> None:
        """Fit each listener who has no fit of today's plus."""
        for listener in self.listeners:
            key = model_system("plus", self.plus).identity
            if self.found.get(listener, {}).get("key") != key or not self.path(listener).is_file():
                fit = fit_listener(STANDARD[listener], self.plus)
                fit.weights.save(self.path(listener))
                self.found[listener] = {"key": key, "alpha": fit.alpha, "origin": origin()}
                write_text(self.index, json.dumps(self.found, indent=1) + "\n")

    def other(self, listener: str) -> str:
        """The listener whose audiogram is least like this one's."""
        return max(
            self.listeners, key=lambda name: np.abs(STANDARD[name].levels - STANDARD[listener].levels).sum()
        )

    def systems(self, listener: str) -> list[System]:
        """A listener's best single alpha, their fit, and another's."""
        single = model_system(f"alpha_for_{listener}", self.plus, self.found[listener]["alpha"])
        return [
            single,
            *(model_system(f"fit_{name}", self.path(name)) for name in (listener, self.other(listener))),
        ]

    def summary(self) -> dict[str, ListenerFit]:
        """What each search found."""
        return {
            name: ListenerFit(
                **self.found[name],
                other=self.other(name),
                strengths=list(read_weights(self.path(name)).architecture.strengths),
            )
            for name in self.listeners
        }
