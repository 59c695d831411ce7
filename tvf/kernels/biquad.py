"""The inner loops of the Direct Form I cascade and of its adjoint, on eight lanes at once.

Chapter 7 derives both passes. Here they work on vectors, so read the code as if it handled a single clip.
Each function handles one `Block` of a few hundred samples; the two passes cut the clips into blocks and fill
the lanes.
"""

from typing import Any

import numpy as np

from tvf.kernels.blocks import Block, Form
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import choose, divide, fill, load, store

LANES = 8
TINY = 1e-60  # a state this small is set to zero, long before it turns subnormal
BIQUAD = Form(LANES, states=4, neutral=(1, 0, 0, 1, 0, 0))


@compiled
def _coefficients(array: np.ndarray, k: int, piece: int) -> tuple:
    """b0, b1, b2, a1 and a2 of section k, each times the last result, which is 1 / a0.

    The coefficients arrive in SciPy's order, and are divided by $a_0$ as they are read.
    """
    a0 = load(array, (piece, k, 3), LANES)
    scale = divide(fill(a0, 1.0), a0)
    return (
        scale * load(array, (piece, k, 0), LANES),
        scale * load(array, (piece, k, 1), LANES),
        scale * load(array, (piece, k, 2), LANES),
        scale * load(array, (piece, k, 4), LANES),
        scale * load(array, (piece, k, 5), LANES),
        scale,
    )


@compiled
def _load_state(state: np.ndarray, k: int) -> tuple:
    """After a sound stops, the state decays towards zero through the *subnormal* numbers, on which processors
    are many times slower. We cut that short whenever a state is stored. An idle lane keeps the state that it
    had.
    """
    return (
        load(state, (k, 0), LANES),
        load(state, (k, 1), LANES),
        load(state, (k, 2), LANES),
        load(state, (k, 3), LANES),
    )


@compiled
def _store_state(state: np.ndarray, k: int, row: int, value: Any, busy: Any) -> None:
    flushed = choose(fill(value, TINY * TINY) - value * value, fill(value, 0.0), value)
    store(state, (k, row), choose(busy, flushed, load(state, (k, row), LANES)))


@compiled
def run(block: Block, state: np.ndarray, taped: bool) -> None:
    """Filter `block.sound` in place, and advance `state`. If `taped`, keep each section's input.

    In a cascade, one section's output is the next one's input. So $K$ sections involve only $K + 1$ signals,
    which the backward pass keeps on a *tape*. Each row of the tape starts with room for two past samples.
    """
    sound, coefficients, busy, tape = block.sound, block.coefficients, block.busy, block.tape
    length = len(sound) // len(busy)
    for piece in range(len(busy)):
        active = load(busy, (piece,), LANES)
        for k in range(coefficients.shape[1]):
            b0, b1, b2, a1, a2, _ = _coefficients(coefficients, k, piece)
            x2, x1, y2, y1 = _load_state(state, k)
            for t in range(piece * length, (piece + 1) * length):
                x0 = load(sound, (t,), LANES)
                y0 = b0 * x0 + b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1
                store(sound, (t,), y0)
                if taped:
                    store(tape, (k, t + 2), x0)
                x2, x1, y2, y1 = x1, x0, y1, y0
            _store_state(state, k, 0, x2, active)
            _store_state(state, k, 1, x1, active)
            _store_state(state, k, 2, y2, active)
            _store_state(state, k, 3, y1, active)


