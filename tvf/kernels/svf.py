"""The inner loops of the state-variable cascade and of its adjoint, on sixteen lanes at once.

Chapter 20 derives both passes. The two functions take the same arguments as those of the biquad kernel.
"""

import numpy as np

from tvf.kernels.blocks import Block, Form
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import choose, divide, fill, load, store

# Single precision will do here, so twice as many lanes fit in a vector.
LANES = 16
TINY = 1e-15  # a state this small is set to zero, before float32 turns subnormal
STATE_VARIABLE = Form(LANES, states=2, neutral=(0, 1, 0))


@compiled
def _coefficients(array: np.ndarray, k: int, piece: int) -> tuple:
    return (
        load(array, (piece, k, 0), LANES),
        load(array, (piece, k, 1), LANES),
        load(array, (piece, k, 2), LANES),
    )


@compiled
def run(block: Block, state: np.ndarray, taped: bool) -> None:
    """Filter `block.sound` in place, and advance `state`. If `taped`, keep each section's v and x - s2.

    The adjoint will need two signals of each section, so the backward pass keeps them on a *tape*.
    """
    sound, coefficients, busy, tape = block.sound, block.coefficients, block.busy, block.tape
    length = len(sound) // len(busy)
    for piece in range(len(busy)):
        active = load(busy, (piece,), LANES)
        for k in range(coefficients.shape[1]):
            g, a, m = _coefficients(coefficients, k, piece)
            s1, s2 = load(state, (k, 0), LANES), load(state, (k, 1), LANES)
            ag, two, twice_g = a * g, fill(g, 2.0), g + g
            for t in range(piece * length, (piece + 1) * length):
                x = load(sound, (t,), LANES)
                drive = x - s2
                v = ag * drive + a * s1
                s1, s2 = two * v - s1, s2 + twice_g * v
                store(sound, (t,), x + m * v)
                if taped:
                    store(tape, (2 * k, t), v)
                    store(tape, (2 * k + 1, t), drive)
            for i, s in enumerate((s1, s2)):
                flushed = choose(fill(s, TINY * TINY) - s * s, fill(s, 0.0), s)
                store(state, (k, i), choose(active, flushed, load(state, (k, i), LANES)))


@compiled
def adjoint(block: Block, flow: np.ndarray, carry: np.ndarray, grad: np.ndarray) -> None:
    """After a taped `run`, take the gradients `flow` and `carry` back through the block, and fill `grad`.

    `d1` and `d2` are the gradients of the state, which `carry` takes across a frame edge. The gradient for
    $a$ is $\\bar{v}\\, v / a$, and the division can wait until the sum is complete.
    """
    coefficients, busy, tape = block.coefficients, block.busy, block.tape
    length = len(flow) // len(busy)
    for piece in range(len(busy) - 1, -1, -1):
        active = load(busy, (piece,), LANES)
        for k in range(coefficients.shape[1] - 1, -1, -1):
            g, a, m = _coefficients(coefficients, k, piece)
            d1, d2 = load(carry, (k, 0), LANES), load(carry, (k, 1), LANES)
            ag, two, twice_g = a * g, fill(g, 2.0), g + g
            dg = da = dm = fill(g, 0.0)
            for t in range((piece + 1) * length - 1, piece * length - 1, -1):
                dy = load(flow, (t,), LANES)
                v, drive = load(tape, (2 * k, t), LANES), load(tape, (2 * k + 1, t), LANES)
                dv = m * dy + two * d1 + twice_g * d2
                dg += a * drive * dv + two * v * d2
                da += dv * v
                dm += dy * v
                d1, d2 = a * dv - d1, d2 - ag * dv
                store(flow, (t,), dy + ag * dv)
            for i, value in enumerate((d1, d2)):
                store(carry, (k, i), choose(active, value, load(carry, (k, i), LANES)))
            for i, value in enumerate((dg, divide(da, a), dm)):
                store(grad, (piece, k, i), value)
