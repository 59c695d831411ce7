"""`tvf compare`: any denoisers on one test, in one table, with paired intervals.

Every table has a row for the unprocessed input, since a score means little without the score of doing
nothing.
"""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from tvf.data.testsets import Item
from tvf.errors import TvfError, require, suggestion
from tvf.evaluation.intervals import Estimate, interval
from tvf.evaluation.measures import Measure, chosen_measures
from tvf.evaluation.score_files import Row, read_scores
from tvf.evaluation.scoring import score
from tvf.evaluation.systems import System
from tvf.files import key_of
from tvf.project import data_folder
from tvf.study.results import decimals
from tvf.study.your_systems import UNCACHED, Denoiser, items_of, systems_of


def _scored(
    systems: list[System], items: list[Item], measures: list[Measure], folder: Path, jobs: int
) -> dict[str, dict[str, Row]]:
    """Scores are kept in a cache, in a file for each system's identity. Those of a function or a module go to a
    temporary folder instead, and are computed in this process, since the user's code may not survive being
    sent to another.
    """
    stored = {
        system.name: replace(system, name=key_of(system.identity, str(system.outputs))) for system in systems
    }
    requested = [(system, measure) for system in stored.values() for measure in measures]
    score([(item, requested) for item in items], folder, jobs)
    return {name: read_scores(folder / f"{system.name}.csv") for name, system in stored.items()}


def file_scores(
    systems: list[System], items: list[Item], measures: list[Measure], jobs: int = -1
) -> dict[str, dict[str, Row]]:
    """The rows of each system, by file."""
    fresh = [system for system in systems if system.identity.startswith(UNCACHED)]
    cache = data_folder() / "scores" / key_of([(item.name, str(item.noisy), item.snr_db) for item in items])
    rows = _scored(
        [system for system in systems if system not in fresh], items, measures, cache / "systems", jobs
    )
    with TemporaryDirectory() as folder:
        rows |= _scored(fresh, items, measures, Path(folder) / "your code", 1)
    return {system.name: rows[system.name] for system in systems}


def _common_files(rows: dict[str, dict[str, Row]], items: list[Item], columns: list[str]) -> list[str]:
    """A mean is taken over the files that every system has scores for, so that the rows can be compared. A file
    that had to be left out is named, with the reason.
    """
    faults = {
        item.name: f"{item.name} from {system}: {scored[item.name].problems[column]}"
        for item in items
        for system, scored in rows.items()
        for column in columns
        if column not in scored[item.name].values
    }
    example = next(iter(faults.values()), "")
    if len(faults) == len(items):
        raise TvfError(f"no file could be scored for every system; for example, {example}")
    if faults:
        warnings.warn(
            f"{len(faults)} of {len(items)} files are left out of every row; for example, {example}",
            stacklevel=3,
        )
    return [item.name for item in items if item.name not in faults]


def compare(
    systems: Mapping[str, Denoiser] | Sequence[Denoiser],
    test: str | os.PathLike[str] = "dev",
    *,
    metrics: Sequence[str] = ("pesq", "estoi", "si_sdr"),
    against: str = "unprocessed",
    jobs: int = -1,
) -> pd.DataFrame:
    """Score several denoisers on the same files, and say how sure each difference is.

    Args:
        systems: A list of denoisers, or a dictionary of them by the names to show. Each is a shipped model
            ("paper"), a baseline ("gtcrn"), a weights file, a folder of outputs, a PyTorch module from
            (batch, samples) to the same, or a function from a NumPy array (samples,) to the same. The sound is
            at 48 kHz, and outputs must have no delay.
        test: "dev" (our validation mixtures), "everyday", "standard", `hard_-5`, `hard_0`, `hard_5`, "sample",
            or a folder with `clean*` and `noisy*` inside.
        metrics: Any of the names that `tvf evaluate --metric` takes.
        against: The system that the others are compared with.
        jobs: How many processes to score with. -1 means one for each core.

    Returns:
        A row for each system, the unprocessed input first. For each metric M, the column M is the mean, `M_diff`
        is the mean difference from `against`, and `M_low` and `M_high` bound the paired 95% interval of that
        difference. The interval covers the choice of files, and not the seed of training. `files` is their count.

    Raises:
        TvfError: If a name is unknown, a corpus or a baseline has not been downloaded, or no file can be scored.

    Example:
        >>> import tvf
        >>> table = tvf.compare({"ours": "paper"}, test="sample", metrics=["si_sdr"], jobs=1)
        >>> list(table.index), bool(table.loc["ours", "si_sdr_diff"] > 0)
        (['unprocessed', 'ours'], True)
    """
    if "pesq" in metrics:
        require("reproduce")
    measures, items = (
        chosen_measures([metrics] if isinstance(metrics, str) else list(metrics), [], []),
        items_of(test),
    )
    named = systems_of(systems, items)
    if against not in (names := [system.name for system in named]):
        raise TvfError(f"'{against}' is not among the systems; {suggestion(against, names)}")
    rows, columns = (
        file_scores(named, items, measures, jobs),
        [c for measure in measures for c in measure.columns],
    )
    files, table = _common_files(rows, items, columns), pd.DataFrame(index=pd.Index(names, name="system"))
    for column in columns:
        scores = pd.DataFrame({name: [rows[name][file].values[column] for file in files] for name in names})
        table[column] = scores.mean()
        table[[f"{column}_{part}" for part in ("diff", "low", "high")]] = [
            interval(scores[name] - scores[against]) for name in names
        ]
    return table.assign(files=len(files))


def as_text(table: pd.DataFrame, against: str) -> str:
    """A table from `compare`, for a terminal.

    The command prints the same table, with each difference beside its mean.
    """
    cells = pd.DataFrame(index=table.index.rename(None))
    for column in table.columns[:-1:4]:
        digits = decimals(column)
        changes = (
            Estimate(*row).text(f"+.{digits}f")
            for row in table.filter(regex=f"^{re.escape(column)}_(diff|low|high)$").to_numpy()
        )
        cells[column] = [
            f"{mean:.{digits}f}" + f"  {change}".replace("−", "-") * (name != against)
            for name, mean, change in zip(table.index, table[column], changes)
        ]
    widths = cells.map(len).max()
    text = cells.to_string(
        justify="left", formatters={name: f"{{:<{width + 2}}}".format for name, width in widths.items()}
    )
    legend = f"then the difference from {against} with its paired 95% interval"
    return f"{text}\n\nMeans over {table['files'].iloc[0]} files, {legend}."
