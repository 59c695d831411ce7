import numpy as np

from tvf.kernels import simd
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import fill, load, store


def test_each_operation_acts_on_the_lanes_as_it_says():
    @compiled
    def each(rows, results):
        a, b = load(rows, (0,), 4), load(rows, (1,), 4)
        moved = simd.shift(a, b), simd.weave(a, b), fill(a, simd.last(b))
        for row, value in enumerate((*moved, simd.choose(a, b, a), a * b + b - a)):
            store(results, (row,), value)

    each(np.array([[1.0, -2, 3, 0], [10, 20, 30, 40]]), results := np.empty((5, 4)))
    assert results.tolist() == [
        [1, 10, 20, 30],
        [1, 30, 10, 20],
        [40] * 4,
        [10, -2, 30, 0],
        [19, -18, 117, 40],
    ]


def test_the_elementary_functions_are_right_to_six_digits():
    @compiled
    def each(x, results):
        lanes = load(x, (0,), 32)
        one = fill(lanes, 1.0)
        powers = simd.log2(lanes), simd.half_power(lanes), simd.sqrt(lanes)
        for row, value in enumerate((*powers, simd.divide(one, lanes), simd.maximum(one, lanes))):
            store(results, (row,), value)

    each(x := np.geomspace(1e-9, 100, 32, dtype=np.float32), results := np.empty((5, 32), np.float32))
    np.testing.assert_allclose(results, [np.log2(x), 0.5**x, np.sqrt(x), 1 / x, np.maximum(1, x)], rtol=3e-6)


def test_transposing_reaches_the_edges_and_no_further():
    x = np.random.default_rng(0).normal(size=(30, 30)).astype(np.float32)
    for rows, columns in ((16, 24), (19, 8), (8, 21), (11, 29), (3, 2)):
        simd.transpose(x[:rows, :columns], y := np.zeros_like(x))
        np.testing.assert_array_equal(y, np.pad(x[:rows, :columns].T, ((0, 30 - columns), (0, 30 - rows))))


def test_aligned_arrays_start_on_a_line_of_the_cache():
    arrays = [simd.aligned(3, size, dtype=float) for size in range(1, 9)]
    assert [(each.shape, each.ctypes.data % 64) for each in arrays] == [((3, n), 0) for n in range(1, 9)]
