"""A mean or a difference, with an interval that covers the choice of test sounds and the luck of training.

Further seeds are scored on a part of the files. There we find how far each lies from the first seed, and move
the first seed's mean by the average. Resampling three seeds would understate their spread, so the error of
that average is drawn from Student's t. A variant of the paper's model that was trained once, or a rival recipe
that validation chose in its place, is given the spread of a single run of the main recipe.
"""

from functools import lru_cache

import numpy as np

from tvf.evaluation.scores import RESAMPLES, Estimate, interval
from tvf.study.results import Results, noises


def _seed_effect(
    results: Results, test: str, system: str, metric: str, rng: np.random.Generator
) -> tuple[float, np.ndarray | float]:
    """What all the seeds add to the first one's mean, and draws of the error that is left."""
    record = results.record
    main = record.recipes[0]
    lone_variant = system in record.variants and not record.seeds.get(system)
    own_seeds = record.chosen == main if system == "paper" else not lone_variant
    repeated = main if system == "paper" or lone_variant else system
    first = results.scores(test, system if own_seeds else repeated, metric)
    further = [results.scores(test, name, metric) - first for name in record.seeds.get(repeated, [])]
    shifts = np.array([0.0, *(shift.mean() for shift in further if shift.count())])
    if len(shifts) == 1:
        return 0.0, 0.0
    error = shifts.std(ddof=1) * rng.standard_t(len(shifts) - 1, RESAMPLES)
    return (shifts.mean(), error / np.sqrt(len(shifts))) if own_seeds else (0.0, error)


@lru_cache(maxsize=1024)  # the tables, the figures and the prose ask for the same ones
def estimate(results: Results, test: str, metric: str, first: str, second: str = "") -> Estimate | None:
    """One system's score, or the first's minus the second's. None if the run lacks either."""
    rng = np.random.default_rng(1)
    values = results.scores(test, first, metric)
    offset, luck = _seed_effect(results, test, first, metric, rng)
    if second:
        other_offset, other_luck = _seed_effect(results, test, second, metric, rng)
        values = values - results.scores(test, second, metric)
        offset = offset - other_offset
        luck = luck - other_luck
    return interval(values, offset, luck, noises(test, results.files(test))) if values.count() else None
