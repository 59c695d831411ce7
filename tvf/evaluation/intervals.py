"""A mean over files, with its 95% interval.

Another draw of test files would have given another mean. The *bootstrap* imitates such draws by resampling
the files that we have. Two systems are compared file by file, so that what makes a file hard for both
cancels.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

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
