"""From what a user writes, such as `gtcrn` or a folder, to a system or a set of test files.

`tvf compare` takes any mix of denoisers, on any of our tests or on a folder. This notebook works out what
each name means.
"""

import os
import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tvf.data.everyday import mixtures
from tvf.data.testsets import TESTS, Item, load_tests
from tvf.errors import TvfError, suggestion
from tvf.evaluation.baseline_list import BASELINES
from tvf.evaluation.delay import find_delay
from tvf.evaluation.metrics import LONGEST_S
from tvf.evaluation.pairing import by_name, partners
from tvf.evaluation.systems import UNPROCESSED, System, baseline_system, model_system
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import read_mono
from tvf.models.weights import SHIPPED
from tvf.runtime.engine import engine_for_files
from tvf.study.datasets import Material
from tvf.study.settings import load_profile

# The default is `dev`, our validation mixtures. Whoever compares designs is making a choice, and a test set
# that has been used for choosing no longer tells the truth.
NAMED_TESTS = ("dev", "everyday", *TESTS, "sample")


def items_of(test: str | os.PathLike[str]) -> list[Item]:
    """The files of a named test, or of a folder with `clean*` and `noisy*` inside."""
    profile = load_profile("open")
    if test == "dev":
        return [*mixtures(profile.dev_speech, profile.dev_noise, profile.dev_clips, profile.seed)]
    if test == "everyday":
        return [
            *mixtures(profile.everyday_speech, profile.everyday_noise, profile.everyday_clips, profile.seed)
        ]
    if test in TESTS:
        return Material(profile)[str(test)]
    if test != "sample" and not Path(test).expanduser().is_dir():
        raise TvfError(f"'{test}' is neither a folder nor a test; {suggestion(str(test), NAMED_TESTS)}")
    return load_tests(os.fspath(test))["standard"]


# A function or a module has no identity that we could check, so it gets a new one each time, and its scores
# are never reused.
Denoiser = str | os.PathLike[str] | Callable[[Any], Any]
UNCACHED = "uncached"


def _called(denoiser: Callable[[Any], Any], audio: np.ndarray) -> np.ndarray:
    if not isinstance(denoiser, torch.nn.Module):
        output = denoiser(audio.astype(np.float32))
    else:
        modes, device = (
            {part: part.training for part in denoiser.modules()},
            next(denoiser.parameters(), torch.empty(0)).device,
        )
        try:
            with torch.no_grad():
                output = denoiser.eval()(torch.tensor(audio, dtype=torch.float32, device=device)[None])
        finally:
            for part, training in modes.items():
                part.training = training
    output = np.asarray(output.detach().cpu() if isinstance(output, torch.Tensor) else output).squeeze()
    if output.shape != audio.shape:
        raise TvfError(f"it must return audio of its input's shape, {audio.shape}, but gave {output.shape}")
    return output


def _folder_system(name: str, folder: Path, items: list[Item]) -> System:
    """The files of a folder of outputs are matched to the test's by name, with any suffix that the denoiser
    added. They are scored as they are, so we look for a delay in the first one and warn of it.
    """
    files, wanted = by_name(folder), {item.name: item for item in items}
    named = partners(wanted, files.keys() - wanted.keys()) | {
        file: file for file in files.keys() & wanted.keys()
    }
    outputs = {(wanted[item].snr_db, item): files[file][0] for file, item in named.items()}
    if not outputs:
        raise TvfError(
            f"{folder}: no file is named like one of the test's, such as {items[0].name}; if they are "
            "in a subfolder, name that"
        )
    first = next(item for item in items if (item.snr_db, item.name) in outputs)
    delay = find_delay(first.read(LONGEST_S)[0], read_mono(outputs[first.snr_db, first.name], LONGEST_S), 0)
    if delay:
        late = f"{1000 * delay / SAMPLE_RATE:.1f} ms"
        warnings.warn(
            f"{folder}: its sound is {late} late, which lowers its scores; remove the delay", stacklevel=2
        )
    return System(name, "folder", outputs=outputs)


def system_of(name: str, denoiser: Denoiser, items: list[Item]) -> System:
    """A shipped model, a baseline, a weights file, a folder of outputs, a function or a module, as a system."""
    if callable(denoiser):
        return System(name, f"{UNCACHED} {secrets.token_hex(8)}", partial(_called, denoiser))
    if not isinstance(denoiser, str | os.PathLike):
        raise TvfError(
            f"{name}: expected a name, a path, a function or a module, got a {type(denoiser).__name__}"
        )
    if denoiser == UNPROCESSED.name:
        return replace(UNPROCESSED, name=name)
    if denoiser in BASELINES:
        if (baseline := baseline_system(str(denoiser))) is None:
            raise TvfError(f"the weights of {denoiser} are not here; run: tvf data download {denoiser}")
        return replace(baseline, name=name)
    if denoiser in SHIPPED or Path(denoiser).is_file():
        engine_for_files(denoiser)  # refuses, now, weights that cannot be run
        return model_system(name, denoiser)
    if Path(denoiser).is_dir():
        return _folder_system(name, Path(denoiser), items)
    known = (*SHIPPED, *BASELINES, UNPROCESSED.name)
    raise TvfError(f"'{denoiser}' is no model, baseline, file or folder; {suggestion(str(denoiser), known)}")


def systems_of(denoisers: Mapping[str, Denoiser] | Sequence[Denoiser], items: list[Item]) -> list[System]:
    """The unprocessed input, and then each denoiser. One that has no name given is called as it was written."""

    def label(denoiser: Denoiser) -> str:
        return getattr(denoiser, "__name__", type(denoiser).__name__) if callable(denoiser) else str(denoiser)

    if not isinstance(denoisers, Mapping):
        listed = (
            [denoisers]
            if isinstance(denoisers, str | os.PathLike) or callable(denoisers)
            else list(denoisers)
        )
        if len(denoisers := {label(denoiser): denoiser for denoiser in listed}) < len(listed):
            raise TvfError("two systems have the same name; name each of them, in a dictionary")
    if denoisers.get(UNPROCESSED.name, UNPROCESSED.name) != UNPROCESSED.name:
        raise TvfError(f"'{UNPROCESSED.name}' is the name of the noisy input; choose another")
    named = {UNPROCESSED.name: UNPROCESSED.name, **denoisers}
    return [system_of(name, denoiser, items) for name, denoiser in named.items()]
