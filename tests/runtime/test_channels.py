"""Linked channels, the limit on the cut, and the layout of arrays."""

import numpy as np
import pytest
import soundfile
import soxr
from support import ONE_EAR

import tvf

shipped = pytest.mark.parametrize("name", ONE_EAR)


def level_db(x):
    return 10 * np.log10(np.mean(np.square(x), axis=0))


@pytest.fixture(scope="module")
def hiss():
    return np.random.default_rng(0).normal(0, 0.02, 72_000)


@shipped
@pytest.mark.parametrize("scales", [(1, 1), (1, -1), (0, 0, 1, 0, 0, 0), (0.25, 1)], ids=str)
def test_linked_copies_of_one_sound_are_denoised_as_the_loudest_is_alone(noisy, name, scales):
    x = noisy[:60_000].astype(float)
    y = tvf.denoise(np.outer(x, scales), 48_000, model=name)
    np.testing.assert_allclose(y, np.outer(tvf.denoise(x, 48_000, model=name), scales), atol=1e-6)


@shipped
@pytest.mark.parametrize("rate", [44_100, 48_000])
def test_linked_channels_go_through_one_filter_that_hears_them_all(pair, hiss, name, rate):
    left = pair[1][: len(hiss)] + hiss[::-1] / 10
    x = np.column_stack([left, hiss, left + hiss])
    linked, separate = (tvf.denoise(x, rate, model=name, link=link) for link in (True, False))
    assert np.abs(linked @ [1, 1, -1]).max() < 1e-5 < 1e-3 < np.abs(separate @ [1, 1, -1]).max()
    reordered = tvf.denoise(x[:, ::-1], rate, model=name)
    np.testing.assert_allclose(reordered[:, ::-1], linked, atol=1e-5)


def test_arrays_streams_and_files_are_linked_by_default(tvf_command, pair, tmp_path):
    noisy, clean = (x[:48_000].astype(float) for x in pair)
    noise = noisy - clean
    x = np.column_stack([clean + noise, clean / 2 - noise])
    linked = tvf.denoise(x, 48_000, link=True)
    assert np.abs(linked - tvf.denoise(x, 48_000, link=False)).max() > 1e-3
    np.testing.assert_array_equal(tvf.denoise(x, 48_000), linked)
    stream = tvf.Stream(channels=2)
    np.testing.assert_array_equal(
        np.concatenate([stream.process(x), stream.flush()]), tvf.denoise(x, 48_000, model="plus", link=True)
    )
    soundfile.write(tmp_path / "in.wav", x, 48_000, "DOUBLE")
    for name, flags in (("plain.wav", []), ("linked.wav", ["--link"])):
        assert tvf_command("denoise", tmp_path / "in.wav", tmp_path / name, *flags) == (0, "", "")
        np.testing.assert_array_equal(soundfile.read(tmp_path / name)[0], linked)


def heard_gains_db(x, freq_hz, rate=48_000, **options):
    """The gain of faint tones in channels linked to x, over each 100 ms: (times, tones)."""
    tones = 1e-5 * np.sin(2 * np.pi * np.outer(np.arange(len(x)) / rate, freq_hz))
    y = tvf.denoise(np.column_stack([x, tones]), rate, **options)[:, 1:]
    after, before = (each.reshape(-1, rate // 10, len(freq_hz)).swapaxes(0, 1) for each in (y, tones))
    return level_db(after) - level_db(before)


@shipped
@pytest.mark.parametrize(("limit_db", "alpha"), [(3, 1), (10, 1), (10, 0.5)])
def test_no_frequency_is_cut_past_the_limit(noisy, hiss, name, limit_db, alpha):
    x, freq_hz = np.concatenate([hiss[:48_000], noisy[:96_000]]), np.geomspace(80, 20_000, 24)
    deepest_db = -heard_gains_db(x, freq_hz, model=name, limit_db=limit_db, alpha=alpha).min()
    assert 0.5 * alpha * limit_db < deepest_db < alpha * limit_db + 0.3
    assert -heard_gains_db(x, freq_hz, model=name, alpha=alpha).min() > deepest_db + 0.5


@pytest.mark.parametrize("name", ["plus", "studio"])
@pytest.mark.parametrize("rate", [8000, 96_000])
def test_the_limit_holds_across_the_band_at_other_rates(hiss, name, rate):
    x, freq_hz = np.resize(hiss, rate), np.geomspace(80, 0.495 * rate, 24)
    assert 5 < -heard_gains_db(x, freq_hz, rate, model=name, limit_db=10).min() < 10.3


@shipped
def test_a_limit_of_zero_changes_nothing_and_a_distant_one_limits_nothing(noisy, name):
    x = noisy[:48_000] + np.float32(0.01)
    for rate in (16_000, 48_000):
        np.testing.assert_array_equal(tvf.denoise(x[:9000], rate, model=name, limit_db=0), x[:9000])
    free = tvf.denoise(x, 48_000, model=name)
    for limit_db in (150, np.inf):
        np.testing.assert_allclose(tvf.denoise(x, 48_000, model=name, limit_db=limit_db), free, atol=1e-6)


def test_the_limit_holds_above_the_papers_band():
    tone = 0.1 * np.sin(2 * np.pi * 30_000 * np.arange(20_000) / 96_000)
    y = tvf.denoise(tone, 96_000, model="paper", limit_db=6)
    assert level_db(y) - level_db(tone) == pytest.approx(-6, abs=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_channels_may_come_first(noisy, dtype):
    mono = soxr.resample(noisy[:30_000], 48_000, 22_050) * (1 if dtype == np.float32 else 32_768)
    x = np.stack([mono, mono[::-1]]).astype(dtype)
    y = tvf.denoise(x, 22_050, channel_axis=0)
    assert (y.dtype, y.flags.c_contiguous) == (dtype, True)
    np.testing.assert_array_equal(y, tvf.denoise(x.T, 22_050).T)
    alone = tvf.denoise(x[0], 22_050)
    np.testing.assert_array_equal(tvf.denoise(x[:1], 22_050, channel_axis=-2), alone[None])
    np.testing.assert_array_equal(tvf.denoise(x[0], 22_050, channel_axis=0), alone)
