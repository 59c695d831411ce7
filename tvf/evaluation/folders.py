"""Scoring processed files against clean ones, or alone.

This is `tvf evaluate`. Files are paired, then lined up and cut. Every file on either side ends up with a
score or with a reason.
"""

import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from tvf.data.folders import Sides, by_name, paired
from tvf.errors import TvfError
from tvf.evaluation.alignment import FACTS, channel_count, combined, pieces, planned, score_piece
from tvf.evaluation.measures import Measure, add_better_ear, better_columns
from tvf.evaluation.scores import Row, read_scores, write_scores
from tvf.evaluation.scoring import SAVE_EVERY_S
from tvf.files import file_digest, key_of
from tvf.project import data_folder


def _columns(measures: list[Measure]) -> list[str]:
    return [column for measure in measures for column in measure.columns]


def _binaural(measures: list[Measure]) -> bool:
    return any(measure.binaural for measure in measures)


def _fault(sides: Sides, alone: bool) -> str | None:
    """Why these files cannot even be opened as a pair."""
    for side, paths in sides._asdict().items():
        if len(paths) != 1 and not (alone and side == "clean"):
            names = f" ({', '.join(ascii(path.name) for path in paths)})" if paths else ""
            return f"unpaired: {len(paths) or 'no'} {side} files of this name{names}"
    unreadable = (
        path for path in sides.clean + sides.processed if not (path.is_file() and os.access(path, os.R_OK))
    )
    return next((f"cannot read {path.name!a}" for path in unreadable), None)


def _scored(
    work: dict[str, tuple[Sides, list[Measure]]], align: bool, jobs: int
) -> Iterator[tuple[str, Row]]:
    """The pieces of all files go through one queue, so a single long recording keeps every core busy too. They
    are read only as fast as they are scored.
    """
    progress = partial(tqdm, mininterval=1, disable=not work)
    with parallel_config("loky", inner_max_num_threads=1):
        passes = (
            delayed(planned)(next(iter(s.clean), None), s.processed[0], align, _binaural(measures))
            for s, measures in work.values()
        )
        found = Parallel(jobs if len(work) > 1 else 1, return_as="generator")(passes)
        plans = dict(zip(work, list(progress(found, "reading", len(work), unit="file", leave=False))))
        count = sum(len(plan.spans) for plan in plans.values())
        tasks = (
            delayed(score_piece)(*piece, work[name][1]) for name in work for piece in pieces(plans[name])
        )
        queue = Parallel(jobs if count > 1 else 1, return_as="generator", batch_size=1, max_nbytes=None)
        results = iter(progress(queue(tasks), "scoring", count, unit="piece"))
        for name, plan in plans.items():
            yield name, combined(plan, list(islice(results, len(plan.spans))), _columns(work[name][1]))
        next(results, None)  # lets the queue and the progress bar finish


def _update(
    cache: Path, pairs: dict[str, Sides], measures: list[Measure], align: bool, jobs: int
) -> dict[str, Row]:
    """The cached rows, with whatever they lack for these pairs scored and saved."""
    stored, work, saved = read_scores(cache), {}, time.monotonic()
    for name, sides in pairs.items():
        key = key_of(*map(file_digest, sides.clean + sides.processed))
        row = stored[name] = stored[name] if name in stored and stored[name].key == key else Row(key)
        if missing := [
            measure for measure in measures if measure.columns[0] not in row.values | row.problems
        ]:
            work[name] = sides, missing
    try:
        for name, row in _scored(work, align, jobs):
            stored[name].values |= row.values
            stored[name].problems |= row.problems
            if time.monotonic() - saved > SAVE_EVERY_S:
                write_scores(cache, stored)
                saved = time.monotonic()
    finally:
        write_scores(cache, stored)
    return stored


def _has_several_channels(path: Path) -> bool:
    try:
        return channel_count(path) > 1
    except TvfError:  # its row will say why it cannot be read
        return False


