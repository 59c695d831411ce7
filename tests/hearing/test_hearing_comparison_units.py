import numpy as np

from tvf.hearing.comparison import _NOISE


def test_comparison():
    assert np.array_equal(_NOISE.first(9), np.random.RandomState(0).standard_normal(9).astype(np.float32))
