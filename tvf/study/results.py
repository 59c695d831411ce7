"""A finished run, read back from its `data` folder: the record in `run.json`, and the scores.

The report reads nothing else of a run. A field with a default is one that an older run may lack, and a `key`
is a digest of what was measured. Our scores and the paper's are kept in separate files, and meet only here.
"""

import json
import tomllib
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd
from msgspec import Struct

from tvf.data.testsets import TESTS, snr_of
from tvf.device.cortex import DeviceCost
from tvf.errors import PathError
from tvf.evaluation.scores import BASELINES, RETRAINED, metric_of, read_scores
from tvf.files import write_text
from tvf.project import PROJECT, Origin
from tvf.training.keys import stored_recipe
from tvf.training.recipe import Recipe

FORMAT = 1
PUBLISHED = tomllib.loads((PROJECT / "data" / "published.toml").read_text(encoding="utf-8"))
THIRDS_HZ = 1000 * 2 ** (np.arange(-15, 10) / 3)  # the bands of the stored spectra, 31 Hz to 8 kHz
RUMBLE_HZ = 140  # the upper edge of the band at 125 Hz
MIXTURES = ("everyday", "dev", "typing", "tone")  # how the names of those sets begin
FEWEST_NOISES = 8
BELLS = ((20.0, 20.0, 2.0), (20.0, 30.0, 2.0))  # two peaking sections that pump each other: dB, Hz and Q
LABELS = BASELINES | {
    "clean": "Clean",
    "unprocessed": "Unprocessed",
    "deepfilternet3": "DeepFilterNet3, released",
    RETRAINED: "DeepFilterNet3, retrained",
    "paper": "Our replica",
    "no_cues": "Our binaural, without cues",
}


class StageCost(NamedTuple):
    parameters: int
    macs: float  # for each second of audio


class Training(Struct):
    recipe: Recipe
    corpus: str
    steps: int
    best_step: int
    seconds: float
    curve: list[list[int | float]]  # rows of step, training loss and validation loss
    speech_s: float
    noise_s: float
    speakers: int
    key: str = ""
    trace: dict[str, list[float]] = {}  # of the first steps


class Ablation(Struct):
    change: str  # to the recipe, in words
    costs: dict[str, StageCost]


class Poles(Struct):
    radius: float  # the largest among all the sections that a model emits on a test
    sections: int
    key: str = ""


class ListenerFit(Struct):
    alpha: float  # the best single one
    strengths: list[float]
    other: str  # the listener whose audiogram is least like this one
    key: str = ""
    origin: Origin = {}


@dataclass(frozen=True, kw_only=True)
class KeyedDeviceCost(DeviceCost):
    key: str


class Retrained(Struct):
    key: str  # of DeepFilterNet3's data and settings
    digest: str  # of its weights
    clips_per_epoch: int
    curve: list[list[int | float]]  # for each epoch: step, training loss and validation loss
    cpu_seconds: float
    origin: Origin


class Movement(Struct):
    mean_db: float  # of the change in the frequency response from one frame to the next
    top_db: float  # the 99th percentile, since a click would come from a rare large jump
    key: str = ""


class Sources(Struct, frozen=True):
    speech: str = ""  # the names of the corpora that a set of mixtures is made from
    noise: str = ""


class Spectra(Struct):
    speech: list[float]  # mean levels in dB, in the bands of THIRDS_HZ
    noise: list[float]
    rumble: float  # the share of the noise below RUMBLE_HZ
    files: int
    key: str = ""


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """Everything but the scores that the tables and figures need."""

    format: int = FORMAT
    profile: str
    test: str
    files: list[str]
    subset: list[str]
    small_subset: list[str]
    validation: list[str] = field(default_factory=list)
    items: dict[str, list[str]] = field(default_factory=dict)  # of each set besides the paper's
    remix: str = "own"  # how the hard test was mixed
    everyday: Sources = Sources()
    dev: Sources = Sources()
    systems: dict[str, list[str]]  # that are compared, by test
    mos: str  # which opinion score the run has
    missing: list[str]  # baselines that were left out for lack of weights
    alphas: dict[str, float]
    loss_weights: dict[str, float]
    recipes: list[str] = field(default_factory=lambda: ["paper"])  # of the paper's model
    chosen: str = "paper"  # the one among them that validation prefers
    probes: list[str] = field(default_factory=list)
    seeds: dict[str, list[str]] = field(default_factory=dict)  # the repeats of a system with further seeds
    listeners: dict[str, ListenerFit] = field(default_factory=dict)
    training: dict[str, Training]
    costs: dict[str, dict[str, StageCost]]  # by model and stage
    ear_costs: dict[str, dict[str, StageCost]] = field(default_factory=dict)  # of the models with two ears
    ablations: dict[str, Ablation] = field(default_factory=dict)  # of plus
    variants: dict[str, Ablation] = field(default_factory=dict)  # of the paper's model
    retrained: Retrained | None = None
    recognisers: list[str] = field(default_factory=list)
    half_strength: list[str] = field(default_factory=list)  # the models that were also scored at alpha 0.5
    unused_speakers: list[str] = field(default_factory=list)  # of a corpus with more than the paper's
    example: str = ""  # the clip in example.npy
    showcase: str = ""  # and in showcase.npy
    poles: Poles | None = None
    switching_growth: float | None = None
    ringing: dict[str, list[float]] = field(default_factory=dict)  # after a click, in dB, every two frames
    levels_db: list[float] = field(default_factory=list)  # SPL, of the sweep of HASPI
    movement: dict[str, Movement] = field(default_factory=dict)
    spectra: dict[str, Spectra] = field(default_factory=dict)
    device: dict[str, KeyedDeviceCost] = field(default_factory=dict)
    provenance: dict[str, object] = field(default_factory=dict)  # for people to read; see docs/reproducing.md

    @property
    def all_costs(self) -> dict[str, dict[str, StageCost]]:
        """Those of every model, variant and ablation."""
        changed = {name: entry.costs for name, entry in (self.ablations | self.variants).items()}
        return self.costs | self.ear_costs | changed


