"""Which code scored each system, and how much CPU time it took.

The ledger lies beside a test's score files and is saved with them, so it is right even for a run that was
killed and resumed. The pipeline copies it into `run.json`.
"""

import csv
import io
import json
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvf.errors import TvfError
from tvf.files import write_text
from tvf.project import UNRECORDED, with_ours

# The other people's denoisers that ours are compared with, by name. The settings and the report read this
# list without loading the code that runs them.

BASELINES = {
    "rnnoise": "RNNoise",
    "gtcrn": "GTCRN-DNS3",
    "ulunas": "UL-UNAS",
    "deepfilternet3": "DeepFilterNet3",
}
SMALL_BASELINES = ("gtcrn", "ulunas")  # which our own models are designed against
RETRAINED = "deepfilternet3_retrained"  # which a study trains itself


# One record for each metric: how it is computed, where it is scored, and how it is printed. `tvf evaluate`,
# the study and the report all read this list. The records name their code by strings, which are imported on
# first use, so reading the list loads no scoring library.


@dataclass(frozen=True)
class Metric:
    """A score of a denoiser's output. Give it either a `function` or a `builder`."""

    name: str  # of its column in a score file
    heading: str  # in a table
    function: str = ""  # from the clean speech and the output, both at 48 kHz, to a number
    decimals: int = 2  # worth printing
    repeatable_to: float = 0.02  # how far one file's score may move between machines
    tolerance: float | None = None  # within which a mean agrees with the paper's, if the paper gives one
    tests: tuple[str, ...] = ("standard", "everyday", "dev", "validation")  # that the study scores it on
    builder: str = ""  # from the user's Listeners to Measures, for a metric with several columns
    group: str = ""  # what --metric calls it, if it is computed together with another
    columns: tuple[str, ...] = ()  # how the names of its columns begin, if not with its own name
    needs_clean: bool = True
    extra: str = ""  # the optional packages that it needs; if any, it is computed only when asked for

    @property
    def option(self) -> str:
        """The value of `--metric` that asks for it."""
        return self.group or self.name


# HASPI and HASQI have a column for each audiogram and protocol, so the study asks for them by listener and
# they name no tests. The opinion score is SIGMOS where that model is present, and DNSMOS otherwise, and its
# columns say which.
_HEARING, _OPINION = "tvf.evaluation.measures:hearing_measures", "tvf.evaluation.measures:opinion_measures"
METRICS = (
    Metric("haspi", "HASPI", "", 3, 0.003, tolerance=0.02, tests=(), builder=_HEARING, group="hearing"),
    Metric("hasqi", "HASQI", "", 3, 0.003, tolerance=0.02, tests=(), builder=_HEARING, group="hearing"),
    Metric("pesq", "PESQ", "tvf.evaluation.metrics:pesq", tolerance=0.1),
    Metric("estoi", "eSTOI", "tvf.evaluation.metrics:estoi", 3, repeatable_to=0.002, tolerance=0.02),
    Metric("si_sdr", "SI-SDR (dB)", "tvf.evaluation.metrics:si_sdr", decimals=1, tolerance=1.0),
    Metric(
        "mos",
        "Opinion score",
        repeatable_to=0.03,
        tests=("standard",),
        builder=_OPINION,
        columns=("dnsmos", "sigmos"),
        needs_clean=False,
    ),
    Metric(
        "wer_vs_clean",
        "Word errors (%)",
        decimals=1,
        repeatable_to=15.0,  # a close call between two words may go the other way
        tests=(),
        builder="tvf.evaluation.measures:word_measures",
        extra="words",
    ),
)
DEFAULT_RECOGNISER = "openai/whisper-base"


def word_column(recogniser: str) -> str:
    """The column of a recogniser's word error rate."""
    return "wer_vs_clean_" + re.sub(r"[\W_]+", "_", recogniser.lower())


def metric_of(column: str) -> Metric | None:
    """The metric behind a column such as `pesq`, `haspi_mild_default` or `dnsmos_bak`."""
    named = [(start, metric) for metric in METRICS for start in (metric.name, *metric.columns)]
    fitting = [(len(start), metric) for start, metric in named if f"{column}_".startswith(f"{start}_")]
    return max(fitting, key=lambda found: found[0])[1] if fitting else None


def metrics_on(test: str) -> list[Metric]:
    """The metrics that the study scores on one of its tests, besides the hearing indices."""
    return [metric for metric in METRICS if test in metric.tests]


# A mean over files, with its 95% interval. Another draw of test files would have given another mean. The
# *bootstrap* imitates such draws by resampling the files that we have. Two systems are compared file by file,
# so that what makes a file hard for both cancels.

