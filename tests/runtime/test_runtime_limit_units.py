import math

import numpy as np

from tvf.filters.bands import SAMPLE_RATE
from tvf.runtime.engine import checked_limit, hold_blend, hold_sections, removable


def test_limit():
    assert removable(checked_limit(20)) == 0.9 and removable(checked_limit(math.inf)) == 1

    from tvf.filters.graphic import bell_db, centres_and_q

    freq_hz, q = centres_and_q(8)
    gains_db = np.array([0, -9, -9, 3, 0, -6, 0, 0, -4.0])
    scale = hold_sections(gains_db, np.tan(np.pi * freq_hz / SAMPLE_RATE), q, 10.0)
    curve_db = (
        bell_db(scale * gains_db[:-1], freq_hz, q, np.geomspace(10, 23_000, 999)).sum(0)
        + scale * gains_db[-1]
    )
    assert abs(curve_db.min() + 10) < 0.05

    halving, inverting = (np.array([[gain, 0, 0, 0, 0.0]]).T for gain in (0.5, -1))
    assert hold_blend(halving, 1, 7.0) == 1 and np.isclose(
        hold_blend(inverting, 1, 20.0), 0.45
    )  # 1 - 2 * 0.45 = 0.1
