"""The graphic equalisers at the sound's own rate."""

from dataclasses import replace

import numpy as np
import pytest
import soxr

import tvf
from tvf.data.pools import rms
from tvf.evaluation.metrics import si_sdr
from tvf.filters.graphic import bell_db
from tvf.models.weights import read_weights
from tvf.runtime.buffering import Line
from tvf.runtime.engine import load_engine

RATES = [8000, 16_000, 22_050, 44_100, 96_000, 192_000]


@pytest.mark.parametrize("name", ["plus", "live", "studio"])
@pytest.mark.parametrize("rate", RATES)
def test_speech_gains_as_much_as_it_does_at_48_khz(pair, name, rate):
    noisy, clean = (soxr.resample(x.astype(float), 48_000, rate) for x in pair)
    inside = tvf.denoise(soxr.resample(noisy, rate, 48_000), 48_000, model=name)
    resampled = np.resize(soxr.resample(inside, 48_000, rate), len(clean))
    own = tvf.denoise(noisy, rate, model=name)
    assert si_sdr(clean, own) > max(si_sdr(clean, resampled) - 0.5, si_sdr(clean, noisy) + 1)


def band_levels(name, rate):
    """The log energy of each band, for a steady chord."""
    tones_hz = np.r_[117, 211, np.arange(400, 7000, 110)]
    x = np.cos(2 * np.pi * np.outer(np.arange(rate // 4) / rate, tones_hz)).sum(axis=1) / 100
    line = Line(load_engine(name, rate), 1, True, None)
    line.process(x[None], 1.0)
    trackers = line.states[0].trackers
    return (trackers if name == "studio" else trackers[0]).recent[8:16].mean(axis=0)


@pytest.mark.parametrize(
    ("name", "bands", "tolerance"), [("plus", slice(24, 38), 0.5), ("studio", np.r_[4:7, 8:11], 0.2)]
)
@pytest.mark.parametrize("rate", [16_000, 44_100, 96_000])
def test_the_bands_hold_the_energy_that_they_do_at_48_khz(name, bands, tolerance, rate):
    own, usual = band_levels(name, rate), band_levels(name, 48_000)
    np.testing.assert_allclose(own[bands], usual[bands], atol=tolerance)


@pytest.mark.parametrize("name", ["plus", "studio"])
@pytest.mark.parametrize("rate", RATES)
def test_the_sections_draw_the_curve_that_they_do_at_48_khz(name, rate):
    def curve_db(engine):
        wanted_db = -12 + 10 * np.cos(np.linspace(0, 9, engine.architecture.sections))
        gains_db = engine.steering @ wanted_db
        at_hz = np.geomspace(30, min(0.3 * rate, 9000), 200)
        return (
            bell_db(gains_db[:-1], engine.knobs[1, :-1], engine.q, at_hz, engine.rate).sum(0) + gains_db[-1]
        )

    np.testing.assert_allclose(curve_db(load_engine(name, rate)), curve_db(load_engine(name)), atol=1.5)


@pytest.mark.parametrize("name", ["plus", "studio"])
def test_ultrasound_is_kept_with_the_speech_and_lowered_with_the_noise(pair, name):
    clean = soxr.resample(pair[1].astype(float), 48_000, 96_000)
    hiss = np.random.default_rng(0).normal(0, 0.002, len(clean))
    tone = 1e-3 * np.sin(2 * np.pi * 35_000 * np.arange(len(clean)) / 96_000)
    with_speech, with_noise = (
        tvf.denoise(np.column_stack([x, tone]), 96_000, model=name)[48_000:, 1] for x in (clean, hiss)
    )
    assert rms(with_noise) < 0.3 * rms(tone) < rms(with_speech)


@pytest.mark.parametrize("rate", [8000, 96_000])
def test_a_fit_spares_the_same_frequencies_at_any_rate(tmp_path, rate):
    weights = read_weights("plus")
    fitted = replace(weights.architecture, strengths=(0.0,) * 8 + (1.0,) * 8)  # from 1.5 kHz up
    replace(weights, architecture=fitted).save(path := tmp_path / "fit.safetensors")
    hiss = np.random.default_rng(0).normal(0, 0.02, 2 * rate)
    after, before = (np.abs(np.fft.rfft(x[rate:])) for x in (tvf.denoise(hiss, rate, model=path), hiss))
    low, high = (
        20 * np.log10(rms(after[hz]) / rms(before[hz])) for hz in (slice(200, 800), slice(2000, 3400))
    )
    assert low > -2 and high < -10
