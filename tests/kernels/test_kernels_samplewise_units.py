import numpy as np

from tvf.kernels.biquad import run


def test_samplewise():
    # Here $b_0$ is 1, 2 and 3 in turn, and $b_1$ adds the sample before.
    sos, y = np.array([[[b0, 1.0, 0, 1, 0, 0]] for b0 in (1, 2, 3)]), np.empty(3)
    run(np.array([1.0, 10, 100]), sos, np.zeros((5, 1, 2)), y)
    assert y.tolist() == [1, 21, 310]