@compiled
def adjoint(block: Block, edge: np.ndarray, flow: np.ndarray, carry: np.ndarray, grad: np.ndarray) -> None:
    """After a taped `run` from the state `edge`, take the gradients `flow` and `carry` back, and fill `grad`.

    The $a_1$ that multiplies $u[t+1]$ belongs to sample $t + 1$, which may lie in the next frame. So the
    kernel multiplies as soon as it has $u$, and carries the *products* back across the edge. Those products
    are the gradient of the state, `dx2` to `dy1`.
    """
    sound, coefficients, busy, tape = block.sound, block.coefficients, block.busy, block.tape
    length = len(sound) // len(busy)
    for t in range(len(sound)):
        store(tape, (coefficients.shape[1], t + 2), load(sound, (t,), LANES))
    for k in range(coefficients.shape[1] - 1, -1, -1):
        for row in range(4):
            store(tape, (k + row // 2, row % 2), load(edge, (k, row), LANES))
        for piece in range(len(busy) - 1, -1, -1):
            b0, b1, b2, a1, a2, scale = _coefficients(coefficients, k, piece)
            dx2, dx1, dy2, dy1 = _load_state(carry, k)
            db0 = db1 = db2 = da1 = da2 = zero = fill(b0, 0.0)
            for t in range((piece + 1) * length - 1, piece * length - 1, -1):
                u = load(flow, (t,), LANES) + dy1
                store(flow, (t,), b0 * u + dx1)
                dx2, dx1, dy2, dy1 = b2 * u, b1 * u + dx2, zero - a2 * u, dy2 - a1 * u
                db0 += u * load(tape, (k, t + 2), LANES)
                db1 += u * load(tape, (k, t + 1), LANES)
                db2 += u * load(tape, (k, t), LANES)
                da1 -= u * load(tape, (k + 1, t + 1), LANES)
                da2 -= u * load(tape, (k + 1, t), LANES)
            active = load(busy, (piece,), LANES)
            _store_state(carry, k, 0, dx2, active)
            _store_state(carry, k, 1, dx1, active)
            _store_state(carry, k, 2, dy2, active)
            _store_state(carry, k, 3, dy1, active)
            da0 = zero - b0 * db0 - b1 * db1 - b2 * db2 - a1 * da1 - a2 * da2
            for i, value in enumerate((db0, db1, db2, da0, da1, da2)):
                store(grad, (piece, k, i), scale * value)


# Both passes of the Direct Form I cascade, for frames of one sample. When every sample has its own six
# coefficients, the time goes into moving them and not into arithmetic. Sorting them into lanes would cost
# more than the lanes save. So these loops take one clip at a time, and read each coefficient once in each
# pass, in the order in which it lies in memory. The processor overlaps the work of neighbouring sections by
# itself. Nothing is recomputed. The forward pass keeps every section's input and output on a *tape*, which is
# only a third of the size of the coefficients.

# The tape is `(2 + samples, sections, 2)`. Its first two rows are the initial state, and its last two end up
# as the final state.
X, Y = range(2)


@compiled
def run_samplewise(x: np.ndarray, sos: np.ndarray, tape: np.ndarray, y: np.ndarray) -> None:
    """Filter x (samples,) into y by sos (samples, sections, 6), and fill the tape from its third row on."""
    for t in range(len(x)):
        value = np.float64(x[t])
        for k in range(sos.shape[1]):
            scale = 1 / np.float64(sos[t, k, 3])
            tape[t + 2, k, X] = value
            past = (
                sos[t, k, 1] * tape[t + 1, k, X] + sos[t, k, 2] * tape[t, k, X] - sos[t, k, 5] * tape[t, k, Y]
            )
            value = (past + sos[t, k, 0] * value - sos[t, k, 4] * tape[t + 1, k, Y]) * scale
            tape[t + 2, k, Y] = 0.0 if abs(value) < TINY else value
        y[t] = value


@compiled
def adjoint_samplewise(
    sos: np.ndarray,
    tape: np.ndarray,
    grad_y: np.ndarray,
    carry: np.ndarray,
    grad_x: np.ndarray,
    grad: np.ndarray,
) -> None:
    """Fill `grad_x` and `grad`, and take `carry` (sections, 4) from the final state's gradient to the first's.

    The adjoint is that of the biquad kernel, with the division by $a_0$ folded into $u$.
    """
    for back in range(len(sos)):
        t = max(len(sos) - 1 - back, 0)  # `max` tells the compiler that no index is negative
        flow = np.float64(grad_y[t])
        for step in range(sos.shape[1]):
            k = max(sos.shape[1] - 1 - step, 0)
            b0, b1, b2, a1, a2 = sos[t, k, 0], sos[t, k, 1], sos[t, k, 2], sos[t, k, 4], sos[t, k, 5]
            dx2, dx1, dy2, dy1 = carry[k, 0], carry[k, 1], carry[k, 2], carry[k, 3]
            u = (flow + dy1) * (1 / np.float64(sos[t, k, 3]))
            flow, kept = b0 * u + dx1, 0.0 if abs(u) < TINY else u
            carry[k, 0], carry[k, 1] = b2 * kept, b1 * kept + dx2
            carry[k, 2], carry[k, 3] = -a2 * kept, dy2 - a1 * kept
            for delay in range(3):
                grad[t, k, delay] = u * tape[t + 2 - delay, k, X]
                grad[t, k, 3 + delay] = -u * tape[t + 2 - delay, k, Y]
        grad_x[t] = flow
