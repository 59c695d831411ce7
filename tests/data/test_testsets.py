"""The test sets, and how files pair up."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from tvf.data.folders import Pair, pair_names, pair_speakers, partners
from tvf.data.pools import rms
from tvf.data.testsets import (
    READINGS,
    Mixture,
    Typing,
    active_rms,
    load_tests,
    mixtures,
    remixed,
    snr_of,
    subset,
    typing_items,
)


def snr_db(clean, noisy):
    return 20 * np.log10(rms(clean) / rms(noisy - clean))


@pytest.fixture
def keyboards(tmp_path):
    for number, name in enumerate(("soft_1", "loud_1")):
        soundfile.write(tmp_path / f"{name}.wav", np.random.default_rng(number).normal(0, 0.1, 200), 48_000)
    return tmp_path


def test_the_hard_tests_rescale_each_files_own_noise():
    tests = load_tests("sample")
    clean, noisy = tests["standard"][0].read()
    for ratio in (-5, 0, 5):
        hard = tests[f"hard_{ratio}"][0].read()[1]
        assert snr_db(clean, hard) == pytest.approx(ratio, abs=1e-3)
        assert np.corrcoef(hard - clean, noisy - clean)[0, 1] > 0.9999


def test_a_larger_subset_keeps_a_smaller_one():
    items = load_tests("sample")["standard"]
    assert set(subset(items, 2, seed=0)) < set(subset(items, 4, seed=0))


def test_the_active_level_leaves_out_the_pauses():
    burst = np.random.default_rng(0).normal(0, 0.1, 10 * 48_000)
    assert active_rms(np.pad(burst, (0, 30 * 48_000))) == pytest.approx(0.1, rel=0.03)


def test_each_reading_remixes_in_its_own_way():
    pairs = load_tests("sample")["standard"]
    heard = {name: remixed(pairs, -5, name)[0].read() for name in READINGS}
    ratios_db = {name: snr_db(*pair) for name, pair in heard.items()}
    assert ratios_db.pop("active") < -5.1 and np.allclose(list(ratios_db.values()), -5, atol=1e-3)
    assert np.isclose(np.abs(heard["peak"][1]).max(), 1)
    assert not np.allclose(heard["borrowed"][1], heard["own"][1], atol=0.01)


def test_mixtures_are_seeded_and_named_for_their_ratio():
    items = mixtures(["sample"], ["sample"], 6)
    assert items == mixtures(["sample"], ["sample"], 6) != mixtures(["sample"], ["sample"], 6, seed=1)
    assert [snr_of(item.name) for item in items] == [-5, 0, 5, 10, 15, -5]
    assert [snr_db(*item.read()) for item in items] == pytest.approx([-5, 0, 5, 10, 15, -5], abs=0.01)


def test_typing_is_silent_between_the_strokes(keyboards):
    items = typing_items(["sample"], [str(keyboards)], 2)
    for item, ratio in zip(items, (5, 15), strict=True):
        clean, noisy = item.read()
        assert snr_db(clean, noisy) == pytest.approx(ratio, abs=0.01) and 0.9 < np.mean(noisy == clean) < 1
    assert items[0].key() != items[1].key()


def test_at_16_khz_a_mixture_is_the_same_sound_with_the_speechs_own_samples(keyboards, pair):
    speech, noise, stroke = keyboards / "speech.flac", keyboards / "noise.flac", keyboards / "soft_1.wav"
    soundfile.write(speech, pair[1][::3], 16_000)
    soundfile.write(noise, np.tile(pair[0] - pair[1], 2), 48_000)
    for item in (Mixture("a", speech, noise, 0.0, 0.37), Typing("a", speech, stroke, 5.0, keys=(stroke,))):
        assert item.is_16k and snr_db(item.read()[1], soxr.resample(item.noisy_16k(), 16_000, 48_000)) > 20
    own = soundfile.read(speech)[0]
    untouched = Mixture("a", speech, noise, 200.0).noisy_16k()
    np.testing.assert_allclose(untouched / rms(untouched), own / rms(own), atol=1e-4)


def test_a_name_pairs_with_the_one_that_it_extends():
    outputs = ["a_enhanced", "a_1_enhanced", "out-b", "c_2", "cc", "a_c", "x/a_enhanced"]
    found = partners(["a", "a_1", "b_clean", "c"], outputs)
    assert found == {"a_enhanced": "a", "a_1_enhanced": "a_1", "out-b": "b_clean"}


def test_subfolders_name_the_pairs_and_the_speakers_when_file_names_repeat():
    shared = [Pair(Path(f"clean/{who}/0.wav"), Path(f"noisy/{who}/0.wav")) for who in ("ann", "bo")]
    assert list(pair_speakers(shared).values()) == ["ann", "bo"] and pair_names(shared) == ["ann/0", "bo/0"]
