"""The parts of the engines. `test_implementations.py` holds whole engines equal to PyTorch."""

import shutil

import numpy as np
import pytest

import tvf
from tvf.filters.graphic import bell_db, centres_and_q
from tvf.models.architecture import Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.weights import read_weights, weights_path
from tvf.runtime.controller import fft_tables, power_spectrum, sigmoid
from tvf.runtime.engine import load_engine
from tvf.runtime.paper import hold_blend
from tvf.runtime.plus import hold_sections


def test_the_sigmoid_is_right_to_single_precision():
    x = np.linspace(-40, 40, 801, dtype=np.float32)
    np.testing.assert_allclose([sigmoid(value) for value in x], 1 / (1 + np.exp(-x)), rtol=0, atol=2e-7)


@pytest.mark.parametrize("size", [512, 1024, 2048])
def test_the_spectrum_is_numpys_whatever_silent_or_inverted_channels_there_are(size):
    x = np.random.default_rng(0).normal(size=size + 5)
    expected = np.abs(np.fft.rfft(x[3:-2] * np.hanning(size))) ** 2
    for channels in ([x], [x, -x], [0 * x, x, 0 * x]):
        power = power_spectrum(np.array(channels), 3, fft_tables(np.hanning(size)))
        np.testing.assert_allclose(power, expected, rtol=1e-5, atol=1e-3)


def test_a_held_curve_just_reaches_the_limit():
    freq_hz, q = centres_and_q(8)
    gains_db = np.array([0, -9, -9, 3, 0, -6, 0, 0, -4.0])
    gains_db *= hold_sections(gains_db, np.tan(np.pi * freq_hz / 48_000), q, 10.0)
    curve_db = bell_db(gains_db[:-1], freq_hz, q, np.geomspace(10, 23_000, 999)).sum(0) + gains_db[-1]
    assert curve_db.min() == pytest.approx(-10, abs=0.05)


def test_a_blend_stops_before_it_cancels():
    halving, inverting = (np.array([[gain, 0, 0, 0, 0.0]]).T for gain in (0.5, -1))
    assert hold_blend(halving, 1, 7.0) == 1
    assert 1 - 2 * hold_blend(inverting, 1, 20.0) == pytest.approx(0.1)


def test_weights_are_read_again_only_once_they_have_changed(tmp_path):
    path = shutil.copy(weights_path("plus"), tmp_path / "mine.safetensors")
    assert load_engine(path) is load_engine(path)
    read_weights("live").save(path)
    assert load_engine(path).architecture.live


def test_a_shape_with_no_compiled_code_denoises_through_pytorch_and_no_more(noisy, tmp_path):
    import torch

    network = build_model(Architecture("paper", paper_sections=6))
    weights_of(network, {}).save(path := tmp_path / "variant.safetensors")
    x = noisy[30_000:33_000]
    expected = (x + network(torch.tensor(x)[None])[0].detach().numpy()) / 2
    np.testing.assert_allclose(tvf.denoise(x, 48_000, model=path, alpha=0.5), expected, atol=1e-6)
    stereo = np.column_stack([x, x])
    unlinked = tvf.denoise(stereo, 48_000, model=path, alpha=0.5, link=False)
    np.testing.assert_allclose(unlinked[:, 1], expected, atol=1e-6)
    with pytest.raises(tvf.TvfError, match=r"only in PyTorch.*link=False"):
        tvf.denoise(stereo, 48_000, model=path)
    with pytest.raises(tvf.TvfError, match="only in PyTorch"):
        tvf.Stream(model=path)