def as_plain(value: object) -> Any:
    """A record, or a part of one, as the lists and dictionaries that JSON gives."""
    return json.loads(json.dumps(msgspec.to_builtins(value)))


def read_record(folder: Path) -> RunRecord:
    """The record in a run's `data` folder, whichever release wrote it."""
    if not (path := folder / "run.json").is_file():
        raise PathError(folder, "holds no finished run; run the profile once without --from-scores")
    try:
        plain = json.loads(path.read_bytes())
        if plain["format"] <= FORMAT:
            for run in plain["training"].values():
                run["recipe"] = stored_recipe(run["recipe"])
            return msgspec.convert({"small_subset": plain["subset"]} | plain, RunRecord)
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise PathError(path, f"damaged, or not the record of a run ({error})") from error
    raise PathError(folder, f"format {plain['format']} is newer than this tvf reads ({FORMAT}); upgrade tvf")


def write_record(record: RunRecord, folder: Path) -> None:
    """Write `run.json`, with a line for each field."""
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in as_plain(record).items()]
    write_text(folder / "run.json", "{\n" + ",\n".join(lines) + "\n}\n")


def published(test: str, system: str, metric: str) -> float | None:
    """The paper's value, if it gives one. Both of our DeepFilterNet3s stand for the one that it retrained."""
    system = system.removesuffix("_retrained")
    by_listener = PUBLISHED["severity"].get(system, {}) if test == "standard" else {}
    return (PUBLISHED.get(test, {}).get(system, {}) | by_listener).get(metric)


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


def noises(test: str, files: list[str]) -> pd.Series | None:
    """The noise of each mixture, from a name such as `007_cafe_+5`. None if the test's unit is the file.

    Mixtures that share a noise are not independent, so an interval resamples noises if there are enough.
    """
    found = pd.Series({name: name.partition("_")[2].rpartition("_")[0] for name in files})
    return found if test.startswith(MIXTURES) and found.nunique() >= FEWEST_NOISES else None


def share(some: list[str], files: list[str]) -> str:
    """How many of the files, in words."""
    if len(some) < len(files):
        return f"a seeded subset of {len(some)} of {len(files)} files"
    return f"all {len(files)} files"


class Results:
    """Per-file scores by test, system and metric, and the `record` of the run: by default the folder's own."""

    def __init__(self, folder: Path, record: RunRecord | None = None) -> None:
        self.folder = folder
        self.record = record or read_record(folder)
        self.mos = self.record.mos
        self.seeds = 1 + max(map(len, self.record.seeds.values()), default=0)
        self._rows = cache(lambda test, system: read_scores(folder / "scores" / test / f"{system}.csv"))

    @cached_property
    def run(self) -> dict[str, Any]:
        """The record as plain dictionaries, the way that `run.json` stores it."""
        return as_plain(self.record)

    def files(self, test: str, subset: bool = False) -> list[str]:
        """The files that a table covers. `everyday_low` is the everyday test at 0 dB and below.

        `ears:babble` is the files of `ears` with that part in their names, and `ears:babble:+0` those with both.
        """
        if ":" in test:
            test, *parts = test.split(":")
            return [name for name in self.files(test) if set(parts) <= set(name.split("_"))]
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
        folder = (
            "standard" if system == "clean" and test in TESTS else test.removesuffix("_low").split(":")[0]
        )
        rows = self._rows(folder, system)
        column = column_of(metric)
        values = [rows[name].values.get(column, np.nan) if name in rows else np.nan for name in names]
        return pd.Series(values, names, float, column)

    def lags(self, system: str, metric: str) -> bool:
        """Whether this is a live model's HASPI under the default protocol, which its lagging gain inflates."""
        training = self.record.training.get(system)
        live = bool(training and training.recipe.architecture.live)
        return live and metric.startswith("haspi") and column_of(metric).endswith("default")

    def causal(self, system: str) -> bool:
        """Whether a system can run on live sound, as every baseline can."""
        training = self.record.training.get(system)
        return not training or training.recipe.architecture.causal

    def label(self, system: str) -> str:
        """A system's name in print."""
        if system != "paper" and system in self.record.recipes:
            return f"Our replica, {system} recipe"
        if (model := system.removesuffix("_half")) != system and model in self.record.half_strength:
            return f"{self.label(model)}, alpha 0.5"
        if system in self.record.costs | self.record.ear_costs and system not in LABELS:
            return f"Our {system}" if self.causal(system) else f"Our {system} (looks ahead)"
        return LABELS.get(system, system)

    def provenance(self, subset: bool) -> str:
        """The data and the file count behind a table or a figure."""
        test = {"sample": "the synthetic sample", "valentini-test": "Valentini's test set"}
        files = share(self.files("standard", subset), self.record.files)
        return f"Scored on {files} of {test.get(self.record.test, self.record.test)}"

    def mixed_provenance(self, parts: str) -> str:
        """The same for a table or a figure that uses all the files, but only the subset for these parts."""
        if len(self.record.subset) < len(self.record.files):
            return f"{self.provenance(False)}, or {len(self.record.subset)} for {parts}"
        return self.provenance(False)
