from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from tvf.data import augment, events
from tvf.data.corpora import load_corpus
from tvf.data.events import EventMixer, RoomMixer
from tvf.data.mixing import SNRS_DB, Mixer
from tvf.data.pools import rms
from tvf.filters.bands import SAMPLE_RATE


@pytest.fixture(scope="module")
def pools(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TVF_DATA", str(tmp_path_factory.mktemp("decoded")))
        return load_corpus(["sample"], ["sample"]).train


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def ratio_db(wanted, unwanted):
    return 20 * np.log10(rms(wanted) / rms(unwanted))


def test_mixtures_are_seeded_and_use_the_seven_snrs(pools):
    mixer = Mixer(pools, augment=False)
    noisy, clean = mixer.batch(range(70))
    np.testing.assert_array_equal(mixer.example(33)[0], noisy[33])
    assert not np.array_equal(replace(mixer, seed=1).example(33)[0], noisy[33])
    snrs = np.reshape([20 * np.log10(rms(s) / rms(x - s)) for x, s in zip(noisy, clean)], (10, 7))
    np.testing.assert_allclose(snrs.mean(axis=0), SNRS_DB, atol=1.5)


def test_a_shelf_has_its_gain_at_0_hz_and_none_at_the_top(rng):
    b0, b1, a1 = augment._tilt(rng, 80, 600, gain_db=20)
    assert (b0 + b1) / (1 + a1) == pytest.approx(10)
    assert (b0 - b1) / (1 - a1) == pytest.approx(1)


def test_coloured_noise_is_dark_and_a_limited_band_is_empty_at_the_top(rng):
    spectrum = np.abs(fft.rfft(augment.coloured(rng, SAMPLE_RATE)))
    assert spectrum[20:100].mean() > spectrum[10_000:].mean()
    assert np.abs(fft.rfft(augment.band_limited(rng.normal(size=SAMPLE_RATE), rng))[22_000:]).max() < 1e-6


def test_sources_fill_the_example_and_keep_their_level(pools, rng):
    assert len(augment.looped(pools.noise, rng, 10**6)) == 10**6
    assert augment.babble(pools.speech, rng, 9_999).any()
    noise = augment.layered_noise(pools, rng, 5_000, augment=True, synthetic=True)
    assert rms(noise) == pytest.approx(1, rel=1e-3)
    assert rms(augment.resonant(noise, rng, 12)) == pytest.approx(1, rel=1e-3)


def test_options_that_are_off_change_no_example(pools):
    assert np.array_equal(EventMixer(pools, 0.5).batch(range(8)), Mixer(pools, 0.5).batch(range(8)))


def test_rooms_keep_the_ratio(pools):
    noisy, clean = RoomMixer(pools, 1, snrs_db=(10,), rooms=True).batch(range(16))
    assert 5 < ratio_db(clean.ravel(), (noisy - clean).ravel()) < 12


def test_a_room_tone_fills_the_pauses(pools):
    def silent_starts(mixer):
        return (np.abs(mixer.batch(range(32))[1][:, :256]).max(axis=1) < 1e-6).sum()

    assert silent_starts(RoomMixer(pools, 1, room_tone=True)) < silent_starts(Mixer(pools, 1)) / 2


def test_only_a_jump_starts_from_silence(pools):
    mixer = EventMixer(pools, 0.5, rooms=True)
    assert mixer.batch(range(12))[0][:, 0].all()
    assert not replace(mixer, jump_share=1).batch(range(12))[0][:, 0].all()


def test_clicks_and_impacts_are_far_peakier_than_steady_noise(pools, rng):
    typing = events.clicks(rng, SAMPLE_RATE)
    assert np.abs(typing).max() > 8 and np.median(np.abs(typing)) < 0.2
    strokes = events.Strokes([rng.standard_normal(400, np.float32)], key="")
    made = np.stack([events.impacts(strokes, pools.noise, rng, SAMPLE_RATE) for _ in range(20)])
    np.testing.assert_allclose(np.square(made).mean(axis=1), 1, atol=1e-3)
    assert np.median(np.abs(made).max(axis=1)) > 12


def test_sounds_are_scattered_at_their_rate(rng):
    hits = events.scattered([np.ones(1)], rng, 100 * SAMPLE_RATE, per_second=6)
    assert 520 < np.count_nonzero(hits) < 680
    assert hits[hits > 0].min() >= 0.25


def test_a_steady_tone_has_its_power_in_a_few_bins(rng):
    for _ in range(8):
        power = np.abs(fft.rfft(events.steady_tone(rng, SAMPLE_RATE) * np.hanning(SAMPLE_RATE))) ** 2
        assert np.sort(power)[-60:].sum() > 0.99 * power.sum()


def test_the_target_in_a_room_has_the_early_echo_and_a_short_tail(rng):
    click = np.eye(1, SAMPLE_RATE, dtype=np.float32)[0]
    heard, kept = np.stack([events.in_a_room(click, rng) for _ in range(40)], axis=1)
    early, late = slice(SAMPLE_RATE // 20), slice(SAMPLE_RATE // 3, None)
    np.testing.assert_allclose(np.square(heard).sum(axis=1), 1, rtol=1e-3)
    np.testing.assert_allclose(kept[:, early], heard[:, early], atol=1e-5)
    assert np.square(kept[:, late]).sum(axis=1).max() < 1e-5 < np.square(heard[:, late]).sum(axis=1).max()
    direct_db = 10 * np.log10(heard[:, 0] ** 2 / np.square(heard[:, 1:]).sum(axis=1))
    assert -8.01 < direct_db.min() < -5 and 10 < direct_db.max() < 15.01


def test_music_takes_the_place_of_the_voice_with_little_noise(pools):
    spoken = EventMixer(pools, 0.5, snrs_db=(-5,))
    noisy, clean = replace(spoken, tunes=pools.noise, music_share=1).batch(range(8))
    assert all(ratio_db(music, x - music) > 19.9 for x, music in zip(noisy, clean))
    assert not np.allclose(clean, spoken.batch(range(8))[1], atol=0.01)


def test_a_voice_takes_over_from_an_intro_or_from_noise_in_its_place(pools, rng):
    music, voice = np.sin(2 * np.pi * np.outer([6_000, 12_000], np.arange(4 * SAMPLE_RATE)) / SAMPLE_RATE)
    mixer = EventMixer(pools, 4)
    kept, noise = np.stack([mixer.intro(music, voice, rng) for _ in range(40)], axis=1)
    first, last = slice(4_800), slice(-4_800, None)
    tune, speech = ([kept[:, end] @ sound[end] / 2_400 for end in (first, last)] for sound in (music, voice))
    opens = speech[1] > 0.99
    assert 20 < opens.sum() < 40 and np.array_equal(speech[0] > 0.99, ~opens)
    alone, under = np.where(opens, tune, tune[::-1])
    played = alone > 0.39
    assert 15 < played.sum() < 35 and np.abs(alone[~played]).max() < 1e-3
    assert 0.01 < (under[played] / alone[played]).max() < 0.26
    assert noise[played].std(axis=1).max() < 0.18 < np.median(noise[~played].std(axis=1))


def test_noise_alone_is_turned_down_or_taken_away(pools):
    noisy, clean = EventMixer(pools, 0.5, pause_share=1).batch(range(4))
    assert np.allclose(clean, noisy * 10 ** (-30 / 20)) and noisy.any(axis=1).all()
    noisy, clean = EventMixer(pools, 0.5, idle_share=1).batch(range(4))
    assert not clean.any() and [*map(rms, noisy)] == pytest.approx([0.05] * 4, rel=0.01)
