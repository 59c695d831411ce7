import numpy as np
from clarity.evaluator.haspi import eb

from tvf.hearing.ear import CHANNELS, LEVEL_DB, RATE, cochlea, group_delays, hair_cells


def test_ear():
    # The whole ear, with a steep loss, on speech that is loud enough to be compressed:
    from tvf.data.sample import sample_pair

    speech, loss = 300 * sample_pair()[1][40_000:60_000:2].astype(float), np.array([10, 20, 30, 50, 70, 80])
    level_db, motion, _, _, spectrum_db, _, _ = eb.ear_model(speech, RATE, speech, RATE, loss, 2, LEVEL_DB)
    response = cochlea(eb.input_align(speech, speech)[0], loss)
    nerve = hair_cells(response, np.zeros((2, CHANNELS), int), group_delays(response), 0 * response.motion)
    np.testing.assert_allclose(response.level_db, spectrum_db, atol=1e-3)
    np.testing.assert_allclose(nerve.level_db.T, level_db, atol=0.02)
    np.testing.assert_allclose(nerve.motion, motion, atol=0.02)
    assert level_db.max() > 60
