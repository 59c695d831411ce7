"""Which system is scored by which measure on which files.

The whole study is a list of *requests*. Scoring works through it, and verification samples it, so the two
cannot differ on what a score file should hold.
"""

import json
import shutil
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tvf.data.testsets import READINGS, Item
from tvf.errors import TvfError
from tvf.evaluation import scoring
from tvf.evaluation import scoring as systems
from tvf.evaluation.measures import (
    PESQ,
    Listeners,
    Measure,
    hearing_measure,
    measures_of,
    mos_measure,
    word_measures,
)
from tvf.evaluation.scores import BASELINES, RETRAINED, SMALL_BASELINES, metrics_on, read_scores
from tvf.evaluation.scoring import CLEAN, UNPROCESSED, System, Wish, model_system
from tvf.files import atomic, file_digest, write_text
from tvf.fitting.search import fit_listener
from tvf.hearing.audiograms import STANDARD
from tvf.models.weights import read_weights
from tvf.project import origin
from tvf.study.results import ListenerFit
from tvf.study.retraining import Retraining
from tvf.study.runs import ablations, repeats, run_name, runs, set_aside, weight_name, weights_file
from tvf.study.settings import HARD_SNRS_DB, TONES_DB, Material, Profile

# The default model, fitted to each of a profile's audiograms. A fit is searched on the embedded sample, as
# `tvf fit` does by default, and only then meets the everyday test. It is stored beside the models, and
# searched again when `plus` changes.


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


CALIBRATED_HARD = ("hard_-5", "hard_0")
CHECKS = ("rnnoise", "gtcrn")  # the baselines whose weights are the paper's


def alpha_name(alpha: float) -> str:
    """The system that is the paper's model at this alpha. The two ends go by their usual names."""
    return {0.0: "unprocessed", 1.0: "paper"}.get(alpha, f"alpha_{alpha:g}")


@dataclass(frozen=True)
class Request:
    """Score these systems by these measures, on the named files of a set or on all of them."""

    test: str
    systems: Sequence[System]
    measures: Sequence[Measure]
    files: Collection[str] | None = None


class Cast:
    """The systems of one profile, with its weights under `out`.

    The systems and the measures that the requests are made of.
    """

    def __init__(self, profile: Profile, out: Path) -> None:
        self.profile, self.out, self.tests = profile, out, Material(profile)
        self.subset = self.tests.subset
        self.mos, self.hearing = mos_measure(), hearing_measure()
        self.calibrated = hearing_measure("moderate", "calibrated")
        self.baselines = {name: systems.baseline_system(name) for name in profile.baselines}
        self.retraining = Retraining(profile, out) if profile.retrain else None
        self.baselines |= {RETRAINED: self.retraining.system()} if self.retraining else {}
        self.recipes = [run_name(profile, "paper"), *profile.rivals]  # of the paper's model
        self.fits = Fits(profile, out)

    def model(self, name: str) -> System:
        """One of the profile's runs."""
        return systems.model_system(name, weights_file(self.profile, self.out, name))

    @cached_property
    def external(self) -> list[System]:
        """The folders of outputs that join the comparison."""
        entries = [[part.strip() for part in entry.split(":", 1)] for entry in self.profile.external]
        for name, _ in entries:
            if name in (*runs(self.profile), "paper", *BASELINES, RETRAINED, CLEAN.name, UNPROCESSED.name):
                raise TvfError(f"an external system cannot be called '{name}', which is taken")
        return [systems.folder_system(name, Path(folder).expanduser()) for name, folder in entries]

    def compared(self, test: str) -> list[System]:
        """The rows of a table: no processing, the baselines, outputs from elsewhere, and our models."""
        wanted = {(item.snr_db, item.name) for item in self.tests[test]}
        external = [system for system in self.external if not wanted.isdisjoint(system.outputs or ())]
        return [
            UNPROCESSED,
            *filter(None, self.baselines.values()),
            *external,
            *map(self.model, self.profile.models),
        ]


def _measures_on(test: str) -> list[Measure]:
    """The readings of the hard test come first, so that one can be adopted before any model of ours meets that
    test.
    """
    return measures_of(metrics_on(test))


