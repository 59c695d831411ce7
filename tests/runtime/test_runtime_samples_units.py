import numpy as np

from tvf.runtime.buffering import StreamGuard, as_array, as_floats, as_type, repaired


def test_samples():
    assert as_array(np.ma.array([0.5, 0.25], mask=[False, True])).tolist() == [0.5, 0]

    assert repaired(np.array([0.5, np.nan, -np.inf, 1e9])).tolist() == [0.5, 0, 0, 0]

    guard = StreamGuard()
    guard.repaired(np.full((1, 512), 0.1))
    assert not guard.repaired(np.full((1, 512), 100.0)).any()

    x = np.array([-32_768, 1, 32_767], np.int16)
    assert as_floats(x)[0] == -1 and np.array_equal(as_type(as_floats(x), x.dtype), x)
