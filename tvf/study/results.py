"""A finished run, read back from its `data` folder, with the published numbers at hand.

Our scores and the published numbers are kept in separate files, and meet only here.
"""

import tomllib
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvf.data.everyday import snr_of
from tvf.data.testsets import TESTS
from tvf.evaluation.baseline_list import RETRAINED
from tvf.evaluation.metric_list import metric_of
from tvf.evaluation.score_files import read_scores
from tvf.project import PROJECT
from tvf.study.run_record import RunRecord, as_plain, read_record, record_from

PUBLISHED = tomllib.loads((PROJECT / "data" / "published.toml").read_text(encoding="utf-8"))
THIRDS_HZ = 1000 * 2 ** (np.arange(-15, 10) / 3)  # the bands of the stored spectra, 31 Hz to 8 kHz
RUMBLE_HZ = 140  # the upper edge of the band at 125 Hz
LABELS = {
    "clean": "Clean",
    "unprocessed": "Unprocessed",
    "rnnoise": "RNNoise",
    "gtcrn": "GTCRN-DNS3",
    "ulunas": "UL-UNAS",
    "deepfilternet3": "DeepFilterNet3, released",
    RETRAINED: "DeepFilterNet3, retrained",
    "paper": "TVF (paper)",
}


def published(test: str, system: str, metric: str) -> float | None:
    """The paper's value, if it gives one. Both of our DeepFilterNet3s stand for the one that it retrained."""
    system = system.removesuffix("_retrained")
    found = PUBLISHED.get(test, {}).get(system, {}) | (
        PUBLISHED["severity"].get(system, {}) if test == "standard" else {}
    )
    return found.get(metric)


def decimals(metric: str) -> int:
    """How many digits of a metric are worth printing."""
    return found.decimals if (found := metric_of(metric)) else 2


def column_of(metric: str) -> str:
    """The score column for a short name: "haspi", "haspi_mild", "haspi_calibrated" or "haspi_mild_calibrated"."""
    index, _, detail = metric.partition("_")
    if index not in ("haspi", "hasqi"):
        return metric
    protocol = "calibrated" if detail.endswith("calibrated") else "default"
    return f"{index}_{detail.removesuffix('calibrated').strip('_') or 'moderate'}_{protocol}"


class Results:
    """Per-file scores by test, system and metric, and the `record` of the run: by default the folder's own."""

    def __init__(self, folder: Path, run: RunRecord | dict[str, Any] | None = None) -> None:
        self.folder = folder
        self.record = run if isinstance(run, RunRecord) else record_from(run) if run else read_record(folder)
        self.mos = self.record.mos
        self.seeds = 1 + max(map(len, self.record.seeds.values()), default=0)
        self._rows = {
            (path.parent.name, path.stem): read_scores(path) for path in (folder / "scores").glob("*/*.csv")
        }

    @cached_property
    def run(self) -> dict[str, Any]:
        """The record as plain dictionaries, the way that `run.json` stores it."""
        return as_plain(self.record)

    def files(self, test: str, subset: bool = False) -> list[str]:
        """The files that a table covers. `everyday_low` is the everyday test at 0 dB and below."""
        if test == "everyday_low":
            return [name for name in self.files("everyday") if snr_of(name) <= 0]
        if test in TESTS:
            return self.record.subset if subset or test != "standard" else self.record.files
        return self.record.validation if test == "validation" else self.record.items.get(test, [])

    def scores(self, test: str, system: str, metric: str, subset: bool = False) -> pd.Series:
        """One value for each file, NaN where there is none."""
        names = self.files(test, subset)
        if metric.startswith("mos"):  # whichever opinion score the run has
            metric = self.mos + (metric.removeprefix("mos") or "_ovrl")
        if metric.endswith("_calibrated") and test.startswith("hard"):
            names = self.record.small_subset
        folder = "standard" if system == "clean" and test in TESTS else test.removesuffix("_low")
        rows, column = self._rows.get((folder, system), {}), column_of(metric)
        values = [rows[name].values.get(column, np.nan) if name in rows else np.nan for name in names]
        return pd.Series(values, names, float, column)

    def lags(self, system: str, metric: str) -> bool:
        """Whether this is a live model's HASPI under the default protocol, which its lagging gain inflates."""
        story, column = self.record.training.get(system), column_of(metric)
        live = bool(story and story.recipe.architecture.live)
        return live and column.startswith("haspi") and column.endswith("default")

    def causal(self, system: str) -> bool:
        """Whether a system can run on live sound, as every baseline can."""
        story = self.record.training.get(system)
        return not story or "overlap" not in story.recipe.architecture.kind.settings

    def label(self, system: str) -> str:
        """A system's name in print."""
        if system != "paper" and system in self.record.recipes:
            return f"TVF (paper), {system} recipe"
        if (model := system.removesuffix("_half")) != system and model in self.record.half_strength:
            return f"{self.label(model)}, alpha 0.5"
        if system in self.record.costs and not self.causal(system):
            return f"TVF ({system}, not causal)"
        return LABELS.get(system, f"TVF ({system})" if system in self.record.costs else system)

    def provenance(self, subset: bool) -> str:
        """The data and the file count behind a table or a figure."""
        test = {"sample": "the synthetic sample", "valentini-test": "Valentini's test set"}
        files = share(self.files("standard", subset), self.record.files)
        return f"Scored on {files} of {test.get(self.record.test, self.record.test)}"

    def mixed_provenance(self, parts: str) -> str:
        """The same for a table or a figure that uses all the files, but only the subset for these parts."""
        count = len(self.record.subset)
        return self.provenance(False) + f", or {count} for {parts}" * (count < len(self.record.files))


def share(some: list[str], files: list[str]) -> str:
    """How many of the files, in words."""
    return (
        f"a seeded subset of {len(some)} of {len(files)} files"
        if len(some) < len(files)
        else f"all {len(files)} files"
    )
