"""Which system is scored by which measure on which files.

The whole study is a list of *requests*. Scoring works through it, and verification samples it, so the two
cannot differ on what a score file should hold.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import product, starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tvf.data.testsets import READINGS, TESTS, Item
from tvf.errors import TvfError
from tvf.evaluation import measures, scoring
from tvf.evaluation.measures import PESQ, Measure, hearing_measure, mos_measure
from tvf.evaluation.scores import BASELINES, RETRAINED, SMALL_BASELINES, metrics_on, read_scores
from tvf.evaluation.scoring import CLEAN, UNPROCESSED, System, Task
from tvf.files import write_text
from tvf.fitting.search import fit_listener
from tvf.hearing import STANDARD_LOSSES
from tvf.hearing.audiograms import STANDARD
from tvf.project import origin
from tvf.study.results import read_record
from tvf.study.retraining import Retraining
from tvf.study.runs import ablations, install, repeats, run_name, runs, weight_name, weights_file
from tvf.study.settings import HARD_SNRS_DB, KEPT_SETS, TONES_DB, Material, Profile


def alpha_name(alpha: float) -> str:
    """The system that is the paper's model at this alpha. The two ends go by their usual names."""
    return {0.0: "unprocessed", 1.0: "paper"}.get(alpha, f"alpha_{alpha:g}")


class Request(NamedTuple):
    """Score these systems by these measures, on the named files of a set or on all of them."""

    test: str
    systems: Sequence[System]
    measures: Sequence[Measure]
    files: Collection[str] | None = None


