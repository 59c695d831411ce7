"""Does today's code still give the stored results?

Keys cover recipes, weights and recordings, but not code, so we repeat a small part of every result and
compare. The tolerances allow for another processor's rounding, and are far below any effect in the tables.
"""

import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from tvf.data.testsets import Item
from tvf.errors import TvfError
from tvf.evaluation.scores import Row, metric_of, read_scores
from tvf.evaluation.scoring import System, Task, score_item
from tvf.files import key_of, write_text
from tvf.models.loading import load_model
from tvf.models.weights import read_weights
from tvf.project import ASSETS, LIBRARIES, LIBRARIES_OF_SCORES, origin
from tvf.study.collecting import device_costs, stage_costs
from tvf.study.experiments import Experiments
from tvf.study.results import read_record
from tvf.study.runs import Run, distinct_runs, start_file, todays_weights
from tvf.study.settings import Profile
from tvf.training.loop import one_thread, retrace
from tvf.training.step import validation_loss

Trace = dict[str, list[float]]
FEW = 3  # files of each set
TOLERANCE = {"loss": 1e-3, "distance": 1e-2}
DECISIVE = ("data", "evaluation", "filters", "hearing", "kernels", "media", "models", "runtime", "training")


class _AsFound(Experiments):
    """A study that may be unfinished: a model that is not there yet matches no stored score."""

    def model(self, run: str, alpha: float = 1.0, name: str = "") -> System:
        present = self.weights(run).exists()
        return super().model(run, alpha, name) if present else System(name or run, absent=True)


@one_thread()
def check_model(name: str, run: Run, weights: Path, start: Path | None, trace: Trace) -> list[str]:
    """Take a run's first steps again, and see that its weights still get the loss that they were kept for."""
    stored = read_weights(weights).training
    again = retrace(run.resolved(), run.corpus, start)
    faults = [
        f"model {name}: the {what} of the first steps is {again[what]}, and was {values}"
        for what, values in stored.get("trace", trace).items()
        if not np.allclose(again[what], values, rtol=TOLERANCE[what], atol=0)
    ]
    now = validation_loss(load_model(weights), run.resolved(), run.corpus)
    then = np.nanmin([row[2] for row in stored["curve"]])
    if not np.isclose(now, then, rtol=TOLERANCE["loss"]):
        faults.append(f"model {name}: the validation loss is {now:.5g}, and was {then:.5g}")
    return faults


def check_scores(item: Item, wanted: list[Task], folder: Path) -> list[str]:
    """What disagrees when one file is denoised and scored afresh."""
    afresh = [(replace(system, slow=False), measure) for system, measure in wanted if not system.absent]
    faults = []
    for name, row in score_item(item, afresh)[1].items():
        stored = read_scores(folder / f"{name}.csv")[item.name].values
        for column in [*row.values, *(row.problems.keys() & stored.keys())]:
            now = row.values.get(column, np.nan)
            then = stored.get(column, np.nan)
            if (metric := metric_of(column)) and not abs(now - then) <= metric.repeatable_to:
                faults.append(f"{folder.name}/{name}.csv: {column} of {item.name} is {now:g}, not {then:g}")
    return faults


def _look_up(work: list[tuple[Item, list[Task]]], folder: Path) -> tuple[dict[Item, list[Task]], list[str]]:
    """The requested scores that are stored under today's keys, and a line for each file with more or fewer."""
    stored = {path.stem: read_scores(path) for path in folder.glob("*.csv")}
    found = defaultdict(list)
    lacking = defaultdict(set)
    for item, wanted in work:
        key = item.key()
        for system, measure in wanted:
            row = stored.get(system.name, {}).get(item.name, Row(""))
            if row.key == system.key(item, key) and measure.columns[0] in row.values | row.problems:
                found[item].append((system, measure))
            else:
                lacking[system.name].add(item.name)
    asked = {system.name for _, wanted in work for system, _ in wanted}
    gaps = dict.fromkeys(stored.keys() - asked, "no experiment of the profile makes it")
    for name, files in lacking.items():
        gaps[name] = f"{len(files)} rows are missing or of other inputs, such as {min(files)}"
    return found, [f"{folder.name}/{name}.csv: {gap}" for name, gap in gaps.items()]


