"""The 3 by 3 layers of DNSMOS, by Winograd's method.

Nearly all of DNSMOS's time goes into three convolutions. Winograd's method maps a 6 by 6 patch $d$ and a
kernel $g$ to a space in which convolving is multiplying,

$$y = A^T \\left[ (G g G^T) \\odot (B^T d B) \\right] A,$$

and so gets 4 by 4 outputs from 36 products in place of 144. Summed over the input channels, those are 36
matrix products. PyTorch and ONNX Runtime convolve directly on a CPU.
"""

from typing import Any

import numpy as np

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import aligned, fill, load, maximum, store

PATCH, STEP, LANES = 6, 4, 16
BATCH = 24  # patches that stay in the cache together; a multiple of six
G = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


@compiled
def _forward(d: Any) -> Any:
    """B^T d, for six vectors."""
    two, four, five = fill(d[0], 2.0), fill(d[0], 4.0), fill(d[0], 5.0)
    even, odd = d[4] - four * d[2], d[3] - four * d[1]
    far_even, far_odd = d[4] - d[2], two * (d[3] - d[1])
    first, final = four * d[0] - five * d[2] + d[4], four * d[1] - five * d[3] + d[5]
    return first, even + odd, even - odd, far_even + far_odd, far_even - far_odd, final


@compiled
def _back(m: Any) -> Any:
    """A^T m, for six vectors."""
    even, odd, far_even, far_odd = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return (
        m[0] + even + far_even,
        odd + fill(odd, 2.0) * far_odd,
        even + fill(odd, 4.0) * far_even,
        odd + fill(odd, 8.0) * far_odd + m[5],
    )


@compiled
def _six(rows: np.ndarray, first: int, step: int) -> Any:
    return (
        load(rows, (first,), LANES),
        load(rows, (first + step,), LANES),
        load(rows, (first + 2 * step,), LANES),
        load(rows, (first + 3 * step,), LANES),
        load(rows, (first + 4 * step,), LANES),
        load(rows, (first + 5 * step,), LANES),
    )


@compiled
def _spread(image: np.ndarray, corners: np.ndarray, into: np.ndarray) -> None:
    """Rectify and transform the patch at each corner. Channels come in groups of `LANES`."""
    patch = np.zeros((PATCH * PATCH, LANES), np.float32)
    zero = load(patch, (0,), LANES)
    for n, (top, left) in enumerate(corners):
        for group in range(image.shape[2]):
            for i in range(PATCH):
                for j in range(PATCH):
                    row, column = top + i - 1, left + j - 1
                    inside = 0 <= row < image.shape[0] and 0 <= column < image.shape[1]
                    value = maximum(load(image, (row, column, group), LANES), zero) if inside else zero
                    store(patch, (i * PATCH + j,), value)
            for j in range(PATCH):
                for i, value in enumerate(_forward(_six(patch, j, PATCH))):
                    store(patch, (i * PATCH + j,), value)
            for i in range(PATCH):
                for j, value in enumerate(_forward(_six(patch, i * PATCH, 1))):
                    store(into, (n, i * PATCH + j, group), value)


@compiled
def _collect(products: np.ndarray, corners: np.ndarray, bias: np.ndarray, image: np.ndarray) -> None:
    """Transform each patch back, into its place in the image."""
    patch, groups = np.empty((PATCH * PATCH, LANES), np.float32), len(bias)
    for n, (top, left) in enumerate(corners):
        rows = products[n].reshape(-1, LANES)
        for group in range(groups):
            for j in range(PATCH):
                for i, value in enumerate(_back(_six(rows, j * groups + group, PATCH * groups))):
                    store(patch, (i * PATCH + j,), value)
            for i in range(min(STEP, image.shape[0] - top)):
                for j, value in enumerate(_back(_six(patch, i * PATCH, 1))):
                    if left + j < image.shape[1]:
                        store(image, (top + i, left + j, group), value + load(bias, (group,), LANES))


@compiled
def _multiply(patches: np.ndarray, kernel: np.ndarray, products: np.ndarray) -> None:
    """The 36 matrix products, six patches at a time. On matrices this small, BLAS is slower."""
    for point in range(PATCH * PATCH):
        for n in range(0, len(patches), 6):
            for group in range(kernel.shape[1]):
                a = b = c = d = e = f = fill(load(kernel, (0, 0, 0), LANES), 0.0)
                for k in range(kernel.shape[2]):
                    weights = load(kernel, (point, group, k), LANES)
                    a += weights * fill(a, patches[n, point, k])
                    b += weights * fill(a, patches[n + 1, point, k])
                    c += weights * fill(a, patches[n + 2, point, k])
                    d += weights * fill(a, patches[n + 3, point, k])
                    e += weights * fill(a, patches[n + 4, point, k])
                    f += weights * fill(a, patches[n + 5, point, k])
                for row, total in enumerate((a, b, c, d, e, f)):
                    store(products, (n + row, point, group), total)


class Convolution:
    """A ReLU, then a zero-padded convolution with `kernel` (outputs, inputs, 3, 3). Channels are multiples of 16."""

    def __init__(self, kernel: np.ndarray, bias: np.ndarray) -> None:
        spread = (G @ kernel @ G.T).reshape(-1, LANES, kernel.shape[1], PATCH * PATCH).transpose(3, 0, 2, 1)
        self.kernel, self.bias = aligned(*spread.shape), np.array(bias, np.float32).reshape(-1, LANES)
        self.kernel[:] = spread

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """(rows, columns, inputs) to (rows, columns, outputs), in single precision."""
        rows, columns, inputs = image.shape
        corners = np.mgrid[:rows:STEP, :columns:STEP].reshape(2, -1).T.copy()
        image, result = image.reshape(rows, columns, -1, LANES), aligned(rows, columns, *self.bias.shape)
        patches, products = (
            aligned(BATCH, PATCH * PATCH, inputs),
            aligned(BATCH, PATCH * PATCH, *self.bias.shape),
        )
        patches[:] = 0
        for start in range(0, len(corners), BATCH):
            batch = corners[start : start + BATCH]
            _spread(image, batch, patches.reshape(BATCH, PATCH * PATCH, -1, LANES))
            _multiply(patches, self.kernel, products)
            _collect(products, batch, self.bias, result)
        return result.reshape(rows, columns, -1)
