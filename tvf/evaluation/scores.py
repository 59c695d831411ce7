"""What scores are called, how they are stored, and how sure their means are.

The settings and the report read this module, so it names the metrics' code by strings and loads none of it.
"""

import csv
import json
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tvf.errors import PathError
from tvf.files import write_text
from tvf.project import UNRECORDED, with_ours

if TYPE_CHECKING:
    from pandas import Series

BASELINES = {
    "rnnoise": "RNNoise",
    "gtcrn": "GTCRN-DNS3",
    "ulunas": "UL-UNAS",
    "deepfilternet3": "DeepFilterNet3",
}
SMALL_BASELINES = ("gtcrn", "ulunas")  # which our own models are designed against
RETRAINED = "deepfilternet3_retrained"  # which a study trains itself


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
    usual: bool = True  # if not, it is computed only when asked for
    extra: str = ""  # the optional packages that it needs

    @property
    def option(self) -> str:
        """The value of `--metric` that asks for it."""
        return self.group or self.name


_HEARING = "tvf.evaluation.measures:hearing_measures"  # the study asks for these by listener, not by test
_BETTER_EAR = "tvf.evaluation.measures:better_ear_measures"
_OPINION = "tvf.evaluation.measures:opinion_measures"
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
        usual=False,
        extra="words",
    ),
    Metric("better_ear", "Better-ear HASPI", "", 3, 0.003, tests=(), builder=_BETTER_EAR, usual=False),
    Metric("level", "Level (dB)", "tvf.evaluation.measures:level_db", decimals=1, tests=(), usual=False),
)
DEFAULT_RECOGNISER = "openai/whisper-base"


def word_column(recogniser: str) -> str:
    """The column of a recogniser's word error rate."""
    return "wer_vs_clean_" + re.sub(r"[\W_]+", "_", recogniser.lower())


def metric_of(column: str) -> Metric | None:
    """The metric behind a column such as `pesq`, `haspi_mild_default` or `dnsmos_bak`."""
    named = {start: metric for metric in METRICS for start in (metric.name, *metric.columns)}
    fitting = [start for start in named if f"{column}_".startswith(f"{start}_")]
    return named[max(fitting, key=len)] if fitting else None


def metrics_on(test: str) -> list[Metric]:
    """The metrics that the study scores on one of its tests, besides the hearing indices."""
    return [metric for metric in METRICS if test in metric.tests]


RESAMPLES = 10_000
MOST_KEPT = 1_000  # files whose draws are kept whole, in 80 MB
BATCH = 40  # draws at a time, for more files than that


def number(value: float, form: str) -> str:
    """A number with a true minus sign, and with no sign if it rounds to zero. NaN is a dash."""
    return "–" if np.isnan(value) else re.sub(r"^[-+](?=[0.]+$)", "", format(value, form)).replace("-", "−")


class Estimate(NamedTuple):
    """A value and its 95% interval."""

    mean: float
    low: float
    high: float

    def text(self, form: str) -> str:
        """The three numbers in one format, such as "+.2f"."""
        return "{} [{}, {}]".format(*(number(value, form) for value in self))


def _shares(count: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, count): the share that each file has in each bootstrap draw."""
    drawn = rng.integers(count, size=(draws, count))
    return np.array([np.bincount(draw, minlength=count) for draw in drawn]) / count


@lru_cache(maxsize=8)
def _all_shares(count: int) -> np.ndarray:
    return _shares(count, RESAMPLES, np.random.default_rng(0))


def _resampled_means(x: np.ndarray) -> np.ndarray:
    if len(x) <= MOST_KEPT:
        return _all_shares(len(x)) @ x
    rng = np.random.default_rng(0)
    return np.concatenate([_shares(len(x), BATCH, rng) @ x for _ in range(RESAMPLES // BATCH)])


def interval(
    values: "Series", offset: float = 0.0, luck: np.ndarray | float = 0.0, units: "Series | None" = None
) -> Estimate:
    """The mean over files, and its bootstrap interval. Pass differences to make it a paired one.

    `units` names each file's speaker or noise, under the index of `values`. Whole units are then resampled,
    and the draws widened as by Student's t, since a few units cover too little. One unit gives NaN ends.
    """
    x = values.dropna() + offset
    mean = float(x.to_numpy().mean())
    if units is None:
        means = _resampled_means(x.to_numpy())
    else:
        from scipy.special import stdtrit  # the light install reads this module, and has no SciPy

        totals = x.groupby(units, dropna=False).agg(["sum", "count"]).to_numpy()
        if (count := len(totals)) < 2:
            return Estimate(mean, np.nan, np.nan)
        widening = np.sqrt(count / (count - 1)) * stdtrit(count - 1, 0.975) / 1.96
        means = mean + widening * (np.divide(*_resampled_means(totals).T) - mean)
    return Estimate(mean, *map(float, np.percentile(means + luck, [2.5, 97.5])))


FORMAT = 1
FORMULA = r"'*(\s*[-=+@]|[\t\r])"  # how a cell that a spreadsheet would run begins


@dataclass
class Row:
    """One file's scores by column, and the reason for each column that could not be scored."""

    key: str  # a digest of everything that went into them
    values: dict[str, float] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    cpu_seconds: float = field(default=0.0, compare=False)  # spent just now, and not stored

    def refuse(self, columns: tuple[str, ...], reason: str) -> None:
        """Say why these columns have no score."""
        self.problems |= dict.fromkeys(columns, reason)


def text_cell(text: str) -> str:
    """An apostrophe marks a formula as text. We quote more than `csv` does: some programs split at ; or a tab."""
    text = "'" + text if re.match(FORMULA, text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _text_of(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(FORMULA, cell[1:]) else cell


def write_scores(path: Path, rows: dict[str, Row]) -> None:
    """Write one system's rows by file name. The file is at once the result and the cache."""
    columns = sorted({column for row in rows.values() for column in row.values})
    lines = [["file", *map(text_cell, columns), "problems", "key", "format"]]
    for name, row in sorted(rows.items()):
        values = [f"{row.values[column]:.4f}" if column in row.values else "" for column in columns]
        problems = json.dumps(row.problems) if row.problems else ""
        lines.append([text_cell(name), *values, text_cell(problems), text_cell(row.key), str(FORMAT)])
    write_text(path, "".join(",".join(cells) + "\n" for cells in lines))


def read_scores(path: Path) -> dict[str, Row]:
    """Rows by file name. A file that does not exist has none."""
    rows: dict[str, Row] = {}
    if not path.is_file():
        return rows
    try:
        with path.open(encoding="utf-8-sig", newline="") as stream:
            for cells in csv.DictReader(stream):
                if (version := int(cells.pop("format"))) > FORMAT:
                    raise PathError(path, f"format {version} is newer than this tvf reads; upgrade tvf")
                row = Row(_text_of(cells.pop("key")), problems=json.loads(cells.pop("problems") or "{}"))
                rows[_text_of(cells.pop("file"))] = row
                row.values = {_text_of(column): float(text) for column, text in cells.items() if text}
    except PathError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError, csv.Error) as error:
        raise PathError(path, "damaged, or not a scores file") from error
    return rows


class Ledger:
    """Each system's `cpu_seconds` and `origins`. It is saved with the scores, so it survives a killed run."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "ledger.json"
        self.entries: dict[str, Any] = json.loads(self.path.read_bytes()) if self.path.is_file() else {}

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