def _readings(cast: Cast) -> Iterator[Request]:
    checks = [UNPROCESSED, *filter(None, map(cast.baselines.get, CHECKS))]
    for reading in READINGS if cast.profile.reading_files else ():
        yield Request(f"reading_{reading}", checks, [PESQ, cast.hearing])


def _strengths(cast: Cast) -> Iterator[Request]:
    """What someone who cleans a file must choose between: our models, some also at half strength."""
    profile, gtcrn = cast.profile, filter(None, [cast.baselines.get("gtcrn")])
    halves = [
        systems.model_system(f"{name}_half", weights_file(profile, cast.out, name), 0.5)
        for name in profile.half_strength
    ]
    if halves:
        yield Request("everyday", halves, [*_measures_on("dev"), cast.calibrated])
    if profile.recognisers:
        rows = [UNPROCESSED, *gtcrn, *map(cast.model, profile.models), *halves]
        files = [item.name for item in cast.tests["everyday"][: profile.transcribed_clips or None]]
        yield Request("everyday", rows, word_measures(Listeners(recognisers=profile.recognisers)), files)


def _comparisons(cast: Cast) -> Iterator[Request]:
    yield from _strengths(cast)
    yield from _readings(cast)
    rows, recipes = cast.compared("standard"), [cast.model(name) for name in cast.recipes]
    yield Request("standard", [*rows, *recipes], _measures_on("standard"))
    yield Request("standard", [CLEAN, *rows, *recipes], [cast.hearing])
    listeners = [hearing_measure("mild"), hearing_measure("moderate_severe"), cast.calibrated]
    yield Request("standard", [CLEAN, *rows], listeners, cast.subset)
    for test in HARD_SNRS_DB:
        yield Request(test, cast.compared(test), [PESQ, cast.hearing], cast.subset)
    for test in CALIBRATED_HARD:
        yield Request(test, cast.compared(test), [cast.calibrated], cast.tests.small_subset)
    if cast.profile.everyday_clips:
        yield Request("everyday", cast.compared("everyday"), [*_measures_on("everyday"), cast.calibrated])
    for listener in cast.profile.listeners:
        rows = [
            system
            for system in cast.compared("everyday")
            if system.name not in {*cast.profile.models} - {"plus"}
        ]
        yield Request(
            "everyday", rows + cast.fits.systems(listener), [hearing_measure(listener, "calibrated")]
        )


def _sweeps(cast: Cast) -> Iterator[Request]:
    profile, pools = cast.profile, [UNPROCESSED, cast.model("narrow"), cast.model("wide")]
    for test in ("standard", *HARD_SNRS_DB):
        yield Request(test, pools, [PESQ, cast.hearing, cast.mos], cast.subset)
    trials = [
        systems.on_trial(cast.model(name), trial) for name in profile.models for trial in systems.TRIALS
    ]
    yield Request("standard", [*trials, *map(cast.model, profile.probes)], [PESQ], cast.subset)
    if variants := [*map(cast.model, profile.variants)]:  # on the files that the further seeds are scored on
        yield Request("standard", variants, [*_measures_on("dev"), cast.hearing], cast.tests.small_subset)
    paper = weights_file(profile, cast.out, "paper")
    swept = [systems.model_system(alpha_name(alpha), paper, alpha) for alpha in profile.alphas if alpha]
    swept += [cast.model(weight_name(weight)) for weight in profile.loss_weights]
    yield Request("hard_-5", swept, [cast.hearing, cast.mos], cast.subset)


def _other_seeds(cast: Cast, system: System) -> list[str]:
    """The runs that show how much a system owes to its seed. For a rival that was chosen, the first seed is one.

    Whatever is asked of a model on the paper's tests is asked of its further seeds too, on the small subset.
    """
    name = run_name(cast.profile, system.name)
    further = [*repeats(cast.profile).get(name, ())]
    return [name, *further] if further and cast.model(name).identity != system.identity else further


def _further_seeds(cast: Cast, requests: list[Request]) -> Iterator[Request]:
    for request in requests:
        names = {seed for system in request.systems for seed in _other_seeds(cast, system)}
        if names and request.test != "everyday":
            yield replace(request, systems=[*map(cast.model, sorted(names))], files=cast.tests.small_subset)


