"""Each fast stage of HASPI and HASQI against pyclarity's own."""

import numpy as np
import pytest
from clarity.evaluator.haspi import eb, ebm

from tvf.hearing.audiograms import STANDARD
from tvf.hearing.comparison import LANES, MAX_LAG, Target, _Noise, delays
from tvf.hearing.ear import CHANNELS, LEVEL_DB, RATE, cochlea, group_delays, hair_cells
from tvf.hearing.indices import SUB_RATE, correlations, modulation_bands, powers, smoothed, subsampled
from tvf.hearing.protocols import hearing_scores


def test_the_whole_ear_with_a_steep_loss_on_speech_that_is_loud_enough_to_be_compressed(pair):
    speech = 300 * pair[1][40_000:60_000:2].astype(float)
    loss = np.array([10, 20, 30, 50, 70, 80])
    level_db, motion, _, _, spectrum_db, _, _ = eb.ear_model(speech, RATE, speech, RATE, loss, 2, LEVEL_DB)
    response = cochlea(eb.input_align(speech, speech)[0], loss)
    nerve = hair_cells(response, np.zeros((2, CHANNELS), int), group_delays(response), 0 * response.motion)
    np.testing.assert_allclose(response.level_db, spectrum_db, atol=1e-3)
    np.testing.assert_allclose(nerve.level_db.T, level_db, atol=0.02)
    np.testing.assert_allclose(nerve.motion, motion, atol=0.02)
    assert level_db.max() > 60


def test_each_channel_is_aligned_up_to_the_longest_lag():
    x, y = np.random.default_rng(0).normal(size=(2, 2 * LANES, 30_000)).astype(np.float32)
    y[:3] = [np.roll(row, lag) for row, lag in zip(x, (37, -MAX_LAG, MAX_LAG - 1))]
    middle = slice(MAX_LAG, -MAX_LAG)
    for wanted, heard, lag in zip(x, y, delays([Target(x)], y)[0]):
        assert np.array_equal(eb.envelope_align(wanted, heard)[middle], np.roll(heard, -lag)[middle])


def test_the_noise_is_one_sequence_however_it_is_asked_for():
    noise = _Noise()
    expected = np.random.RandomState(0).standard_normal(2**20 + 9).astype(np.float32)
    for count in (9, len(expected), 5):
        assert np.array_equal(noise.first(count), expected[:count])


def test_the_envelopes_are_filtered_alike():
    x, y = np.random.default_rng(0).normal(size=(2, 3_000, CHANNELS)).astype(np.float32)
    assert np.allclose(subsampled(x), ebm.env_filter(x, y, 320, SUB_RATE, RATE)[0], atol=1e-6)
    assert np.allclose(smoothed(x).T, eb.env_smooth(x.T, 16, RATE), atol=1e-6)
    bands = ebm.fir_modulation_filter(x[:, :2], y[:, :2], SUB_RATE)[0]
    assert np.allclose(modulation_bands(x[:, :2]), bands, atol=1e-6)


def test_the_fine_structure_is_compared_alike():
    x, y = np.random.default_rng(0).normal(size=(2, 2, 3_000)).astype(np.float32)
    correlation, power, _ = eb.bm_covary(x, y, 16, RATE)
    assert np.allclose(powers(x), power, atol=1e-5)
    assert np.allclose(correlations(x, y, power > 0), correlation, atol=1e-5)


def test_clean_speech_scores_1_unless_the_default_protocol_is_named(pair):
    clean = pair[1][30_000:60_000]
    assert hearing_scores(clean, [clean], STANDARD["moderate"])[0]["hasqi"] == pytest.approx(1, abs=0.01)
    assert hearing_scores(clean, [clean], STANDARD["moderate"], "default")[0]["hasqi"] < 0.8
