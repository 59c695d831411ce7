"""`tvf evaluate`: every file of two folders ends up with a score or with a reason."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tvf.data.folders import paired
from tvf.data.testsets import Item
from tvf.evaluation.alignment import FACTS
from tvf.evaluation.measures import SIDES, Measure, columns_of
from tvf.evaluation.scores import Row
from tvf.evaluation.scoring import UNPROCESSED, cache_folder, file_scores


def _better_ears(measures: list[Measure]) -> dict[str, list[str]]:
    """The two ears' columns, by the better-ear column of their hearing index."""
    left = columns_of([each for each in measures if each.ear == 0 and each.columns[0].startswith("haspi_")])
    stems = [column.removesuffix(SIDES[0]) for column in left]
    return {f"{stem}better": [stem + side for side in SIDES] for stem in stems}


def score_folders(
    clean: Path | None, processed: Path, measures: list[Measure], jobs: int = -1, align: bool = True
) -> dict[str, Row]:
    """A row for every file of two folders, or for two files. With no `clean`, only opinion scores hold."""
    found = paired(clean or processed, processed)
    columns = columns_of(measures)
    rows = {
        name: Row("", {}, dict.fromkeys(columns, each.fault)) for name, each in found.items() if each.fault
    }
    items = [Item(name, each.clean[0], each.processed[0]) for name, each in found.items() if not each.fault]
    system = replace(UNPROCESSED, align=align and clean is not None)
    folder = cache_folder(clean and str(clean.resolve()), str(processed.resolve()))
    stored = file_scores([system], items, measures, folder, jobs)[system.name]
    for item in items:
        kept = stored[item.name]
        values = {column: kept.values[column] for column in (*columns, *FACTS) if column in kept.values}
        rows[item.name] = Row(kept.key, values, {c: kept.problems[c] for c in columns if c not in values})
    for better, ears in _better_ears(measures).items():
        for row in rows.values():
            if reasons := [row.problems[ear] for ear in ears if ear in row.problems]:
                row.problems[better] = reasons[0]
            else:  # as in pyclarity, chosen for each file and each index
                row.values[better] = max(row.values[ear] for ear in ears)
    return rows


def _facts(rows: dict[str, Row], fact: str) -> dict[str, float]:
    return {name: row.values[fact] for name, row in sorted(rows.items()) if fact in row.values}


def timing_remarks(rows: dict[str, Row]) -> Iterator[str]:
    """What was found, and done, when the files were lined up."""
    delays = _facts(rows, "delay_ms")
    if removed := [delay for delay in delays.values() if abs(delay) > 0]:
        size = " to ".join(dict.fromkeys(f"{delay:.2f}" for delay in (min(removed), max(removed))))
        early = " (a negative one is an early output)" if min(removed) < 0 else ""
        yield f"Removed a delay of {size} ms{early} from {len(removed)} of {len(rows)} files."
    if lost := [name for name, delay in delays.items() if np.isnan(delay)]:
        yield f"Not aligned, since the speech matches but its waveform does not: {', '.join(lost)}"
    if drifts := [f"{name} ({ppm:.0f} ppm)" for name, ppm in _facts(rows, "drift_ppm").items()]:
        yield f"The clock drifts, which can lower every score: {', '.join(drifts)}"


def summary(rows: dict[str, Row], measures: list[Measure]) -> str:
    """Each column's mean and file count, what was done to the files, and why any could not be scored."""
    columns = [*columns_of(measures), *_better_ears(measures)]
    binaural = any(measure.ear is not None for measure in measures)
    width = max(34, *(len(column) + 1 for column in columns))
    lines = [f"{'metric':<{width}}{'mean':>8}  files"]
    for column in sorted(columns) if binaural else columns:
        values = [*_facts(rows, column).values()]
        mean = f"{np.mean(values):.3f}" if values else "none"
        lines.append(f"{column:<{width}}{mean:>8}  {len(values)} of {len(rows)}")
    lines += ["", *timing_remarks(rows)]
    if (several := _facts(rows, "channels")) and not binaural:
        lines.append(f"{len(several)} of {len(rows)} files have the mean of their channels' scores.")
    for name, count in _facts(rows, "pieces").items():
        pauses = rows[name].values["pauses"]
        left_out = f", leaving out {pauses:.0f} with no speech" if pauses else ""
        lines.append(f"{name}: the mean of {count:.0f} pieces{left_out}.")
    if failed := {name: dict.fromkeys(row.problems.values()) for name, row in rows.items() if row.problems}:
        lines.append(f"{len(failed)} of {len(rows)} files were not scored in full:")
        lines += [f"  {name}: {'; '.join(reasons)}" for name, reasons in sorted(failed.items())]
    return "\n".join(lines).rstrip()
