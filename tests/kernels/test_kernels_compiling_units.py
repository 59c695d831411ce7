from tvf.kernels.compiling import call_as, compiled, inlined


def test_compiling():
    import numpy as np

    assert compiled(lambda a, b: a / b)(1.0, 0.0) == np.inf  # as in NumPy, where Python would raise

    double = inlined(lambda x: 2 * x)
    assert compiled(lambda x: double(x) + 1)(1) == 3 and not double.signatures

    assert call_as("floats", double, 1.5) == 3 and call_as("floats", double, 2.5) == 5
