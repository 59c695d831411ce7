"""Both passes of the Direct Form I cascade, for frames of one sample.

When every sample has its own six coefficients, the time goes into moving them and not into arithmetic.
Sorting them into lanes would cost more than the lanes save. So these loops take one clip at a time, and read
each coefficient once in each pass, in the order in which it lies in memory. The processor overlaps the work
of neighbouring sections by itself.

Nothing is recomputed. The forward pass keeps every section's input and output on a *tape*, which is only a
third of the size of the coefficients.
"""

import numpy as np

from tvf.kernels.biquad import TINY
from tvf.kernels.compiling import compiled

# The tape is `(2 + samples, sections, 2)`. Its first two rows are the initial state, and its last two end up
# as the final state.
X, Y = range(2)


@compiled
def run(x: np.ndarray, sos: np.ndarray, tape: np.ndarray, y: np.ndarray) -> None:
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
def adjoint(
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
