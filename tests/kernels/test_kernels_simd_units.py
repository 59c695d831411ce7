from numba.core import types

from tvf.kernels.simd import Vector, choose, fill, last, load, shift, store, weave


def test_simd():
    assert Vector(types.float32, 8) == Vector(types.float32, 8) != Vector(types.float32, 4)

    import numpy as np

    from tvf.kernels.compiling import compiled

    def on_rows(operation):
        """Compile operation(a, b), and try it on two rows of four lanes."""
        operation = compiled(operation)

        @compiled
        def kernel(rows):
            store(rows, (0,), operation(load(rows, (0,), 4), load(rows, (1,), 4)))

        kernel(rows := np.array([[1.0, -2, 3, 0], [10, 20, 30, 40]]))
        return rows[0].tolist()

    assert on_rows(lambda a, b: b) == [10, 20, 30, 40]

    assert on_rows(lambda a, b: fill(a, 7.0)) == [7, 7, 7, 7]

    assert on_rows(lambda a, b: shift(a, b)) == [1, 10, 20, 30]

    assert on_rows(lambda a, b: weave(a, b)) == [1, 30, 10, 20]

    assert on_rows(lambda a, b: fill(a, last(b))) == [40, 40, 40, 40]

    assert on_rows(lambda a, b: choose(a, b, a)) == [10, -2, 30, 0]

    assert on_rows(lambda a, b: a * b + b - a) == [19, -18, 117, 40]