def _warn_of_averaging(pairs: dict[str, Sides]) -> None:
    several = [
        name
        for name, sides in pairs.items()
        if any(map(_has_several_channels, sides.clean + sides.processed))
    ]
    if several:
        warnings.warn(
            f"the channels of {len(several)} of {len(pairs)} files, such as {min(several)}, are averaged and "
            "scored as mono; --binaural scores each ear of a stereo file",
            stacklevel=3,
        )


def score_folders(
    clean: Path | None, processed: Path, measures: list[Measure], jobs: int = -1, align: bool = True
) -> dict[str, Row]:
    """A row for every file of two folders, or for two files. With no `clean`, only opinion scores mean anything."""
    found = (
        paired(clean, processed)
        if clean
        else {name: Sides([], paths) for name, paths in by_name(processed).items()}
    )
    columns, faults = (
        _columns(measures),
        {name: _fault(sides, clean is None) for name, sides in found.items()},
    )
    rows = {name: Row("", problems=dict.fromkeys(columns, fault)) for name, fault in faults.items() if fault}
    pairs = {name: sides for name, sides in found.items() if name not in rows}
    if not (binaural := _binaural(measures)):
        _warn_of_averaging(pairs)
    places = clean and str(clean.resolve()), str(processed.resolve())
    cache = data_folder() / "scores" / f"{key_of(*places, align)}{'-binaural' * binaural}.csv"
    stored = _update(cache, pairs, measures, align, jobs)
    for name, row in ((name, stored[name]) for name in pairs):
        values = {column: row.values[column] for column in (*columns, *FACTS) if column in row.values}
        problems = {column: row.problems[column] for column in columns if column not in values}
        rows[name] = replace(row, values=values, problems=problems)
    for row in rows.values():
        add_better_ear(row, columns)
    return rows


def _remarks(rows: dict[str, Row]) -> Iterator[str]:
    """What was done to the files before they were scored."""
    delays = {name: row.values["delay_ms"] for name, row in sorted(rows.items()) if "delay_ms" in row.values}
    if removed := [delay for delay in delays.values() if abs(delay) > 0]:
        size = " to ".join(dict.fromkeys(f"{delay:.2f}" for delay in (min(removed), max(removed))))
        early = " (a negative one is an early output)" if min(removed) < 0 else ""
        yield f"Removed a delay of {size} ms{early} from {len(removed)} of {len(rows)} files; --no-align keeps it."
    if lost := [name for name, delay in delays.items() if np.isnan(delay)]:
        yield f"Scored as they are, since they follow the clean waveform at no delay: {', '.join(lost)}"
    for name, row in sorted(rows.items()):
        if "pieces" in row.values:
            pauses = (
                f", leaving out {row.values['pauses']:.0f} with no speech" if row.values["pauses"] else ""
            )
            yield f"{name}: the mean of {row.values['pieces']:.0f} pieces{pauses}."


def summary(rows: dict[str, Row], measures: list[Measure]) -> str:
    """Each column's mean and file count, any delay, then every file that could not be scored, with the reason."""
    columns = _columns(measures) + better_columns(_columns(measures))
    width = max([34, *(len(column) + 1 for column in columns)])
    lines = [f"{'metric':<{width}}{'mean':>8}  files"]
    for column in sorted(columns) if _binaural(measures) else columns:
        values = [row.values[column] for row in rows.values() if column in row.values]
        lines.append(
            f"{column:<{width}}{f'{np.mean(values):.3f}' if values else 'none':>8}  {len(values)} of {len(rows)}"
        )
    if remarks := list(_remarks(rows)):
        lines += ["", *remarks]
    if failed := {name: row for name, row in sorted(rows.items()) if row.problems}:
        lines.append(f"\n{len(failed)} of {len(rows)} files were not scored in full:")
        lines += [
            f"  {name}: {'; '.join(dict.fromkeys(row.problems.values()))}" for name, row in failed.items()
        ]
    return "\n".join(lines)
