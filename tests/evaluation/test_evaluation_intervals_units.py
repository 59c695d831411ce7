import numpy as np
import pandas as pd

from tvf.evaluation.scores import interval


def test_intervals():
    mean, low, high = interval(pd.Series(np.random.default_rng(0).normal(1, 1, 400)))
    assert low < mean < high and abs((high - low) / (2 * 1.96 / 20) - 1) < 0.15
