"""Holding a frame's curve above a floor, at every frequency.

Some noise left in sounds more natural than none, and tells a listener where they are. The usual way to leave
it is to mix in a fixed share of the input. That does not bound the cut of a filter, whose output may be out
of phase with the input and cancel it. So each family looks at the curve that it is about to apply, and backs
off as far as it must.
"""

import math
from numbers import Real

import numpy as np

from tvf.errors import TvfError
from tvf.filters.bands import SAMPLE_RATE
from tvf.kernels.compiling import compiled
from tvf.kernels.skewed import A1, A2, B0, B1, B2


def checked_limit(limit_db: float | None) -> float | None:
    """The limit as a float, or None when there is none. Engines compile nothing for a limit until they get one."""
    if limit_db is None:
        return None
    if isinstance(limit_db, bool) or not isinstance(limit_db, Real) or not float(limit_db) >= 0:
        raise TvfError(f"the limit must be a number of dB from 0 up, such as 12, got {limit_db!r}")
    return float(limit_db) if float(limit_db) < math.inf else None


def removable(limit_db: float | None) -> float:
    """The share of a sound's amplitude that may be taken away."""
    return 1.0 if limit_db is None else 1 - 10 ** (-limit_db / 20)


# The plus family first keeps each band's wish within the limit. Its curve still ripples about those wishes,
# so all the gains in dB are then scaled until the deepest dip fits. The curve is nearly linear in them, and
# two rounds are enough.
POINTS = 8  # at which the curve is read, from one section's centre to the next
ROUNDS = 2


@compiled
def hold_sections(gains_db: np.ndarray, tuning: np.ndarray, q: np.ndarray, limit_db: float) -> float:
    """The scale, 1 at most, that keeps peaking sections and a last, broadband gain from cutting past the limit."""
    scale = 1.0
    for _ in range(ROUNDS):
        points, curve = np.zeros(POINTS * (len(q) + 1)), np.zeros(POINTS * (len(q) + 1))
        for i in range(len(points)):  # from 0 Hz to one step past the last section
            k = min(i // POINTS, len(q) - 1)
            below = tuning[k - 1] if k else 0.0
            points[i], curve[i] = below + (tuning[k] - below) * ((i + 1) / POINTS - k), 1
        for k in range(len(q)):
            peak = math.exp(scale * gains_db[k] * (math.log(10) / 20))
            for i in range(len(points)):
                detuning = q[k] * (points[i] * points[i] - tuning[k] * tuning[k])
                width = points[i] * tuning[k] * points[i] * tuning[k]
                curve[i] *= (detuning * detuning + width * peak) / (detuning * detuning + width / peak)
        least = 1.0
        for value in curve:
            least = min(least, value)
        depth_db = -10 * math.log10(least) - scale * gains_db[-1]
        scale = min(1.0, scale * limit_db / depth_db) if depth_db > 0 else scale
    return scale


# The paper's model blends its output with its input, so with a share $w$ of the cascade $H$ it applies $1 +
# w(H - 1)$. As $w$ grows, that point moves along a line from 1 to $H$. We stop where it first meets the
# circle whose radius is the floor, which is the smaller root of a quadratic.
ANGLES = 2 * np.pi * np.concatenate([[0], np.geomspace(10, SAMPLE_RATE / 2, 191)]) / SAMPLE_RATE
COSINES, SINES = np.cos(ANGLES), np.sin(ANGLES)


@compiled
def hold_blend(coefficients: np.ndarray, sections: int, limit_db: float) -> float:
    """The largest share of a cascade of biquads such that no blend up to it cuts past the limit."""
    change_re, im = np.zeros(len(ANGLES)), np.zeros(len(ANGLES))  # of H - 1
    for k in range(sections):
        b0, b1, b2 = coefficients[B0, k], coefficients[B1, k], coefficients[B2, k]
        a1, a2 = coefficients[A1, k], coefficients[A2, k]
        for i in range(len(ANGLES)):
            top_re, top_im = b1 + (b0 + b2) * COSINES[i], (b0 - b2) * SINES[i]
            low_re, low_im = a1 + (1 + a2) * COSINES[i], (1 - a2) * SINES[i]
            size = 1 / (low_re * low_re + low_im * low_im)
            x, y = (top_re * low_re + top_im * low_im) * size, (top_im * low_re - top_re * low_im) * size
            change_re[i], im[i] = (change_re[i] + 1) * x - im[i] * y - 1, (change_re[i] + 1) * y + im[i] * x
    share, room = 1.0, 1 - math.exp(-limit_db * (math.log(10) / 10))
    for i in range(len(ANGLES)):
        reach = change_re[i] * change_re[i] * (1 - room) - im[i] * im[i] * room
        if change_re[i] < 0 and reach >= 0:
            share = min(share, room / (math.sqrt(reach) - change_re[i]))
    return share if room else 0.0
