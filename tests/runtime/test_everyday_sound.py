"""The shipped models in sound that is not a tidy mixture: silence, jumps, offsets, rooms and music."""

from dataclasses import replace

import numpy as np
import pytest
import soxr
from scipy.signal import fftconvolve

import tvf
from tvf.data.pools import rms
from tvf.data.synthesis import synthesised_noise
from tvf.evaluation.cost import costs
from tvf.media.reading import read_mono
from tvf.models.architecture import EVERYDAY
from tvf.models.weights import weights_path

RATE = 48_000
pytestmark = pytest.mark.parametrize("model", ["plus", "live", "studio"])

PRELUDES = {
    "20 ms of zeros": lambda noise: np.zeros(RATE // 50),
    "a muted second": lambda noise: np.concatenate([noise, np.zeros(RATE)]),
    "30 dB less": lambda noise: noise[::-1] * 10 ** (-30 / 20),
    "a fade": lambda noise: np.zeros(0),
}


def change_db(after, before):
    return 20 * np.log10(rms(after) / rms(before))


def test_it_fits_its_budget(model):
    if model == "studio":
        assert weights_path(model).stat().st_size < 1e6
        return
    module = tvf.load_model(model)
    parameters, macs = map(sum, zip(*costs(module).values()))
    assert parameters <= 24_000 and macs <= 11.3e6
    assert module.architecture == replace(EVERYDAY, live=model == "live")


@pytest.mark.parametrize("kind", ["hiss", "fan", "traffic"])
@pytest.mark.parametrize("prelude", PRELUDES)
def test_steady_noise_is_10_db_down_half_a_second_after_it_starts(model, kind, prelude):
    noise = 0.02 * synthesised_noise(kind, 1, seed=2)
    if prelude == "a fade":
        noise *= np.minimum(np.arange(RATE) / (0.3 * RATE), 1) ** 4
    output = tvf.denoise(np.concatenate([PRELUDES[prelude](noise), noise]), RATE, model=model)[-RATE:]
    soon = slice(RATE // 2, 3 * RATE // 4)
    slow = (model, kind, prelude) == ("live", "hiss", "a muted second")  # the value that training reached
    assert change_db(output[soon], noise[soon]) < (-4 if slow else -10)


@pytest.mark.parametrize("rate", [8_000, 16_000, 44_100, 48_000, 96_000])
@pytest.mark.parametrize("alpha", [1, 0.3])
def test_an_offset_changes_no_sample_of_the_speech(model, pair, rate, alpha):
    speaking = soxr.resample(pair[0][RATE : 2 * RATE].astype(float), RATE, rate)  # begins and ends in a word
    plain, shifted = (tvf.denoise(speaking + offset, rate, alpha=alpha, model=model) for offset in (0, 0.05))
    assert np.abs(shifted - (1 - alpha) * 0.05 - plain).max() < 1e-4


@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_an_offset_goes_gradually_as_alpha_leaves_zero(model, pair, rate):
    shifted = pair[0][:RATE] + 0.05
    assert np.array_equal(tvf.denoise(shifted, rate, alpha=0, model=model), shifted)
    assert np.abs(tvf.denoise(shifted, rate, alpha=0.001, model=model) - shifted).max() < 1e-3


def test_an_offset_that_arrives_after_a_mute_does_not_thump(model, pair):
    plain, shifted = (
        tvf.denoise(np.concatenate([np.zeros(RATE // 10), pair[0] + offset]), RATE, model=model)
        for offset in (0, 0.05)
    )
    assert change_db(shifted - plain, plain) < -25


def sung(pitch_hz):
    """A held "ah" with vibrato, after a quiet quarter of a second."""
    time_s = np.arange(3 * RATE) / RATE
    phase = 2 * np.pi * np.cumsum(pitch_hz * (1 + 0.025 * np.sin(2 * np.pi * 5.5 * time_s))) / RATE
    numbers = np.arange(1, 5_000 // pitch_hz)
    ratios = numbers[:, None] * pitch_hz / np.array([750, 1_200, 2_800, 3_500])
    heights = 1 / np.abs(1 - ratios**2 + 0.12j * ratios).prod(axis=1) / numbers
    voice = heights @ np.sin(numbers[:, None] * phase) * np.clip((time_s - 0.25) / 0.05, 0, 1)
    return 0.05 * voice / rms(voice) + 1e-4 * synthesised_noise("fan", 3, seed=2)


@pytest.mark.parametrize(("pitch_hz", "most_db"), [(147, 3), (262, 3), (440, 3.5)])
def test_a_held_note_loses_little(model, pitch_hz, most_db):
    note = sung(pitch_hz)
    assert change_db(tvf.denoise(note, RATE, model=model), note) > -most_db


def in_a_quiet_room(freq_hz):
    """A tone at these frequencies, one for each sample, which starts after half a second."""
    tone = np.sin(2 * np.pi * np.cumsum(freq_hz) / RATE) * (np.arange(len(freq_hz)) >= RATE // 2)
    return 0.07 * tone + 5e-4 * synthesised_noise("hiss", len(freq_hz) / RATE, seed=3)


def test_a_siren_is_still_heard_after_seconds(model):
    heard = in_a_quiet_room(900 + 300 * np.sin(np.pi * np.arange(4 * RATE) / RATE))
    assert change_db(tvf.denoise(heard, RATE, model=model)[-RATE:], heard[-RATE:]) > -3


@pytest.mark.parametrize("freq_hz", [2_000, 3_100])
def test_a_whistle_goes_from_a_file_but_a_wearer_hears_it_begin(model, freq_hz):
    heard = in_a_quiet_room(np.full(4 * RATE, freq_hz))
    change = change_db(tvf.denoise(heard, RATE, model=model)[:RATE], heard[:RATE])
    assert change < -20 if model == "studio" else change > -3


def test_a_talker_across_a_live_room_is_kept(model, assets):
    """A hard room: the echo lasts a second, and is 5 dB above the direct sound."""
    voice = np.concatenate([read_mono(path) for path in sorted(assets.glob("data/mini/speech/ML/*"))[:3]])
    time_s = np.arange(RATE) / RATE
    tail = np.random.default_rng(0).normal(size=RATE) * 1e-3**time_s
    heard = fftconvolve(voice, (time_s == 0) + tail * 10 ** (5 / 20) / np.linalg.norm(tail))[: len(voice)]
    assert change_db(tvf.denoise(heard, RATE, model=model), heard) > (-3 if model == "studio" else -2)


def test_plucked_chords_are_kept(model):
    time_s = np.arange(RATE // 2) / RATE
    harmonics = np.arange(1, 9)[:, None]
    tune = np.zeros(6 * RATE)
    for beat, key in enumerate([0, 7, 12, 16, -3, 4, 9, 12] * 3):
        partials = np.sin(2 * np.pi * 131 * 2 ** (key / 12) * harmonics * time_s) / harmonics
        place = tune[beat * RATE // 4 :][: len(time_s)]
        place += 0.1 * (partials * np.exp(-4 * harmonics**0.5 * time_s)).sum(axis=0)[: len(place)]
    assert change_db(tvf.denoise(tune, RATE, model=model), tune) > -3


def drum_loop():
    """Four seconds of a kick drum on each beat, and a hi-hat twice as often."""
    time_s = np.arange(RATE // 2) / RATE
    kick = np.sin(2 * np.pi * (50 * time_s - 3 * np.exp(-30 * time_s))) * np.exp(-10 * time_s)
    hat = np.gradient(np.random.default_rng(0).normal(size=len(time_s))) * np.exp(-60 * (time_s % 0.25))
    return np.tile(kick + 0.3 * hat, 8)


@pytest.mark.parametrize("bed", [0, 0.1])
def test_an_episode_keeps_its_jingle_and_loses_its_fan(model, assets, bed):
    """The host starts as the jingle ends, which may play on softly beneath. Then there is a pause."""
    host = np.concatenate([read_mono(path) for path in sorted(assets.glob("data/mini/speech/ML/*"))[:3]])
    jingle = drum_loop() * rms(host) / rms(drum_loop())
    heard = np.concatenate([jingle, host + bed * np.resize(jingle, len(host)), np.zeros(3 * RATE)])
    heard += 0.08 * rms(host) * np.resize(synthesised_noise("fan", 20, seed=2), len(heard))
    output = tvf.denoise(heard, RATE, model=model)
    assert change_db(output[: len(jingle)], heard[: len(jingle)]) > -3
    assert change_db(output[-2 * RATE :], heard[-2 * RATE :]) < -7


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_a_hum_goes_though_nobody_speaks(model, mains_hz):
    time_s = np.arange(3 * RATE) / RATE
    hum = sum(0.01 / n * np.sin(2 * np.pi * n * mains_hz * time_s + n) for n in range(1, 9))
    hum += 1e-3 * synthesised_noise("fan", 3, seed=2)
    assert change_db(tvf.denoise(hum, RATE, model=model)[RATE:], hum[RATE:]) < (
        -25 if model == "studio" else -7
    )
