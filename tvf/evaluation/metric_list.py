"""One record for each metric: how it is computed, where it is scored, and how it is printed.

`tvf evaluate`, the study and the report all read this list. The records name their code by strings, which are
imported on first use, so reading the list loads no scoring library.
"""

import re
from dataclasses import dataclass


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
        builder="tvf.evaluation.words:word_measures",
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