def _drawn(found: dict[Item, list[Task]]) -> list[Item]:
    """Any one file, and others from among those with the most scores, so that every column is met."""
    shuffled = random.sample(list(found), len(found))
    return shuffled[:1] + sorted(shuffled[1:], key=lambda item: -len(found[item]))[: FEW - 1]


def _repeat(study: Experiments) -> tuple[list[str], list[str]]:
    """Repeat a part of all that a run would reuse. Returns what disagrees, and what it could not reuse."""
    traces = {training.key: training.trace for training in study.recorded.get("training", {}).values()}
    tasks = []
    gaps = []
    for name, run in distinct_runs(study.profile).items():
        weights = todays_weights(study.profile, study.out, name)
        if key := weights.exists() and read_weights(weights).training["key"]:
            start = start_file(study.profile, study.out, run)
            tasks.append(delayed(check_model)(name, run, weights, start, traces.get(key, {})))
        if weights != study.weights(name) or key not in traces:
            gaps.append(f"model {name}: the weights, the record and the settings are not all of the same run")
    for test, work in study.work().items():
        found, lacking = _look_up(work, study.scores / test)
        gaps += lacking
        tasks += [delayed(check_scores)(item, found[item], study.scores / test) for item in _drawn(found)]
    with parallel_config("loky", inner_max_num_threads=1):
        done = Parallel(study.profile.jobs, batch_size=1, return_as="generator")(tasks)
        return list(chain.from_iterable(tqdm(done, "verifying", len(tasks), mininterval=1))), gaps


def _check_costs(study: Experiments) -> Iterator[str]:
    record = read_record(study.out / "data")
    for name, stored in record.all_costs.items():
        if (counted := stage_costs(study, name)) != stored:
            yield f"cost of {name}: counted {counted}, and was {stored}"
    measured = device_costs(study)
    for build, cost in record.device.items():
        if measured.get(build) != cost:
            yield f"instructions of {build}: they were counted for other weights or other C"


def _refuse(faults: list[str], advice: str = "") -> None:
    if faults:
        print(*faults, sep="\n")
        raise TvfError(f"{len(faults)} results disagree with today's code; the first is {faults[0]}{advice}")


def verify(profile: Profile, out: Path) -> str:
    """Check a finished run, and say what was checked. Raises, after printing them, if any results disagree."""
    study = Experiments(profile, out)
    faults, gaps = _repeat(study)
    _refuse([*faults, *gaps, *_check_costs(study)])
    files = len(list(study.scores.glob("*/*.csv")))
    absent = [name for name, system in study.baselines.items() if system and system.absent]
    checked = f"{len(distinct_runs(profile))} models, and up to {FEW} files from each of {files} score files"
    skipped = "".join(f" Skipped the scores of {name}, whose weights are not here." for name in absent)
    return f"Today's code gives the stored results: the first steps of {checked}.{skipped}"


def source_key() -> str:
    """A digest of the source that decides weights and scores, and of the libraries' versions."""
    paths = sorted(path for package in DECISIVE for path in (ASSETS.parent / package).glob("*.py"))
    return key_of(
        [path.read_text(encoding="utf-8") for path in paths],
        [*map(origin().get, LIBRARIES + LIBRARIES_OF_SCORES)],
    )


def verify_reused(profile: Profile, out: Path) -> None:
    """Check what a run is about to reuse, unless this very source made it or has checked it before.

    The source's key has a file of its own, since a run that was killed has results but no record.
    """
    stamp = out / "data" / "source.txt"
    if stamp.is_file() and stamp.read_text(encoding="utf-8").strip() == source_key():
        return
    if any((out / name).exists() for name in ("data/models", "data/scores", "build/training")):
        print(
            "The source or a library has changed since the stored results were made, so they are verified first."
        )
        faults, _ = _repeat(_AsFound(profile, out))
        _refuse(faults, f". To compute them again, delete their files under {out}, or give a new --out")
    write_text(stamp, source_key() + "\n")
