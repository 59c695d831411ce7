import numpy as np

from tvf.filters.graphic import centres_and_q, steering_matrix
from tvf.runtime.plus import END, GAIN_ROWS, OFFSET, WANTED, _aim, remove_offsets


def test_plus():
    from tvf.models.offset import running_offset

    x = np.random.default_rng(0).normal(0.05, 0.1, 40_000)
    x[20_000:21_000] = 0
    assert np.allclose(remove_offsets(x[None], np.zeros(1, OFFSET), True), x - running_offset(x))

    gains_db = np.zeros((len(GAIN_ROWS), 3))
    gains_db[WANTED] = -10
    _aim(gains_db, steering_matrix(*centres_and_q(2)), 6.0)
    assert np.allclose(gains_db[END], [0, 0, -6])  # a flat cut is the broadband gain's work
