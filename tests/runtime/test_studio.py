"""The model that looks ahead: no phase shift, pieces with no seams, and no live use."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

import tvf
from tvf.data.pools import rms
from tvf.data.sample import sample_pair
from tvf.filters.bands import FRAME
from tvf.media.reading import read_mono
from tvf.models.architecture import Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.weights import read_weights
from tvf.runtime import buffering, denoise, explain, studio
from tvf.runtime.action import action_of
from tvf.runtime.denoise import denoise_blocks

RATE = 48_000


def saved(path, **changes):
    """The shipped weights, with other lengths of piece and overlap."""
    weights = read_weights("studio")
    replace(weights, architecture=replace(weights.architecture, **changes)).save(path)
    return path


@pytest.fixture
def short_pieces(tmp_path):
    return saved(tmp_path / "short.safetensors", piece=64, overlap=48)


def worst_second_db(y, whole):
    error, power = (
        np.square(x[: len(x) // RATE * RATE]).reshape(-1, RATE).sum(1) for x in (y - whole, whole)
    )
    return 10 * np.log10(np.max(error / power))


@pytest.mark.parametrize("length", [1, 700, 40_000])
def test_the_engine_equals_the_network(noisy, tmp_path, length):
    odd = Architecture("studio", width=70, sections=21, group=3, window=512, bands=30, local_width=6)
    weights_of(build_model(odd), {}).save(tmp_path / "odd")
    x = noisy[30_000:][:length] + np.float32(0.02)
    for model in ("studio", tmp_path / "odd"):
        expected = tvf.load_model(model)(torch.tensor(x)[None])[0].detach().numpy()
        np.testing.assert_allclose(tvf.denoise(x, RATE, model=model), expected, atol=1e-5)
        assert np.abs(expected - x).max() > 1e-3


def still(path, **changes):
    """Weights whose frequency response is ragged, and never moves."""
    weights = read_weights("studio")
    for name in ("head.advice.weight", "head.out.weight"):
        weights.tensors[name] *= 0
    weights.tensors["head.advice.bias"][:] = np.random.default_rng(0).normal(0, 2, 128)
    replace(weights, architecture=replace(weights.architecture, remove_offset=False, **changes)).save(path)
    return path


def test_the_filters_carry_their_state_across_a_seam(noisy, tmp_path):
    x = np.resize(noisy, (2 * studio.BLOCK + 9) * FRAME)
    model = still(tmp_path / "still", piece=96, overlap=96)
    whole = tvf.load_model(model)(torch.tensor(x)[None])[0].detach().numpy()
    assert np.abs(tvf.denoise(x, RATE, model=model) - whole).max() < 1e-3 * np.abs(whole).max()


def test_it_shifts_no_phase_and_explain_shows_the_gain_that_is_heard(tmp_path):
    action = action_of(np.eye(1, RATE, RATE // 2)[0], model=still(tmp_path / "still"))
    response = np.fft.rfft(np.roll(action.output, -RATE // 2))[100:8000:50]
    assert np.abs(np.angle(response)).max() < 0.01 and np.ptp(action.curve_db()) > 12
    heard_db = 20 * np.log10(np.abs(response))
    np.testing.assert_allclose(action.curve_db(np.arange(100, 8000, 50))[40], heard_db, atol=0.05)


@pytest.mark.parametrize("gain", [0.003, 8])
def test_it_works_alike_at_any_level(noisy, gain):
    usual = tvf.denoise(noisy, RATE, model="studio")
    assert rms(tvf.denoise(gain * noisy, RATE, model="studio") / gain - usual) < 0.01 * rms(usual)


def test_alpha_zero_is_exact_and_silence_stays_silent(noisy, short_pieces):
    for rate in (RATE, 44_100):
        np.testing.assert_array_equal(tvf.denoise(noisy, rate, alpha=0, model=short_pieces), noisy)
    assert not tvf.denoise(np.zeros(RATE), RATE, model=short_pieces).any()
    assert tvf.denoise(np.zeros((0, 2)), RATE, model="studio").shape == (0, 2)


@pytest.mark.parametrize("frames", [63.5, 64, 64.01, 113.5, 113.51, 160, 192.01, 600])
def test_the_output_does_not_depend_on_how_the_input_arrives(noisy, short_pieces, frames):
    x = np.resize(noisy, (int(frames * FRAME), 1)).astype(float)
    pieces = denoise_blocks(np.array_split(x, 97), RATE, 1, 1, short_pieces)
    y = np.concatenate([*pieces])
    np.testing.assert_array_equal(y, tvf.denoise(x, RATE, model=short_pieces))
    assert y.shape == x.shape


def test_pieces_sound_like_the_whole_recording(real_pairs, tmp_path):
    whole = saved(tmp_path / "whole", piece=0)
    samples = np.concatenate([sample_pair(number % 6)[0] for number in range(24)])
    for x in (samples, np.concatenate([read_mono(noisy) for noisy, _ in real_pairs[:34]])):
        assert len(x) > 74 * RATE  # two seams, each with more sound after it than the overlap
        y, expected = (tvf.denoise(x, RATE, model=model) for model in ("studio", whole))
        assert worst_second_db(y, expected) < -30 < worst_second_db(x, expected)


def test_the_gains_fade_across_a_seam(noisy, tmp_path):
    """With an overlap that is far too short, the two pieces disagree, and only the fade hides that."""
    action = action_of(noisy.astype(float), model=saved(tmp_path / "hasty", piece=32, overlap=32))
    first = action_of(noisy[: 64 * FRAME].astype(float), model=saved(tmp_path / "whole", piece=0))
    fresh = action_of(noisy[: 96 * FRAME].astype(float), model=tmp_path / "whole")
    old, new = (action.gain_db[32] - each.gain_db[32] for each in (first, fresh))
    assert np.abs(old).max() < np.abs(new).max() / 3
    seam = slice(31 * FRAME, 33 * FRAME)
    assert rms(action.output[seam] - first.output[seam]) < 0.05 * rms(first.output[seam])


def test_memory_does_not_grow_with_the_length(noisy, short_pieces):
    peaks = []
    for count in (1, 4, 10):  # the first run compiles
        tracemalloc.start()
        for _ in denoise_blocks((noisy[:, None] for _ in range(count)), 44_100, 1, 1, short_pieces):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    "options", [{"link": False}, {"alpha": 0.9, "residual": True}], ids=["unlinked", "with every queue"]
)
def test_two_pieces_of_32_channels_at_192_khz_take_under_a_gigabyte(noisy, tmp_path, monkeypatch, options):
    """With every length a sixteenth as long. Python and the libraries get 200 MB of the gigabyte."""
    shape = read_weights("studio").architecture
    model = saved(tmp_path / "small", piece=shape.piece // 16, overlap=shape.overlap // 16)
    x = np.outer(
        np.resize(noisy, (2 * shape.piece + 64) * 2048 // 16), np.linspace(1, 0.5, 32, dtype=np.float32)
    )
    options = {"alpha": 1.0, "model": model} | options
    monkeypatch.setattr(studio, "BLOCK", studio.BLOCK // 16)
    monkeypatch.setattr(studio, "RUN_IN", studio.RUN_IN // 16)
    expected = np.concatenate([*denoise_blocks([x[:, :1]], 192_000, 1, **options)])[:, 0]
    monkeypatch.setattr(buffering, "IN_MEMORY", buffering.IN_MEMORY // 16)
    monkeypatch.setattr(denoise, "PORTION", denoise.PORTION // 16)
    tracemalloc.start()
    blocks = np.split(x, range(denoise.CHUNK // 16, len(x), denoise.CHUNK // 16))
    loudest = [block[:, 0].copy() for block in denoise_blocks(blocks, 192_000, 32, **options)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 16 * (peak - expected.nbytes) < 800e6
    np.testing.assert_allclose(np.concatenate(loudest), expected, atol=1e-5)


@pytest.mark.parametrize("start_s", [0, 1.28, 1.6])
def test_an_excerpt_sounds_as_it_does_in_the_whole_file(noisy, short_pieces, tmp_path, start_s):
    soundfile.write(source := tmp_path / "in.wav", x := np.tile(noisy, 2), RATE, "FLOAT")
    found, start = [], round(start_s * RATE)
    span = {"start_s": start_s, "duration_s": 0.8}
    explain.explain(
        source, tmp_path / "x.png", 1, short_pieces, lambda action, *_: found.append(action), **span
    )
    whole = action_of(x, model=short_pieces)
    np.testing.assert_array_equal(found[0].output, whole.output[start : start + 75 * FRAME])
    np.testing.assert_array_equal(found[0].gain_db, whole.gain_db[start // FRAME :][:75])
    np.testing.assert_allclose(whole.output, tvf.denoise(x, RATE, model=short_pieces), atol=1e-6)


def test_live_uses_refuse_it_and_name_the_models_that_would_do(refused, tmp_path):
    with pytest.raises(tvf.TvfError, match="cannot stream; use one of plus, live"):
        tvf.Stream(model="studio")
    for command in ("export-c", "export-web"):
        refused("cannot run live; use one of plus, live", command, tmp_path / "out", "--model", "studio")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"width": 33}, "must be even"),
        ({"piece": 100, "overlap": 101}, "overlap must be from 8"),
        ({"sections": 129}, "4 to 128"),
        ({"family": "plus", "sections": 64}, "4 to 32"),
    ],
)
def test_a_shape_that_cannot_work_is_refused(changes, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        Architecture(**{"family": "studio"} | changes)


def test_its_recipe_fine_tunes_the_shipped_weights_without_our_corpora(tvf_command, tmp_path):
    budget = [f"--set={each}" for each in ("steps=1", "batch=1", "seconds=0.5", "validation_clips=1")]
    budget += ["--set=singing_share=0", "--set=impact_share=0", "--set=music_share=0"]
    data, out = ("--speech", "sample", "--noise", "sample"), tmp_path / "mine.safetensors"
    code, _, error = tvf_command("train", out, "--recipe", "studio", *data, *budget)
    assert code == 0, error
    ours, shipped = (read_weights(model).tensors["embed.weight"] for model in (out, "studio"))
    assert 0 < np.abs(ours - shipped).max() < 0.01
