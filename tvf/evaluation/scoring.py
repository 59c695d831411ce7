"""Scoring many files in parallel, doing only the work that is missing.

The study asks for scores as pairs of a system and a measure. This notebook computes the ones that the score
files lack.
"""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from tvf.data.testsets import Item
from tvf.errors import TvfError
from tvf.evaluation import metrics
from tvf.evaluation.ledger import Ledger
from tvf.evaluation.measures import Measure
from tvf.evaluation.score_files import Row, read_scores, write_scores
from tvf.evaluation.systems import System

SAVE_EVERY_S = 10

Wish = tuple[System, Measure]


def _measure(measure: Measure, clean: np.ndarray, outputs: list[np.ndarray], rows: list[Row]) -> None:
    began = time.process_time()
    try:
        for row, values in zip(rows, measure.compute(clean, outputs)):
            if np.isfinite(list(values.values())).all():
                row.values |= {
                    column: round(value, 4) for column, value in zip(measure.columns, values.values())
                }
            else:
                row.problems |= dict.fromkeys(measure.columns, "the score is not finite")
    except TvfError as error:
        for row in rows:
            row.problems |= dict.fromkeys(measure.columns, str(error))
    for row in rows:
        row.cpu_seconds += (time.process_time() - began) / len(rows)


def score_item(item: Item, wishes: list[Wish]) -> tuple[str, dict[str, Row]]:
    """Rows by system for one item. Whatever cannot be scored gets a reason in place of a value."""
    rows = {system.name: Row("") for system, _ in wishes}
    outputs: dict[str, np.ndarray] = {}
    groups = defaultdict(list)
    for system, measure in wishes:
        began = time.process_time()
        try:
            if system.name not in outputs:
                clean, noisy = item.read(metrics.LONGEST_S)
                metrics.check_pair(clean, clean)
                output = system.output(item, clean, noisy)
                metrics.check_pair(clean, output)
                outputs[system.name] = output
            groups[measure, measure.shared or system.name].append(system.name)
        except TvfError as error:
            reason = (
                str(error).replace(str(item.clean), "clean file").replace(str(item.noisy), "processed file")
            )
            rows[system.name].problems |= dict.fromkeys(measure.columns, reason)
        rows[system.name].cpu_seconds += time.process_time() - began
    for (measure, _), names in groups.items():
        _measure(measure, clean, [outputs[name] for name in names], [rows[name] for name in names])
    return item.name, rows


def _missing(item: Item, wishes: list[Wish], stored: dict[str, dict[str, Row]]) -> list[Wish]:
    """The requested scores that are not stored yet. A row whose inputs have changed is emptied first.

    A row's key covers the system and the file. Two names for the same weights therefore have the same key,
    and share their scores.
    """
    item_keys, missing = item.known_keys(), dict[tuple[str, tuple[str, ...]], Wish]()
    for system, measure in wishes:
        rows, keys = stored[system.name], [system.key(item, each) for each in item_keys]
        if item.name not in rows or rows[item.name].key not in keys:
            rows[item.name] = Row(keys[0])
        row = rows[item.name]
        for twin in (other[item.name] for other in stored.values() if item.name in other):
            for column in measure.columns if twin.key == row.key else ():
                row.values |= {column: twin.values[column]} if column in twin.values else {}
                row.problems |= {column: twin.problems[column]} if column in twin.problems else {}
        if measure.columns[0] not in row.values | row.problems:
            missing.setdefault((row.key, measure.columns), (system, measure))
    return list(missing.values())


class _Books:
    """The score files of one test, and its ledger, while they are being filled."""

    def __init__(self, work: list[tuple[Item, list[Wish]]], folder: Path) -> None:
        self.folder, self.ledger, self.saved = folder, Ledger(folder), time.monotonic()
        self.names = {system.name for _, wishes in work for system, _ in wishes}
        known = self.names | {path.stem for path in folder.glob("*.csv")}
        self.stored = {name: read_scores(folder / f"{name}.csv") for name in known}
        before = {name: {row.key for row in self.stored[name].values()} for name in self.names}
        self.todo = [
            (item, missing) for item, wishes in work if (missing := _missing(item, wishes, self.stored))
        ]
        for name, keys in before.items():
            self.ledger.open(name, afresh=keys.isdisjoint(row.key for row in self.stored[name].values()))
        self.wishes = {item.name: (item, wishes) for item, wishes in work}

    def enter(self, file: str, rows: dict[str, Row]) -> None:
        for name, row in rows.items():
            self.stored[name][file].values |= row.values
            self.stored[name][file].problems |= row.problems
            self.ledger.charge(name, row.cpu_seconds)
        _missing(*self.wishes[file], self.stored)  # passes the scores on to twins
        if time.monotonic() - self.saved > SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        for name in self.names:
            write_scores(self.folder / f"{name}.csv", self.stored[name])
        if self.names:
            self.ledger.save()
        self.saved = time.monotonic()


def score(work: list[tuple[Item, list[Wish]]], folder: Path, jobs: int = -1) -> int:
    """Bring `folder/SYSTEM.csv` up to date, saving as it goes. Returns how many files needed work."""
    books = _Books(work, folder)
    todo = books.todo
    with parallel_config("loky", inner_max_num_threads=1):
        parallel = Parallel(jobs if len(todo) > 1 else 1, return_as="generator_unordered")
        results = parallel(delayed(score_item)(*task) for task in todo)
        try:
            for file, rows in tqdm(
                results, f"scoring {folder.name}", len(todo), unit="file", mininterval=1, disable=not todo
            ):
                books.enter(file, rows)
        finally:
            books.save()
    return len(todo)
