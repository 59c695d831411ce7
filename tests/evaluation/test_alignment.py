"""Finding a delay, and reading any stretch of a sound."""

import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import correlate, lfilter
from support import ONE_EAR

import tvf
from tvf.data.sample import sample_pair
from tvf.evaluation.alignment import UNSURE, Sound, find_delay, line_up
from tvf.media.reading import read_mono


@pytest.mark.parametrize("number", range(6))
def test_a_denoiser_that_filters_has_neither_delay_nor_drift(number):
    noisy, clean = sample_pair(number)
    outputs = [tvf.denoise(noisy, 48_000, model=model) for model in ONE_EAR]
    for output in [*outputs, lfilter([0.02], [1, -0.98], noisy)]:
        assert line_up(Sound(clean), Sound(output)).facts == {"delay_ms": 0}


def test_a_delay_is_found_behind_a_filter_that_moves_the_correlations_peak(pair):
    noisy, clean = pair
    dull = lfilter([0.02], [1, -0.98], noisy)
    assert correlate(dull, clean).argmax() > len(clean) + 5
    assert abs(find_delay(clean, np.pad(dull, (480, 0))) - 480) <= UNSURE


def test_a_delay_is_found_through_a_telephone_band_and_a_change_of_sign(pair):
    noisy, clean = pair
    narrow = soxr.resample(soxr.resample(noisy, 48_000, 8_000), 8_000, 48_000)
    assert find_delay(clean, -np.pad(narrow, (777, 0))) == 777


def test_stretches_are_the_samples_of_the_whole_with_zeros_outside(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.random.default_rng(0).normal(size=66_150) / 9, 44_100)
    whole, sound = read_mono(path), Sound(path)
    early, late = sound.stretches([range(-15, 29_995), range(49_995, 72_005)], delay=5)
    np.testing.assert_array_equal(early[:, 0], np.pad(whole[:30_000], (10, 0)))
    np.testing.assert_array_equal(late[:, 0], np.pad(whole[50_000:], (0, 10)))
    assert sound.length == 72_000
    np.testing.assert_allclose(
        sound.energies, [np.sum(part**2) for part in np.split(whole, [48_000])], rtol=1e-5
    )
