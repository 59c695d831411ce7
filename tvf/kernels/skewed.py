"""The cascade for one live stream: each vector lane is a section, one sample behind the lane before.

A live stream has no batch to fill the lanes with. So we use the systolic idea of chapter 6 again, with
samples in place of frames: lane $k$ is section $k$, working on sample $t - k$. Each step shifts the outputs
one lane up, to become the next inputs. The array fills and drains within each call, so it adds no delay.
"""

import numpy as np

from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import choose, fill, last, load, shift, store, weave

BIQUAD_LANES, SVF_LANES = 48, 16
GROUP = 16  # biquads that fit in the registers together; vector widths must be powers of two to be fast
POSITIONS = np.arange(float(BIQUAD_LANES))[None]
TINY = 1e-20  # a state this small is set to zero, long before it turns subnormal
B0, B1, B2, A1, A2 = BIQUAD_ROWS = range(5)
X1, X2, Y1, Y2 = BIQUAD_STATE_ROWS = range(4)


@inlined
def _run_group(x: np.ndarray, y: np.ndarray, coefficients: np.ndarray, state: np.ndarray, k: int) -> None:
    """Filter x into y, which may be x, through group k of the sections."""
    b0 = load(coefficients, (B0, k), GROUP)
    b1, b2 = load(coefficients, (B1, k), GROUP), load(coefficients, (B2, k), GROUP)
    a1, a2 = load(coefficients, (A1, k), GROUP), load(coefficients, (A2, k), GROUP)
    x1, x2 = load(state, (X1, k), GROUP), load(state, (X2, k), GROUP)
    y1, y2 = load(state, (Y1, k), GROUP), load(state, (Y2, k), GROUP)
    lane, delay = load(POSITIONS, (0,), GROUP), GROUP - 1
    for t in range(len(x) + delay):
        x0 = shift(fill(y1, x[min(t, len(x) - 1)]), y1)
        y0 = b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1 + b0 * x0
        if delay <= t < len(x):
            x1, x2, y1, y2 = x0, x1, y0, y1
        else:  # while the array fills or drains, idle lanes keep their state
            busy = (fill(lane, t + 1) - lane) * (fill(lane, len(x) - t) + lane)
            x1, x2 = choose(busy, x0, x1), choose(busy, x1, x2)
            y1, y2 = choose(busy, y0, y1), choose(busy, y1, y2)
        y[max(t - delay, 0)] = last(y1)
    for row, value in ((X1, x1), (X2, x2), (Y1, y1), (Y2, y2)):
        store(state, (row, k), choose(value * value - fill(value, TINY * TINY), value, fill(value, 0.0)))


@compiled
def run_biquads(x: np.ndarray, y: np.ndarray, coefficients: np.ndarray, state: np.ndarray) -> None:
    """Filter x into y. `coefficients` has the BIQUAD_ROWS and `state` the BIQUAD_STATE_ROWS, each of 48 lanes."""
    groups, states = coefficients.reshape(len(coefficients), -1, GROUP), state.reshape(len(state), -1, GROUP)
    for k in range(BIQUAD_LANES // GROUP):
        _run_group(y if k else x, y, groups, states, k)


# The state-variable sections of chapter 20 work the same way. They are accurate in single precision, so twice
# as many fit in a register. A step can start only when the one before has given its output, so the sums are
# arranged to put just one multiplication between the two, and the lanes are in the order that `weave` hands
# on fastest.
TUNING, SCALE, MIX, S1, S2 = SVF_ROWS = range(5)  # chapter 20's g, a and m, and the two states
SVF_POSITIONS = np.r_[0:SVF_LANES:2, 1:SVF_LANES:2].astype(np.float32)[None]  # the section in each lane
SVF_LANE_OF = np.argsort(SVF_POSITIONS[0])  # and the lane of each section


@compiled
def run_svfs(x: np.ndarray, cascade: np.ndarray) -> None:
    """Filter x in place. `cascade` is (groups, SVF_ROWS, SVF_LANES), and both are float32."""
    lane, delay = load(SVF_POSITIONS, (0,), SVF_LANES), SVF_LANES - 1
    for k in range(len(cascade)):
        group = cascade[k]
        g, a = load(group, (TUNING,), SVF_LANES), load(group, (SCALE,), SVF_LANES)
        m, s1, s2 = (
            load(group, (MIX,), SVF_LANES),
            load(group, (S1,), SVF_LANES),
            load(group, (S2,), SVF_LANES),
        )
        direct, half_m, out = fill(g, 1.0) + m * a * g, m * fill(g, 0.5), fill(g, 0.0)
        twice_a, twice_ag = a + a, (a + a) * g
        for t in range(len(x) + delay):
            drive, held = weave(fill(out, x[min(t, len(x) - 1)]), out), twice_a * s1 - twice_ag * s2
            twice_v, out = twice_ag * drive + held, direct * drive + half_m * held
            if delay <= t < len(x):
                s1, s2 = twice_v - s1, s2 + g * twice_v
            else:
                busy = (fill(lane, t + 1) - lane) * (fill(lane, len(x) - t) + lane)
                s1, s2 = choose(busy, twice_v - s1, s1), choose(busy, s2 + g * twice_v, s2)
            x[max(t - delay, 0)] = last(out)
        store(group, (S1,), s1)
        store(group, (S2,), s2)
