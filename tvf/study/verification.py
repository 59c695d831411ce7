"""Does today's code still give the stored results?

Keys cover recipes, weights and recordings, but not code. So `tvf reproduce --verify` repeats a small part of
every result and compares. It writes nothing but caches.

The tolerances allow for another processor's rounding, and are far below any effect that the tables show.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from tvf.data.testsets import Item, Mixture
from tvf.evaluation.cost import costs
from tvf.evaluation.scores import Row, metric_of, read_scores
from tvf.evaluation.scoring import Wish, score_item
from tvf.models.loading import load_model
from tvf.models.weights import read_weights
from tvf.study.collecting import device_costs
from tvf.study.experiments import Experiments
from tvf.study.results import Results, Training
from tvf.study.runs import corpus_of, runs, start_file, weights_file
from tvf.study.settings import Profile
from tvf.training.loop import one_thread, retrace, run_key, validation_loss

FEW = 3
_SLACK_ON_MIXTURES = {"ulunas": 20}  # a factor on the tolerances, for a system that amplifies rounding
TRACE_TOLERANCE = {"loss": 1e-3, "distance": 1e-2}


@one_thread()
def check_model(profile: Profile, out: Path, name: str, story: Training | None) -> list[str]:
    """What disagrees about one run, whose entry in `run.json` is `story`.

    A model is checked at both ends. Its first steps are taken again, and its final weights must still get the
    validation loss that they were kept for.
    """
    run, path = runs(profile)[name], weights_file(profile, out, name)
    recipe, start, stored = run.resolved(), start_file(profile, out, run), read_weights(path).training
    if stored["key"] != run_key(recipe, run.corpus, start) or not story or story.key != stored["key"]:
        return [f"model {name}: the weights, the record and the settings are not all of the same run"]
    faults = [
        f"model {name}: the {what} of the first steps is {values}, and was {story.trace[what]}"
        for what, values in retrace(recipe, run.corpus, start).items()
        if not np.allclose(values, story.trace[what], rtol=TRACE_TOLERANCE[what], atol=0)
    ]
    now, then = (
        validation_loss(load_model(path), recipe, run.corpus),
        np.nanmin([row[2] for row in stored["curve"]]),
    )
    if not np.isclose(now, then, rtol=TRACE_TOLERANCE["loss"]):
        faults.append(f"model {name}: the validation loss is {now:.5g}, and was {then:.5g}")
    return faults


def _check_costs(experiments: Experiments, results: Results) -> Iterator[str]:
    ablated = {
        name: entry.costs for name, entry in (results.record.ablations | results.record.variants).items()
    }
    for name, stored in (results.record.costs | ablated).items():
        counted = costs(load_model(weights_file(experiments.profile, experiments.out, name)))
        if counted != stored:
            yield f"cost of {name}: counted {counted}, and was {stored}"
    measured = device_costs(experiments, results.record.device)
    for build, cost in results.record.device.items():
        if measured.get(build) != cost:
            yield f"instructions of {build}: they were counted for other weights or other C"


def _check_keys(work: list[tuple[Item, list[Wish]]], folder: Path) -> Iterator[str]:
    """Every row must be there, under the key of today's weights and files. That is cheap, so it is checked in
    full.
    """
    stored = {path.stem: read_scores(path) for path in folder.glob("*.csv")}
    wanted, stale = set(), dict[str, set[str]]()
    for item, wishes in work:
        item_keys = item.known_keys()
        for system, measure in wishes:
            wanted.add(system.name)
            row = stored.get(system.name, {}).get(item.name, Row(""))
            current = row.key in (system.key(item, each) for each in item_keys)
            if not current or measure.columns[0] not in row.values | row.problems:
                stale.setdefault(system.name, set()).add(item.name)
    for name, files in stale.items():
        yield f"{folder.name}/{name}.csv: {len(files)} rows are missing or of other inputs, such as {min(files)}"
    yield from (
        f"{folder.name}/{name}.csv: no experiment of the profile makes it" for name in stored.keys() - wanted
    )


def _drawn(work: list[tuple[Item, list[Wish]]], rng: np.random.Generator) -> list[tuple[Item, list[Wish]]]:
    """Then a few files are drawn, anew each time. One is any file. The others come from those with the most
    scores, so that every column of every score file is met. UL-UNAS is allowed more on our own mixtures,
    where it amplifies rounding.
    """
    shuffled = [work[index] for index in rng.permutation(len(work))]
    return [shuffled[0], *sorted(shuffled[1:], key=lambda task: -len(task[1]))[: FEW - 1]]


def check_scores(item: Item, wishes: list[Wish], folder: Path) -> list[str]:
    """What disagrees when one file is denoised and scored afresh."""
    uncached = {
        (system.name, measure.columns): (replace(system, slow=False), measure)
        for system, measure in wishes
        if not system.absent
    }
    faults = []
    for name, row in score_item(item, list(uncached.values()))[1].items():
        stored = read_scores(folder / f"{name}.csv").get(item.name, Row("")).values
        slack = _SLACK_ON_MIXTURES.get(name, 1) if isinstance(item, Mixture) else 1
        for column in [*row.values, *(row.problems.keys() & stored.keys())]:
            now, then = row.values.get(column, np.nan), stored.get(column, np.nan)
            if not abs(now - then) <= slack * getattr(metric_of(column), "repeatable_to", 0):
                faults.append(
                    f"{folder.name}/{name}.csv: {column} of {item.name} is {now:.4f}, and was {then:.4f}"
                )
    return faults


def disagreements(profile: Profile, out: Path) -> tuple[list[str], str]:
    """Every way in which the run under `out` differs from today's code, and a line on what was checked."""
    results, experiments, rng = Results(out / "data"), Experiments(profile, out), np.random.default_rng()
    names = [name for name in runs(profile) if weights_file(profile, out, name).stem == name]
    for run in runs(profile).values():
        corpus_of(run.speech, run.noise, run.mix)  # decoded here, once, and not by two workers at a time
    tasks = [delayed(check_model)(profile, out, name, results.record.training.get(name)) for name in names]
    faults, scores = [*_check_costs(experiments, results)], out / "data" / "scores"
    for test, work in experiments.work(experiments.requests()).items():
        faults += _check_keys(work, scores / test)
        tasks += [delayed(check_scores)(item, wishes, scores / test) for item, wishes in _drawn(work, rng)]
    with parallel_config("loky", inner_max_num_threads=1):
        done = Parallel(profile.jobs, batch_size=1, return_as="generator")(tasks)
        faults += [fault for found in tqdm(done, "verifying", len(tasks), mininterval=1) for fault in found]
    files = len(list(scores.glob("*/*.csv")))
    checked = (
        f"the first steps of {len(names)} models, and up to {FEW} files from each of {files} score files"
    )
    absent = [name for name, system in experiments.baselines.items() if system and system.absent]
    return faults, checked + "".join(
        f". Skipped the scores of {name}, whose weights are not here" for name in absent
    )
