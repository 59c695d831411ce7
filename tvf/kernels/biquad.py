"""The inner loops of the Direct Form I cascade and of its adjoint, which chapter 7 derives.

- `run` and `adjoint` train, with a cascade in each lane. Read them as if they handled a single clip.
- The `samplewise` pair trains when every sample has coefficients of its own. The time then goes into moving
  those, and sorting them into lanes would cost more than the lanes save.
- `run_skewed` filters one live stream, which has no batch to fill the lanes with. As in chapter 6, lane k is
  section k, working on sample t - k. The lanes fill and drain within each call, so they add no delay.
"""

import numpy as np

from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import Block, Lanes, choose, divide, fill, last, load, shift, store

LANES = 8
TINY = 1e-60  # a state this small is set to zero, before it turns subnormal and slows the processor
X, Y = range(2)  # a section's input and output, on the samplewise tape

SKEWED_LANES = 48
SKEWED_TINY = 1e-20
GROUP = 16  # sections that fit in the registers together; a vector's width must be a power of two to be fast
POSITIONS = np.arange(float(GROUP))[None]
B0, B1, B2, A1, A2 = COEFFICIENT_ROWS = range(5)
X1, X2, Y1, Y2 = STATE_ROWS = range(4)


@compiled
def _coefficients(section: np.ndarray) -> tuple:
    """b0, b1, b2, a1 and a2 divided by a0, and then 1 / a0, from rows in SciPy's order."""
    a0 = load(section, (3,), LANES)
    scale = divide(fill(a0, 1.0), a0)
    b0, b1, b2 = load(section, (0,), LANES), load(section, (1,), LANES), load(section, (2,), LANES)
    a1, a2 = load(section, (4,), LANES), load(section, (5,), LANES)
    return scale * b0, scale * b1, scale * b2, scale * a1, scale * a2, scale


@compiled
def _load_state(state: np.ndarray, k: int) -> tuple:
    x2, x1 = load(state, (k, 0), LANES), load(state, (k, 1), LANES)
    return x2, x1, load(state, (k, 2), LANES), load(state, (k, 3), LANES)


@compiled
def _store_state(state: np.ndarray, k: int, values: tuple, busy: Lanes) -> None:
    """An idle lane keeps the state that it had."""
    for row, value in enumerate(values):
        flushed = choose(fill(value, TINY * TINY) - value * value, fill(value, 0.0), value)
        store(state, (k, row), choose(busy, flushed, load(state, (k, row), LANES)))


@compiled
def run(block: Block, state: np.ndarray, taped: bool) -> None:
    """Filter `block.sound` in place, and advance `state`.

    If `taped`, each section's input goes into a row of the tape, after room for two past samples.
    """
    sound, coefficients, busy, tape = block
    length = len(sound) // len(busy)
    for piece in range(len(busy)):
        for k in range(coefficients.shape[1]):
            b0, b1, b2, a1, a2, _ = _coefficients(coefficients[piece, k])
            x2, x1, y2, y1 = _load_state(state, k)
            for t in range(piece * length, (piece + 1) * length):
                x0 = load(sound, (t,), LANES)
                y0 = b0 * x0 + b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1
                store(sound, (t,), y0)
                if taped:
                    store(tape, (k, t + 2), x0)
                x2, x1, y2, y1 = x1, x0, y1, y0
            _store_state(state, k, (x2, x1, y2, y1), load(busy, (piece,), LANES))