class Experiments:
    """The evaluation of one profile, with its weights and its scores under `out`."""

    def __init__(self, profile: Profile, out: Path) -> None:
        self.profile = profile
        self.out = out
        self.scores = out / "data" / "scores"
        self.tests = Material(profile)
        self.recipes = [run_name(profile, "paper"), *profile.rivals]  # of the paper's model
        self.baselines = {name: scoring.baseline_system(name) for name in profile.baselines}
        if profile.retrain:
            self.baselines[RETRAINED] = Retraining(profile, out).system()
        self.external = self._external()
        self._fits_file = out / "data" / "models" / "fits.json"  # a fit's weights must not say whose it is
        self.fits = json.loads(self._fits_file.read_bytes()) if self._fits_file.is_file() else {}
        self.recorded = vars(read_record(out / "data")) if (out / "data" / "run.json").is_file() else {}

    def _external(self) -> dict[str, list[System]]:
        """For each test, the outputs made elsewhere. A folder with no test's subfolder is the standard test."""
        found: dict[str, list[System]] = {test: [] for test in (*TESTS, "everyday") if self.tests[test]}
        for entry in self.profile.external:
            name, place = map(str.strip, entry.split(":", 1))
            if name in (*runs(self.profile), *BASELINES, RETRAINED, "paper", "clean", "unprocessed"):
                raise TvfError(f"an external system cannot be called '{name}', which is taken")
            top = Path(place).expanduser()
            folders = {test: top / test for test in found if (top / test).is_dir()} or {"standard": top}
            for test, folder in folders.items():
                found[test].append(scoring.folder_system(name, folder, self.tests[test]))
        return found

    def weights(self, run: str) -> Path:
        return weights_file(self.profile, self.out, run)

    def model(self, run: str, alpha: float = 1.0, name: str = "") -> System:
        return scoring.model_system(name or run, self.weights(run), alpha)

    def models(self, runs: Iterable[str]) -> list[System]:
        return [self.model(run) for run in runs]

    def _with_baselines(self, names: Iterable[str]) -> list[System]:
        return [UNPROCESSED, *filter(None, map(self.baselines.get, names))]

    def compared(self, test: str, models: Iterable[str] | None = None) -> list[System]:
        """The rows of a table: no processing, the baselines, outputs from elsewhere, and our models."""
        ours = self.models(models or self.profile.models)
        return [*self._with_baselines(self.baselines), *self.external[test], *ours]

    def at_two_ears(self) -> list[System]:
        """The rows of the test with two ears: GTCRN on each, and those of our models that can run live."""
        live = [name for name in self.profile.models if self.profile.recipes[name].architecture.causal]
        return [*self._with_baselines(["gtcrn"]), *self.models([*live, *self.profile.ear_models])]

    def least_like(self, listener: str) -> str:
        """The listener whose audiogram is furthest from this one's."""
        own = STANDARD[listener].levels
        return max(self.profile.listeners, key=lambda name: np.abs(STANDARD[name].levels - own).sum())

    def _kept(self, side: str, baselines: Iterable[str]) -> Iterator[Request]:
        for test, metrics in KEPT_SETS.items():
            if self.profile.kept_clips and test.startswith(side):
                rows = [*self._with_baselines(baselines), *self.models(self.profile.models)]
                yield Request(test, rows, measures.chosen_measures(metrics))

    def comparisons(self) -> Iterator[Request]:
        """The main tables. The readings of the hard test come first, before any model of ours meets it."""
        profile = self.profile
        hearing = hearing_measure("moderate", "default")
        calibrated = hearing_measure("moderate", "calibrated")
        for reading in READINGS if profile.reading_files else ():
            yield Request(f"reading_{reading}", self._with_baselines(["rnnoise", "gtcrn"]), [PESQ, hearing])
        rows = self.compared("standard")
        recipes = self.models(self.recipes)
        yield Request("standard", [*rows, *recipes], _usual("standard"))
        yield Request("standard", [CLEAN, *rows, *recipes], [hearing])
        others = [hearing_measure(listener, "default") for listener in ("mild", "moderate_severe")]
        yield Request("standard", [CLEAN, *rows], [*others, calibrated], self.tests.subset)
        for test, rows in (("standard", [CLEAN, UNPROCESSED]), ("hard_-5", [UNPROCESSED])):
            yield Request(
                test, rows, [*map(measures.level_measure, profile.levels_db)], self.tests.small_subset
            )
        for test, snr_db in HARD_SNRS_DB.items():
            yield Request(test, self.compared(test), [PESQ, hearing], self.tests.subset)
            if snr_db <= 0:
                yield Request(test, self.compared(test), [calibrated], self.tests.small_subset)
        if not profile.everyday_clips:
            return
        yield Request("everyday", self.compared("everyday"), [*_usual("everyday"), calibrated])
        yield from self._kept("kept", BASELINES)
        if profile.ear_scenes:
            yield Request(
                "ears", self.at_two_ears(), measures.chosen_measures(["better_ear"], STANDARD_LOSSES)
            )
            yield Request("ears_alone", self.at_two_ears(), measures.chosen_measures(["level"]))
        halves = [self.model(name, 0.5, f"{name}_half") for name in profile.half_strength]
        yield Request("everyday", halves, [*_usual("dev"), calibrated])
        if profile.recognisers:
            rows = [*self._with_baselines(["gtcrn"]), *self.models(profile.models), *halves]
            files = [item.name for item in self.tests["everyday"][: profile.transcribed_clips or None]]
            words = measures.word_measures(measures.Listeners(recognisers=profile.recognisers))
            yield Request("everyday", rows, words, files)
        for listener in filter(self.fits.get, profile.listeners):
            single = self.model("plus", self.fits[listener]["alpha"], f"alpha_for_{listener}")
            fits = self.models(f"fit_{name}" for name in (listener, self.least_like(listener)))
            rows = [*self.compared("everyday", ["plus"]), single, *fits]
            yield Request("everyday", rows, [hearing_measure(listener, "calibrated")])

    def sweeps(self) -> Iterator[Request]:
        """One thing changed at a time: the noise pool, the input, the architecture, alpha or the loss weight."""
        profile = self.profile
        subset = self.tests.subset
        hearing = hearing_measure("moderate", "default")
        pools = [UNPROCESSED, *self.models(["narrow", "wide"])]
        for test in ("standard", *HARD_SNRS_DB):
            yield Request(test, pools, [PESQ, hearing, mos_measure()], subset)
        trials = starmap(scoring.on_trial, product(self.models(profile.models), scoring.TRIALS))
        yield Request("standard", [*trials, *self.models(profile.probes)], [PESQ], subset)
        variants = self.models(profile.variants)
        yield Request("standard", variants, [*_usual("dev"), hearing], self.tests.small_subset)
        swept = [self.model("paper", alpha, alpha_name(alpha)) for alpha in profile.alphas if alpha]
        swept += self.models(map(weight_name, profile.loss_weights))
        yield Request("hard_-5", swept, [hearing, mos_measure()], subset)

    def validations(self) -> Iterator[Request]:
        """All that may inform a choice, and so never touches a test."""
        profile = self.profile
        if profile.typing_clips:
            rows = [*self._with_baselines(SMALL_BASELINES), *self.models(profile.models)]
            yield Request("dev", rows, [*_usual("dev"), hearing_measure("moderate", "calibrated")])
            yield Request("typing", rows, _usual("dev"))
        yield from self._kept("dev", ())
        if profile.dev_clips:
            rows = [UNPROCESSED, *self.models([*self.recipes, *profile.probes])]
            yield Request("dev", rows, _usual("dev"))
            yield from (Request(test, rows, [PESQ]) for test in TONES_DB if profile.probes)
        for name in (self.recipes[0], *profile.variants) if profile.variants else ():
            yield Request("dev", self.models([name, *repeats(profile).get(name, ())]), _usual("dev"))
        if models := self.models(ablations(profile)):
            yield Request("validation", [UNPROCESSED, *models], _usual("validation"))
            yield Request("validation", [scoring.on_trial(model, "clean") for model in models], [PESQ])

    def with_seeds(self, requests: Iterable[Request]) -> Iterator[Request]:
        """What is asked of a model on the paper's tests is asked of its further seeds too, on the small subset."""
        further = repeats(self.profile)
        for request in requests:
            yield request
            names = set[str]()
            for system in request.systems:
                if seeds := further.get(run := run_name(self.profile, system.name)):
                    names.update(seeds)
                    if self.model(run).identity != system.identity:  # a rival won, so this is a further seed
                        names.add(run)
            if request.test in TESTS:
                yield request._replace(systems=self.models(sorted(names)), files=self.tests.small_subset)

    def work(self, requests: Iterable[Request] | None = None) -> dict[str, list[tuple[Item, list[Task]]]]:
        """For each set, its files with the scores that are requested for each. By default, the whole study."""
        if requests is None:
            requests = [*self.with_seeds([*self.comparisons(), *self.sweeps()]), *self.validations()]
        found: dict[str, dict[Item, dict[tuple[str, tuple[str, ...]], Task]]] = {}
        for test, systems, asked, files in requests:
            wanted = {(row.name, measure.columns): (row, measure) for row, measure in product(systems, asked)}
            for item in self.tests[test]:
                if wanted and (files is None or item.name in files):
                    found.setdefault(test, {}).setdefault(item, {}).update(wanted)
        return {test: [(item, [*tasks.values()]) for item, tasks in found[test].items()] for test in found}

    def score(self, requests: Iterable[Request]) -> dict[str, int]:
        """Score what is missing. Returns the number of files worked on, by set."""
        sets = self.work(requests).items()
        return {test: scoring.score(work, self.scores / test, self.profile.jobs) for test, work in sets}

    def choose_paper(self) -> str:
        """Make `paper` the recipe with the best mean PESQ on validation mixtures, and name it."""
        if not self.profile.rivals:
            return "paper"
        self.score([Request("dev", self.models(self.recipes), _usual("dev"))])

        def mean_pesq(name: str) -> float:
            rows = read_scores(self.scores / "dev" / f"{name}.csv")
            return float(np.mean([rows[item.name].values.get("pesq", 1) for item in self.tests["dev"]]))

        best = max(self.recipes, key=mean_pesq)
        install(self.weights(best), self.weights("paper"), self.out)
        return best

    def fit_listeners(self) -> None:
        """Fit today's plus to each listener, on the embedded sample, so that no test can steer a fit."""
        for listener in self.profile.listeners:
            key = self.model("plus").identity
            path = self.weights(f"fit_{listener}")
            if self.fits.get(listener, {}).get("key") != key or not path.is_file():
                fit = fit_listener(STANDARD[listener], self.weights("plus"))
                fit.weights.save(path)
                self.fits[listener] = {"key": key, "alpha": fit.alpha, "origin": origin()}
                write_text(self._fits_file, json.dumps(self.fits, indent=1) + "\n")


def _usual(test: str) -> list[Measure]:
    return measures.measures_of(metrics_on(test))
