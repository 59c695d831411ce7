import numpy as np

from tvf.kernels.simd import aligned, transpose


def test_transposing():
    x = np.random.default_rng(0).normal(size=(30, 30)).astype(np.float32)
    for rows, columns in ((16, 24), (19, 8), (8, 21), (11, 29), (3, 0)):
        y = np.zeros_like(x)
        transpose(x[:rows, :columns], y)
        assert np.array_equal(y, np.pad(x[:rows, :columns].T, ((0, 30 - columns), (0, 30 - rows))))

    assert aligned(3, 5).shape == (3, 5) and aligned(3, 5).ctypes.data % 64 == 0
