import numpy as np

from tvf.runtime.paper import design


def test_paper():
    coefficients = np.empty((5, 3))
    design(np.array([[0.0] * 3, [40, 900, 15_000], [1] * 3]), coefficients, True)
    assert np.allclose(coefficients[0], 1) and np.allclose(coefficients[1:3], coefficients[3:])