def _choice(cast: Cast) -> Request:
    return Request(
        "dev", [UNPROCESSED, *map(cast.model, [*cast.recipes, *cast.profile.probes])], _measures_on("dev")
    )


def _against_baselines(cast: Cast) -> Iterator[Request]:
    """Our models and the small baselines on validation data, where a design may be chosen."""
    small = filter(None, map(cast.baselines.get, SMALL_BASELINES))
    rows = [UNPROCESSED, *small, *map(cast.model, cast.profile.models)]
    yield Request("dev", rows, [*_measures_on("dev"), cast.calibrated])
    yield Request("typing", rows, _measures_on("dev"))


def _validations(cast: Cast) -> Iterator[Request]:
    if cast.profile.typing_clips:
        yield from _against_baselines(cast)
    if cast.profile.dev_clips:
        yield (choice := _choice(cast))
        yield from (Request(test, choice.systems, [PESQ]) for test in TONES_DB if cast.profile.probes)
    if variants := cast.profile.variants:
        further = repeats(cast.profile)
        names = [seed for name in (cast.recipes[0], *variants) for seed in (name, *further.get(name, ()))]
        yield Request("dev", [*map(cast.model, names)], _measures_on("dev"))
    if models := [cast.model(name) for name in ablations(cast.profile)]:
        yield Request("validation", [UNPROCESSED, *models], _measures_on("validation"))
        yield Request("validation", [systems.on_trial(model, "clean") for model in models], [PESQ])


class Experiments(Cast):
    """The evaluation of one profile, with its results under `out`.

    The choice among rival recipes is made on validation mixtures, by mean PESQ, before any of them meets a
    test.
    """

    def requests(self) -> list[Request]:
        """The whole study."""
        tested = [*_comparisons(self), *_sweeps(self)]
        return [*tested, *_further_seeds(self, tested), *_validations(self)]

    def work(self, requests: list[Request]) -> dict[str, list[tuple[Item, list[Wish]]]]:
        """For each set, its files with the scores that are requested for each."""
        found: dict[str, dict[Item, list[Wish]]] = {}
        for request in requests:
            wishes = [(system, measure) for system in request.systems for measure in request.measures]
            for item in self.tests[request.test]:
                if request.files is None or item.name in request.files:
                    found.setdefault(request.test, {}).setdefault(item, []).extend(wishes)
        return {test: list(files.items()) for test, files in found.items()}

    def fulfil(self, requests: list[Request]) -> dict[str, int]:
        """Score what is missing. Returns the files worked on, by set."""
        folder, jobs = self.out / "data" / "scores", self.profile.jobs
        return {test: scoring.score(work, folder / test, jobs) for test, work in self.work(requests).items()}

    def score(self, sweeps: bool = False) -> dict[str, int]:
        """Score the main tables, or the sweeps, each with the further seeds of its models."""
        requests = [*(_sweeps if sweeps else _comparisons)(self)]
        return self.fulfil([*requests, *_further_seeds(self, requests)])

    def score_ablations(self) -> int:
        """Score the ablations and the probes on validation mixtures. Returns the files worked on."""
        return sum(self.fulfil([*_validations(self)]).values())

    def choose_paper(self) -> str:
        """Make `paper` the recipe that validation prefers, and name it."""
        if not self.profile.rivals:
            return "paper"
        self.fulfil([_choice(self)])
        scores = {
            name: read_scores(self.out / "data" / "scores" / "dev" / f"{name}.csv") for name in self.recipes
        }
        files = [item.name for item in self.tests["dev"]]
        best = max(
            scores, key=lambda name: np.mean([scores[name][file].values.get("pesq", 1) for file in files])
        )
        source, target = (weights_file(self.profile, self.out, name) for name in (best, "paper"))
        if target.exists() and file_digest(target) != file_digest(source):
            set_aside(target, self.out)
        with atomic(target) as temporary:
            shutil.copyfile(source, temporary)
        return best

    def problems(self) -> list[str]:
        """A line for every file that some system could not be scored on."""
        return [
            f"not scored: {path.parent.name}, {path.stem}, {name}: {'; '.join(set(row.problems.values()))}"
            for path in sorted((self.out / "data" / "scores").glob("*/*.csv"))
            for name, row in read_scores(path).items()
            if row.problems
        ]