RESAMPLES = 10_000


class Estimate(NamedTuple):
    """A value and its 95% interval."""

    mean: float
    low: float
    high: float

    def text(self, form: str) -> str:
        """The three numbers in one format, such as "+.2f"."""
        return "{:{form}} [{:{form}}, {:{form}}]".format(*self, form=form).replace("-", "−")


@lru_cache(maxsize=8)
def _resamples(count: int) -> np.ndarray:
    """(RESAMPLES, count): the share that each file has in each bootstrap draw."""
    draws = np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
    return np.array([np.bincount(draw, minlength=count) for draw in draws]) / count


def interval(values: pd.Series, offset: float = 0.0, luck: np.ndarray | float = 0.0) -> Estimate:
    """The mean over files, and its bootstrap interval. Pass differences to make it a paired one."""
    x = values.dropna().to_numpy() + offset
    return Estimate(float(x.mean()), *map(float, np.percentile(_resamples(len(x)) @ x + luck, [2.5, 97.5])))


# Per-file scores as a CSV file, which is at once the result and the cache. One CSV file holds one system's
# scores on one test, with a row for each file. The `key` column is a digest of everything that went into the
# row, and `problems` gives the reason for any score that could not be computed. Other empty cells were not
# asked for.

FORMAT = 1


@dataclass
class Row:
    """One file's scores by column, and the reason for each column that could not be scored."""

    key: str
    values: dict[str, float] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    cpu_seconds: float = field(default=0.0, compare=False)  # spent just now, and not stored


# A spreadsheet takes a cell that starts with `=`, `+`, `-` or `@` for a formula, and runs it. Such a name
# gets an apostrophe in front, which marks it as text and is taken off again when we read it. We also quote
# more than Python's `csv` does: a carriage return ends a row, and some spreadsheets split at a semicolon or a
# tab.
FORMULA = r"'*(\s*[-=+@]|[\t\r])"


def _text_cell(text: str) -> str:
    text = "'" + text if re.match(FORMULA, text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _text_of(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(FORMULA, cell[1:]) else cell


def write_scores(path: Path, rows: dict[str, Row]) -> None:
    """Write rows by file name, atomically."""
    columns = sorted({column for row in rows.values() for column in row.values})
    lines = [["file", *map(_text_cell, columns), "problems", "key", "format"]]
    for name, row in sorted(rows.items()):
        values = [f"{row.values[column]:.4f}" if column in row.values else "" for column in columns]
        problems = json.dumps(row.problems) if row.problems else ""
        lines.append([_text_cell(name), *values, _text_cell(problems), _text_cell(row.key), str(FORMAT)])
    write_text(path, "".join(",".join(cells) + "\n" for cells in lines))


def read_scores(path: Path) -> dict[str, Row]:
    """Rows by file name. A file that does not exist has none."""
    if not path.is_file():
        return {}
    rows = {}
    try:
        for cells in csv.DictReader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline="")):
            if (version := int(cells.pop("format"))) > FORMAT:
                raise TvfError(
                    f"{path}: format {version} is newer than this tvf reads ({FORMAT}); upgrade tvf"
                )
            name, key, problems = (
                cells.pop("file"),
                cells.pop("key"),
                json.loads(cells.pop("problems") or "{}"),
            )
            values = {_text_of(column): float(text) for column, text in cells.items() if text}
            rows[_text_of(name)] = Row(_text_of(key), values, problems)
    except TvfError:
        raise
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise TvfError(f"{path}: damaged, or not a scores file") from error
    return rows


class Ledger:
    """For each system: `cpu_seconds`, and the `origins` of its scores."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "ledger.json"
        self.entries: dict[str, Any] = (
            json.loads(self.path.read_text(encoding="utf-8")) if self.path.is_file() else {}
        )

    def open(self, system: str, afresh: bool) -> None:
        """Begin a system's entry. Scores that are kept, but have no entry, are older than the ledger."""
        if afresh or system not in self.entries:
            self.entries[system] = {"cpu_seconds": 0.0, "origins": [] if afresh else [UNRECORDED]}

    def charge(self, system: str, cpu_seconds: float) -> None:
        """Note work that the running code has done."""
        entry = self.entries[system]
        entry["cpu_seconds"] = round(entry["cpu_seconds"] + cpu_seconds, 3)
        entry["origins"] = with_ours(entry["origins"])

    def save(self) -> None:
        """Write the ledger atomically, a line for each system."""
        lines = [f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(self.entries.items())]
        write_text(self.path, "{\n" + ",\n".join(lines) + "\n}\n")