@compiled
def adjoint(block: Block, edge: np.ndarray, flow: np.ndarray, carry: np.ndarray, grad: np.ndarray) -> None:
    """After a taped `run` from the state `edge`, take the gradients `flow` and `carry` back, and fill `grad`.

    The a1 that multiplies u[t + 1] belongs to sample t + 1, which may lie in the next frame. So the
    *products* are carried back across the edge. They are the gradient of the state, `dx2` to `dy1`.
    """
    sound, coefficients, busy, tape = block
    length = len(sound) // len(busy)
    for t in range(len(sound)):
        store(tape, (coefficients.shape[1], t + 2), load(sound, (t,), LANES))
    for k in range(coefficients.shape[1] - 1, -1, -1):
        for row in range(4):
            store(tape, (k + row // 2, row % 2), load(edge, (k, row), LANES))
        for piece in range(len(busy) - 1, -1, -1):
            b0, b1, b2, a1, a2, scale = _coefficients(coefficients[piece, k])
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
            _store_state(carry, k, (dx2, dx1, dy2, dy1), load(busy, (piece,), LANES))
            da0 = zero - b0 * db0 - b1 * db1 - b2 * db2 - a1 * da1 - a2 * da2
            for i, value in enumerate((db0, db1, db2, da0, da1, da2)):
                store(grad, (piece, k, i), scale * value)


@compiled
def run_samplewise(x: np.ndarray, sos: np.ndarray, tape: np.ndarray, y: np.ndarray) -> None:
    """Filter x (samples,) into y by sos (samples, sections, 6).

    The tape is (2 + samples, sections, 2). It opens with the initial state, and ends with the final one.
    """
    for t in range(len(x)):
        value = np.float64(x[t])
        for k in range(sos.shape[1]):
            b0, b1, b2, a1, a2 = sos[t, k, 0], sos[t, k, 1], sos[t, k, 2], sos[t, k, 4], sos[t, k, 5]
            tape[t + 2, k, X] = value
            past = b1 * tape[t + 1, k, X] + b2 * tape[t, k, X] - a2 * tape[t, k, Y]
            value = (past + b0 * value - a1 * tape[t + 1, k, Y]) * (1 / np.float64(sos[t, k, 3]))
            tape[t + 2, k, Y] = 0.0 if abs(value) < TINY else value
        y[t] = value


@compiled
def adjoint_samplewise(sos: np.ndarray, tape: np.ndarray, grad_y: np.ndarray, grads: tuple) -> None:
    """Fill the `grads` of x and of sos, and take the third from the final state's gradient to the first's."""
    grad_x, grad, carry = grads
    for back in range(len(sos)):
        t = max(len(sos) - 1 - back, 0)  # `max` tells the compiler that no index is negative
        flow = np.float64(grad_y[t])
        for step in range(sos.shape[1]):
            k = max(sos.shape[1] - 1 - step, 0)
            b0, b1, b2, a1, a2 = sos[t, k, 0], sos[t, k, 1], sos[t, k, 2], sos[t, k, 4], sos[t, k, 5]
            dx2, dx1, dy2, dy1 = carry[k, 0], carry[k, 1], carry[k, 2], carry[k, 3]
            u = (flow + dy1) * (1 / np.float64(sos[t, k, 3]))
            flow = b0 * u + dx1
            kept = 0.0 if abs(u) < TINY else u
            carry[k, 0], carry[k, 1] = b2 * kept, b1 * kept + dx2
            carry[k, 2], carry[k, 3] = -a2 * kept, dy2 - a1 * kept
            for delay in range(3):
                grad[t, k, delay] = u * tape[t + 2 - delay, k, X]
                grad[t, k, 3 + delay] = -u * tape[t + 2 - delay, k, Y]
        grad_x[t] = flow


@inlined
def _run_group(x: np.ndarray, y: np.ndarray, rows: np.ndarray, state: np.ndarray, k: int) -> None:
    """Filter x into y, which may be x, through group k of the sections."""
    b0, b1, b2 = load(rows, (B0, k), GROUP), load(rows, (B1, k), GROUP), load(rows, (B2, k), GROUP)
    a1, a2 = load(rows, (A1, k), GROUP), load(rows, (A2, k), GROUP)
    x1, x2 = load(state, (X1, k), GROUP), load(state, (X2, k), GROUP)
    y1, y2 = load(state, (Y1, k), GROUP), load(state, (Y2, k), GROUP)
    lane = load(POSITIONS, (0,), GROUP)
    delay = GROUP - 1
    t = 0
    while t < len(x) + delay:
        while delay <= t < len(x):  # every lane is busy. In a loop of its own, more stays in the registers
            x0 = shift(fill(y1, x[np.uintp(t)]), y1)
            y0 = b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1 + b0 * x0
            x1, x2, y1, y2 = x0, x1, y0, y1
            y[np.uintp(t - delay)] = last(y1)
            t += 1
        x0 = shift(fill(y1, x[min(t, len(x) - 1)]), y1)  # the lanes fill or drain; idle ones keep their state
        y0 = b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1 + b0 * x0
        busy = (fill(lane, t + 1) - lane) * (fill(lane, len(x) - t) + lane)
        x1, x2 = choose(busy, x0, x1), choose(busy, x1, x2)
        y1, y2 = choose(busy, y0, y1), choose(busy, y1, y2)
        y[max(t - delay, 0)] = last(y1)
        t += 1
    for row, value in ((X1, x1), (X2, x2), (Y1, y1), (Y2, y2)):
        store(state, (row, k), choose(value * value - fill(value, SKEWED_TINY**2), value, fill(value, 0.0)))


@compiled
def run_skewed(x: np.ndarray, y: np.ndarray, coefficients: np.ndarray, state: np.ndarray) -> None:
    """Filter x into y. `coefficients` has the COEFFICIENT_ROWS and `state` the STATE_ROWS, of SKEWED_LANES."""
    groups = coefficients.reshape(len(coefficients), -1, GROUP)
    states = state.reshape(len(state), -1, GROUP)
    for k in range(SKEWED_LANES // GROUP):
        _run_group(y if k else x, y, groups, states, k)
