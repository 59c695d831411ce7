"""Our scores of RNNoise and GTCRN against the paper's, as a check of the tests and the metrics.

A baseline's score shows whether we measure the right way. It does not say how well TVF denoises, so it gets
no verdict.
"""

from tvf.data.remixes import READINGS
from tvf.evaluation.metric_list import METRICS
from tvf.report.table import HARD, HEADS, Table
from tvf.study.datasets import HARD_SNRS_DB
from tvf.study.results import Results, decimals, published

_PESQ_FIRST = sorted(METRICS, key=lambda metric: metric.name != "pesq")
TOLERANCE = {metric.name: metric.tolerance for metric in _PESQ_FIRST if metric.tolerance}
TOLERANCES = (
    "The tolerances are "
    + ", ".join(f"{value:g} for {HEADS[name]}" for name, value in TOLERANCE.items())
    + "."
)

# RNNoise and GTCRN are released weights, so their scores should be the paper's. Where they are not, our test
# or our metric is not the paper's either. DeepFilterNet3 is no check, since the paper retrained it.
CHECKED = ("rnnoise", "gtcrn")


def errors(results: Results, tests: list[str], reading: str = "") -> dict[tuple[str, str, str], float]:
    """Ours minus the published value, by (test, baseline, metric), optionally under one reading of the hard test."""
    found = {}
    for test, system, metric in ((t, s, m) for t in tests for s in ("unprocessed", *CHECKED) for m in HEADS):
        theirs = published(test, "alpha_0" if system == "unprocessed" else system, metric)
        ours = results.scores(f"reading_{reading}" if reading else test, system, metric)
        ours = ours[ours.index.astype(str).str.endswith(f"_{HARD_SNRS_DB[test]:+g}")] if reading else ours
        if theirs is not None and ours.count():
            found[test, system, metric] = float(ours.mean() - theirs)
    return found


def misses(found: dict[tuple[str, str, str], float]) -> int:
    """How many errors are beyond their tolerance."""
    return sum(abs(error) > TOLERANCE[metric] for (_, _, metric), error in found.items())


# The paper prints 19 values of the hard test that need no training: 18 of the two baselines, and HASPI at
# alpha 0. A reading of that test *fits* if it misses three of them at most.
MOST_MISSES = 3


def hard_test_fits(results: Results) -> bool:
    """Whether the baselines say that our hard test is the paper's."""
    found = errors(results, list(HARD))
    return bool(found) and misses(found) <= MOST_MISSES


def hard_test_note(results: Results) -> str:
    """A sentence for the caption of any table that uses the hard test."""
    found = errors(results, list(HARD))
    if results.record.test != "valentini-test" or hard_test_fits(results):
        return ""
    return (
        f"Our hard test, at −5 to 5 dB, is not the paper's: {misses(found)} of the {len(found)} "
        "published values that need "
        "no training are outside our tolerance."
    )


def _error(found: dict[tuple[str, str, str], float], test: str, system: str, metric: str) -> str:
    if (error := found.get((test, system, metric))) is None:
        return ""
    return f"{error:+.{decimals(metric)}f}".replace("-", "−") + " !" * (abs(error) > TOLERANCE[metric])


def baselines_table(results: Results) -> Table:
    """How far the baselines are from their published scores."""
    titles, rows = {"standard": "standard"} | HARD, []
    found = errors(results, list(titles))
    for test, system in dict.fromkeys((test, system) for test, system, _ in found):
        rows.append([titles[test], results.label(system), *(_error(found, test, system, m) for m in HEADS)])
    caption = (
        "Our score of each baseline minus its published score. The baselines are released models, so a "
        "difference lies in the test or the metric. "
        f"{results.mixed_provenance('the hard test')}. ! marks a difference beyond the tolerance. {TOLERANCES}"
    )
    return Table(caption, ["Test", "", *HEADS.values()], rows, wide=False)


def reading_errors(results: Results, reading: str) -> dict[tuple[str, str, str], float]:
    """A reading's errors on the hard test, corrected for the choice of files.

    The readings are scored on a part of the files, whose mean can stand as far from that of the whole as the
    tolerance allows. We know that distance for the reading in use, which is scored on both. Every reading has
    the same utterances, so we move each by it.
    """
    whole, part, found = (errors(results, list(HARD), name) for name in ("", results.record.remix, reading))
    return {
        cell: error + whole[cell] - part[cell] for cell, error in found.items() if cell in whole.keys() & part
    }


def readings_table(results: Results) -> Table | None:
    """How well each reading of the hard test fits the published baselines. None if the run tried none."""
    if not results.files("reading_own"):
        return None
    rows, metrics = [], ("pesq", "haspi", "hasqi")
    for name, reading in READINGS.items():
        found = reading_errors(results, name)
        sizes = {m: [abs(error) for (_, _, metric), error in found.items() if metric == m] for m in metrics}
        means = [f"{sum(size) / len(size):.{decimals(m)}f}" if size else "–" for m, size in sizes.items()]
        label = reading.label + " (used)" * (name == results.record.remix)
        if unscored := results.scores(f"reading_{name}", "unprocessed", "haspi").isna().sum():
            label += f" [{unscored} mixtures have no HASPI or HASQI]"
        rows.append(
            [
                label,
                f"{misses(found)} of {len(found)}",
                *means,
                _error(found, "hard_-5", "unprocessed", "haspi"),
            ]
        )
    caption = (
        "The paper does not say how it mixed its hard test. Each row is one way to mix it, judged by how close the "
        "unprocessed input, RNNoise and GTCRN come to their published scores. "
        f"Scored on {len(results.files('reading_own')) // len(HARD)} files at each ratio, and corrected to all "
        f"{len(results.record.subset)} by the difference between the two sets under the way that we use. "
        f"A way fits if it misses at most {MOST_MISSES} values. ! marks a miss. {TOLERANCES}"
    )
    header = ["Way of mixing", "Misses", *(HEADS[metric] for metric in metrics), "HASPI at −5 dB"]
    return Table(caption, header, rows, [("", 2), ("Mean size of error", 3), ("Error, unprocessed", 1)])
