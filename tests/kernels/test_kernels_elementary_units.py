import numpy as np

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import divide, fill, half_power, log2, maximum, sqrt


def test_elementary():
    from tvf.kernels.simd import load, store

    @compiled
    def each(x):
        lanes, results = load(x, (0,), 32), np.empty((5, 32), np.float32)
        one = fill(lanes, 1.0)
        for row, value in enumerate(
            (log2(lanes), half_power(lanes), sqrt(lanes), divide(one, lanes), maximum(one, lanes))
        ):
            store(results, (row,), value)
        return results

    x = np.geomspace(1e-9, 100, 32, dtype=np.float32)
    np.testing.assert_allclose(
        each(x[None]), [np.log2(x), 0.5**x, np.sqrt(x), 1 / x, np.maximum(1, x)], rtol=3e-6
    )
