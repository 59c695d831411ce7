"""A mean or a difference, with an interval that covers the choice of files and the luck of training.

Two things could have come out otherwise. Other files could have been drawn, which we cover by resampling the
files. And training could have had another seed, which we cover where a run has been repeated.
"""

# Further seeds are scored on a part of the files. On that part we find how far each lies from the first seed,
# and move the first seed's mean by the average. Resampling three seeds would understate their spread, so the
# error of that average is drawn from Student's $t$, which is wide when seeds are few.
#
# Some models are trained only once: most variants of the paper's model, and a rival recipe that validation
# may choose in its place. We assume that their seeds would differ as much as the main recipe's do, and give
# each the spread of a single run of that recipe.
import numpy as np

from tvf.evaluation.scores import RESAMPLES, Estimate, interval
from tvf.study.results import Results


def _seed_effect(
    results: Results, test: str, system: str, metric: str, rng: np.random.Generator
) -> tuple[float, np.ndarray | float]:
    """What all the seeds add to the first one's mean, and draws of the error that is left."""
    record, main = results.record, results.record.recipes[0]
    lone_variant = system in record.variants and not record.seeds.get(system)
    own = record.chosen == main if system == "paper" else not lone_variant
    repeated = main if system == "paper" or lone_variant else system
    first = results.scores(test, system if own else repeated, metric)
    further = [results.scores(test, name, metric) - first for name in record.seeds.get(repeated, [])]
    shifts = np.array([0.0, *(shift.mean() for shift in further if shift.count())])
    if len(shifts) == 1:
        return 0.0, 0.0
    error = shifts.std(ddof=1) * rng.standard_t(len(shifts) - 1, RESAMPLES)
    return (shifts.mean(), error / np.sqrt(len(shifts))) if own else (0.0, error)


def estimate(results: Results, test: str, metric: str, first: str, second: str = "") -> Estimate | None:
    """One system's score, or the first's minus the second's. None if the run lacks either."""
    values, rng = results.scores(test, first, metric), np.random.default_rng(1)
    offset, luck = _seed_effect(results, test, first, metric, rng)
    if second:
        values = values - results.scores(test, second, metric)
        other_offset, other_luck = _seed_effect(results, test, second, metric, rng)
        offset, luck = offset - other_offset, luck - other_luck
    return interval(values, offset, luck) if values.count() else None


def coverage(results: Results) -> str:
    """What the intervals of a run cover, for a caption.

    So a difference can stand a little apart from that of two cells in a table, which are the first seed's. A
    caption must say so.
    """
    if results.seeds == 1:
        return "The 95% intervals are paired, and cover the choice of files; each model was trained once."
    return (
        f"The 95% intervals are paired, and cover files and {results.seeds} seeds. A difference is the mean over the "
        f"seeds, of which the further ones were scored on {len(results.record.small_subset)} test files; "
        "a single score is that of the first seed."
    )
