"""The inner loops of the state-variable cascade and of its adjoint, which chapter 20 derives.

They are laid out as those of `biquad` are. Single precision will do, so twice as many lanes fit in a vector.
A bell has three coefficients. The sections of appendix I have two more, which weigh x and x - s2 in the output.
"""

import numpy as np

from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import Block, choose, divide, fill, last, load, store, weave

LANES = 16
THROUGH, ACROSS = 3, 4  # the places of those two
TINY = 1e-15  # a state this small is set to zero, before float32 turns subnormal

SKEWED_TINY = 1e-20
# The rows of a skewed cascade: chapter 20's g, a and m, the states, and each lane's place in the chain.
TUNING, SCALE, MIX, S1, S2, PLACE = ROWS = range(6)


@compiled
def _coefficients(section: np.ndarray, lanes: int) -> tuple:
    return load(section, (TUNING,), lanes), load(section, (SCALE,), lanes), load(section, (MIX,), lanes)


@compiled
def run(block: Block, state: np.ndarray, taped: bool, neutral: tuple) -> None:
    """Filter `block.sound` in place, and advance `state`. If `taped`, keep each section's v and x - s2."""
    sound, coefficients, busy, tape = block
    length = len(sound) // len(busy)
    mixed = len(neutral) > THROUGH  # known when it is compiled, so that bells pay nothing
    for piece in range(len(busy)):
        active = load(busy, (piece,), LANES)
        for k in range(coefficients.shape[1]):
            section = coefficients[piece, k]
            g, a, m = _coefficients(section, LANES)
            s1, s2 = load(state, (k, 0), LANES), load(state, (k, 1), LANES)
            for t in range(piece * length, (piece + 1) * length):
                x = load(sound, (t,), LANES)
                drive = x - s2
                v = a * g * drive + a * s1
                s1, s2 = fill(g, 2.0) * v - s1, s2 + (g + g) * v
                if taped:
                    store(tape, (3 * k, t), v)
                    store(tape, (3 * k + 1, t), drive)
                if mixed:
                    store(tape, (3 * k + 2, t), x)
                    x = load(section, (THROUGH,), LANES) * x + load(section, (ACROSS,), LANES) * drive
                store(sound, (t,), x + m * v)
            for i, s in enumerate((s1, s2)):
                flushed = choose(fill(s, TINY * TINY) - s * s, fill(s, 0.0), s)
                store(state, (k, i), choose(active, flushed, load(state, (k, i), LANES)))


@compiled
def adjoint(block: Block, flow: np.ndarray, carry: np.ndarray, grad: np.ndarray, neutral: tuple) -> None:
    """After a taped `run`, take back the gradients of the sound, `flow`, and the state, `carry`. Fill `grad`."""
    _, coefficients, busy, tape = block
    length = len(flow) // len(busy)
    mixed = len(neutral) > THROUGH
    for piece in range(len(busy) - 1, -1, -1):
        active = load(busy, (piece,), LANES)
        for k in range(coefficients.shape[1] - 1, -1, -1):
            section = coefficients[piece, k]
            g, a, m = _coefficients(section, LANES)
            d1, d2 = load(carry, (k, 0), LANES), load(carry, (k, 1), LANES)
            two = fill(g, 2.0)
            dg = da = dm = d_through = d_across = fill(g, 0.0)
            for t in range((piece + 1) * length - 1, piece * length - 1, -1):
                dy = load(flow, (t,), LANES)
                v, drive = load(tape, (3 * k, t), LANES), load(tape, (3 * k + 1, t), LANES)
                dv = m * dy + two * d1 + (g + g) * d2
                dg += a * drive * dv + two * v * d2
                da += dv * v  # still to be divided by a
                dm += dy * v
                d1, d2 = a * dv - d1, d2 - a * g * dv
                if mixed:
                    d_through += dy * load(tape, (3 * k + 2, t), LANES)
                    d_across += dy * drive
                    across = load(section, (ACROSS,), LANES) * dy
                    d2 -= across
                    dy = load(section, (THROUGH,), LANES) * dy + across
                store(flow, (t,), dy + a * g * dv)
            for i, value in enumerate((d1, d2)):
                store(carry, (k, i), choose(active, value, load(carry, (k, i), LANES)))
            totals = dg, divide(da, a), dm, d_through, d_across
            for i in range(len(neutral)):
                store(grad, (piece, k, i), totals[i])


@compiled
def run_skewed(x: np.ndarray, cascade: np.ndarray, lanes: int) -> None:
    """Filter x in place, through `cascade` (groups, ROWS, lanes). Both are float32, and `lanes` is a constant.

    A step waits for the output of the one before, so the sums put just one multiplication between the two.
    """
    lane = load(cascade, (0, PLACE), lanes)
    delay = lanes - 1
    for k in range(len(cascade)):
        g, a, m = _coefficients(cascade[k], lanes)
        s1, s2 = load(cascade, (k, S1), lanes), load(cascade, (k, S2), lanes)
        direct = fill(g, 1.0) + m * a * g
        half_m = m * fill(g, 0.5)
        twice_a, twice_ag = a + a, (a + a) * g
        out = fill(g, 0.0)
        for t in range(len(x) + delay):
            drive = weave(fill(out, x[min(t, len(x) - 1)]), out)
            held = twice_a * s1 - twice_ag * s2
            twice_v = twice_ag * drive + held
            out = direct * drive + half_m * held
            if delay <= t < len(x):
                s1, s2 = twice_v - s1, s2 + g * twice_v
            else:
                busy = (fill(lane, t + 1) - lane) * (fill(lane, len(x) - t) + lane)
                s1, s2 = choose(busy, twice_v - s1, s1), choose(busy, s2 + g * twice_v, s2)
            x[max(t - delay, 0)] = last(out)
        store(cascade, (k, S1), s1)
        store(cascade, (k, S2), s2)


@inlined
def flush_tiny(cascade: np.ndarray) -> None:
    """Zero the states of a skewed cascade that are on their way to turning subnormal."""
    for k in range(len(cascade)):
        for lane in range(cascade.shape[2]):
            cascade[k, S1, lane] *= abs(cascade[k, S1, lane]) > SKEWED_TINY
            cascade[k, S2, lane] *= abs(cascade[k, S2, lane]) > SKEWED_TINY
