"""The pieces of a controller, compiled for one frame at a time.

Importing PyTorch takes seconds, and each call into it takes longer than a whole frame of this model should.
So inference has layers of its own, compiled by numba.
"""

import numpy as np

from tvf.errors import TvfError
from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import fill, load, store
from tvf.models.weights import Weights


def tensor(weights: Weights, name: str, *shape: int) -> np.ndarray:
    """A named tensor, checked against the shape that the compiled code will take for granted.

    Compiled code checks no index, so every shape is checked as the weights are read.
    """
    value = weights.tensors.get(name)
    if value is None or value.shape != shape:
        raise TvfError(f"the weights are damaged: {name} should have shape {shape}")
    return value.astype(np.float32)


def linear(weights: Weights, name: str, outputs: int, inputs: int) -> np.ndarray:
    """A linear layer as one matrix (1 + inputs, outputs), the bias first. `name` has {} for "weight" or "bias"."""
    return np.vstack(
        [
            tensor(weights, name.format("bias"), outputs),
            tensor(weights, name.format("weight"), outputs, inputs).T,
        ]
    )


# Outputs are computed 32 at a time. All the layers of a model lie in one array, in the order in which they
# are used, and every layer's output is padded with zeros to whole blocks.
BLOCK = 32


def padded_width(width: int) -> int:
    """`width`, rounded up to whole blocks."""
    return width + -width % BLOCK


def packed(layers: list[np.ndarray]) -> np.ndarray:
    """Matrices cut into blocks of 32 outputs and stacked, in the order in which `dense` reads them."""
    padded = [np.pad(layer, ((0, 0), (0, -layer.shape[1] % BLOCK))) for layer in layers]
    rows = np.vstack([block for layer in padded for block in np.hsplit(layer, layer.shape[1] // BLOCK)])
    spare = np.empty(rows.size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4  # so that no load straddles two cache lines
    aligned = spare[start : start + rows.size].reshape(rows.shape)
    aligned[:] = rows
    return aligned


@compiled
def dense(rows: np.ndarray, row: int, x: np.ndarray, inputs: int, outputs: int) -> tuple[np.ndarray, int]:
    """Apply the layer that starts at `rows[row]` to `x[:, :inputs]`. Returns the result and the next layer's row.

    A linear layer keeps its sums in vector registers while it runs through the inputs. Fetching a weight
    costs more than using it, so each serves two rows of the batch. A row with no partner pairs with itself.
    """
    y = np.empty((len(x), outputs + -outputs % BLOCK), np.float32)
    for block in range(0, outputs, BLOCK):
        for first in range(0, len(x), 2):
            second = min(first + 1, len(x) - 1)
            a = b = load(rows, (row,), BLOCK)
            for i in range(inputs):
                weight = load(rows, (row + 1 + i,), BLOCK)
                a, b = a + weight * fill(a, x[first, i]), b + weight * fill(a, x[second, i])
            store(y, (first, block), a)
            store(y, (second, block), b)
        row += 1 + inputs
    return y, row


# A call to `exp` would keep a loop from being vectorised. So we take $e^z - 1$ from its series for a small
# $z$, and double $z$ six times by $e^{2z} - 1 = (e^z - 1)(e^z + 1)$, which loses no digits.
ONE, TWO, SATURATED, NEGLIGIBLE = np.array([1, 2, 24, 1e-20], np.float32)
SERIES = tuple(np.array([1 / 120, 1 / 24, 1 / 6, 1 / 2, 1], np.float32))


@compiled
def sigmoid(x: np.float32) -> np.float32:
    """The logistic function, in plain single-precision arithmetic."""
    z, rise = min(max(-x, -SATURATED), SATURATED) / np.float32(64), np.float32(0)
    for term in SERIES:
        rise = (rise + term) * z
    for _ in range(6):
        rise *= rise + TWO
    return ONE / (TWO + rise)


@inlined
def relu(x: np.ndarray) -> np.ndarray:
    """Zero the negative values of x (batch, width), in place."""
    for n in range(len(x)):
        for i in range(x.shape[1]):
            x[n, i] = max(x[n, i], np.float32(0))
    return x


def fwp_layers(weights: Weights, name: str, inputs: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The five matrices and the decay of an FWP layer.

    Each recurrent layer has one function that reads its weights and one that steps it.
    """
    width = weights.architecture.width
    sizes = {"program": inputs, "write": width, "data": width, "hidden": 2 * width, "out": width}
    decay = 1 / (1 + np.exp(-tensor(weights, f"{name}.decay_logit", width)))
    return [linear(weights, f"{name}.{part}.{{}}", width, size) for part, size in sizes.items()], decay


@compiled
def fwp_step(
    rows: np.ndarray, row: int, x: np.ndarray, inputs: int, decay: np.ndarray, memory: np.ndarray
) -> tuple[np.ndarray, int]:
    """One frame of an FWP layer, for a batch of one. `memory` holds its fast weights."""
    width = len(decay)
    h, row = dense(rows, row, x, inputs, width)
    written, row = dense(rows, row, relu(h), width, width)
    data, row = dense(rows, row, h, width, width)
    both = np.empty((1, 2 * width), np.float32)
    for i in range(width):
        memory[i] = decay[i] * memory[i] + written[0, i]
        both[0, i], both[0, np.uintp(width + i)] = TWO * sigmoid(TWO * data[0, i]) - ONE, memory[i]
    hidden, row = dense(rows, row, both, 2 * width, width)
    return dense(rows, row, relu(hidden), width, width)


def gru_layers(weights: Weights, name: str, width: int) -> list[np.ndarray]:
    """The two matrices of a GRU: for its input, and for its memory."""
    return [linear(weights, f"{name}.{{}}_{side}_l0", 3 * width, width) for side in ("ih", "hh")]


def by_gate(layers: list[np.ndarray]) -> list[np.ndarray]:
    """A GRU's matrices for `gru_step`: each of the three gates is padded to whole blocks."""
    gates = [layer.reshape(len(layer), 3, -1) for layer in layers]
    return [
        np.pad(gate, ((0, 0), (0, 0), (0, -gate.shape[2] % BLOCK))).reshape(len(gate), -1) for gate in gates
    ]


@inlined
def gru_update(new: np.ndarray, old: np.ndarray, memory: np.ndarray) -> None:
    """Advance `memory` (batch, padded width), given a GRU's two matrices applied to its input and to that memory."""
    size = memory.shape[1]
    for n in range(len(memory)):
        gates, recalled, kept = new[n], old[n], memory[n]
        for i in range(2 * size):
            gates[i] = sigmoid(gates[i] + recalled[i])
        reset, keep, fresh, recalled = gates, gates[size:], gates[2 * size :], recalled[2 * size :]
        for i in range(size):
            proposal = TWO * sigmoid(TWO * (fresh[i] + reset[i] * recalled[i])) - ONE
            value = proposal + keep[i] * (kept[i] - proposal)
            kept[i] = value if abs(value) > NEGLIGIBLE else np.float32(0)  # never subnormal


@compiled
def gru_step(rows: np.ndarray, row: int, x: np.ndarray, width: int, memory: np.ndarray) -> int:
    """One frame of a GRU. The new `memory` (batch, padded width) is its output. Returns the next layer's row."""
    new, row = dense(rows, row, x, width, 3 * memory.shape[1])
    old, row = dense(rows, row, memory, width, 3 * memory.shape[1])
    gru_update(new, old, memory)
    return row
