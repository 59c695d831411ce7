"""Integer output does not clip, in files, pipes, arrays or streams."""

import io

import numpy as np
import pytest
import soundfile
from media_support import RATE, read, save

import tvf
from tvf.media.formats import Recording, Report
from tvf.media.writing import write_pipe

BEFORE = 144  # samples that may change before a peak
AFTER = 2400


@pytest.fixture(scope="module")
def master(noisy):
    """Stereo int16 that is squeezed to just under full scale in its first half, and quiet in its second."""
    x = np.concatenate([0.98 * np.tanh(20 * noisy[24_000:72_000]), noisy[24_000:72_000]])
    return np.rint(32_768 * np.outer(x, [1, -0.5])).astype(np.int16)


@pytest.fixture(scope="module")
def free(master):
    """The master, denoised with no limiter."""
    y = tvf.denoise(master / 32_768, RATE, model="plus")
    assert np.abs(y).max() > 1.05
    return y


def check_limited(y, free, steepest=0.01):
    np.testing.assert_allclose(y[:, 1], -y[:, 0] / 2, atol=2e-4)  # clipping would change the left alone
    near = np.zeros(len(free), bool)
    for place in np.flatnonzero(np.abs(free[:, 0]) > 1):
        near[max(place - BEFORE, 0) : place + AFTER] = True
    assert 0 < near.mean() < 0.6
    np.testing.assert_array_equal(y[~near], np.rint(32_768 * free[~near]).clip(max=32_767) / 32_768)
    loud = np.flatnonzero(np.abs(free[:, 0]) > 0.1)
    gain = y[loud, 0] / free[loud, 0]
    assert gain.min() == pytest.approx(0.99 / np.abs(free).max(), abs=1e-3)
    assert np.abs(np.diff(gain) / np.diff(loud)).max() < steepest


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.wv"])
def test_a_file_is_limited_and_one_line_says_so(tvf_command, master, free, tmp_path, name):
    code, _, error = tvf_command(
        "denoise", save(tmp_path / "in.wav", master), tmp_path / name, "--model", "plus"
    )
    check_limited(read(tmp_path / name)[0], free)
    (line,) = error.splitlines()
    assert code == 0 and f"turned down, by at most {20 * np.log10(np.abs(free).max() / 0.99):.1f} dB" in line


def test_a_floating_point_file_keeps_its_peaks(tvf_command, master, free, tmp_path):
    source = save(tmp_path / "in.wav", master / 32_768, subtype="DOUBLE")
    assert tvf_command("denoise", source, tmp_path / "out.wav", "--model", "plus") == (0, "", "")
    np.testing.assert_array_equal(read(tmp_path / "out.wav")[0], free)


@pytest.mark.parametrize("size", [100, 512])
def test_a_pipe_is_limited_and_holds_back_only_3_ms(free, size):
    pipe = io.BytesIO()

    def blocks():
        for start in range(0, len(free), size):
            assert start - pipe.tell() // 4 <= BEFORE
            yield free[start : start + size]

    write_pipe(pipe, Recording(RATE, 2, "PCM_16", None, blocks()), "PCM_16", Report())
    check_limited(np.frombuffer(pipe.getvalue(), "<i2").reshape(-1, 2) / 32_768, free)


def test_an_integer_array_is_limited_with_a_warning(master, free):
    with pytest.warns(UserWarning, match="turned down"):
        check_limited(tvf.denoise(master, RATE, model="plus") / 32_768, free)


def test_a_stream_is_limited_and_waits_no_longer(master, free):
    stream = tvf.Stream(channels=2)
    pieces = [stream.process(master[start : start + 512]) for start in range(0, len(master), 512)]
    assert {len(piece) for piece in pieces[:-1]} == {512}
    check_limited(np.concatenate([*pieces, stream.flush()]) / 32_768, free, steepest=0.2)


def test_full_scale_itself_is_left_alone(tvf_command, master, tmp_path):
    x = master.copy()
    x[1000] = -32_768, 32_767
    assert tvf_command("denoise", save(tmp_path / "in.wav", x), tmp_path / "out.wav", "--alpha", 0) == (
        0,
        "",
        "",
    )
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav", dtype="int16")[0], x)
