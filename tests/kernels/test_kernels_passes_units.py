import numpy as np


def test_passes():
    # Three sections that each double the sound must multiply the output and the gradient by eight. Nine clips
    # fill one group, and leave a lone clip for the next. The example uses the exported module, whose compiled
    # code is cached.
    from tvf.kernels import passes

    x, rest = np.random.default_rng(0).normal(size=(9, 2_048)), np.zeros((9, 3, 4))
    doubling = np.tile([2.0, 0, 0, 1, 0, 0], (9, 4, 3, 1))
    y, _, record = passes.forward(x, doubling, rest)
    assert np.array_equal(y, 8 * x) and np.array_equal(
        passes.backward(x, doubling, record, x, rest)[0], 8 * x
    )
