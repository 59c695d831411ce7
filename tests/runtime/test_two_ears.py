"""The binaural model: its three implementations, what it refuses, and what the shipped weights do."""

from dataclasses import asdict

import numpy as np
import pytest
import soundfile
import soxr
import torch
from support import needs

import tvf
from tvf.data.heads import ball, in_some_room
from tvf.data.sample import sample_pair
from tvf.device.cortex import build_for_host
from tvf.evaluation.metrics import estoi
from tvf.models.architecture import EVERYDAY, Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.plus import equalised

HEAD = ball(48_000)
LENGTH = 280 * 512


def voice(number, azimuth, head=HEAD):
    sound = np.resize(sample_pair(number)[1], LENGTH)
    return head.hears(0.05 * sound[None] / sound.std(), [azimuth]).T


def denoised(x, rate=48_000, **options):
    return tvf.denoise(x, rate, model="binaural", **options)


def level_db(x, axis=None):
    return 10 * np.log10(np.mean(np.square(x), axis) + 1e-20)


@pytest.fixture(scope="module")
def scene():
    return voice(0, 0) + np.roll(voice(1, 60), 16_000, axis=0)


@needs("cc")
@pytest.mark.parametrize("changes", [{}, {"spread_db": 30.0, "cue_scale": 1.0, "bands": 21, "window": 512}])
def test_pytorch_numba_and_c_agree(tmp_path, scene, changes):
    model = build_model(Architecture(**asdict(EVERYDAY) | {"family": "binaural"} | changes)).eval()
    for name, values in model.requires_grad_(False).named_parameters():
        values *= 4 if name.startswith("head") else 1
    weights_of(model, {}).save(path := tmp_path / "random")
    x = scene[30_000:][: 72 * 512] + np.random.default_rng(0).normal(0, 0.003, (72 * 512, 2)).astype("f4")
    x[5_000:9_000] = 0
    x[15_000:20_000, 1] = 0
    x[25_000:30_000, 1] = -x[25_000:30_000, 0]
    wanted = model(torch.tensor(x.T)[None])[0].T.numpy()
    np.testing.assert_allclose(tvf.denoise(x, 48_000, model=path), wanted, atol=3e-5)
    np.testing.assert_allclose(build_for_host(path, tmp_path).run(x).sound, wanted, atol=3e-5)
    assert np.abs(wanted - x).max() > 1e-2


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_a_stream_equals_denoise_with_the_latency_of_plus(scene, rate):
    x = soxr.resample(scene[:60_000], 48_000, rate)
    stream = tvf.Stream(model="binaural", sample_rate=rate, channels=2)
    stream.limit_db = 12
    pieces = [stream.process(block) for block in np.array_split(x, 37)]
    np.testing.assert_array_equal(np.concatenate([*pieces, stream.flush()]), denoised(x, rate, limit_db=12))
    assert stream.latency == tvf.Stream(sample_rate=rate).latency


def test_swapping_the_ears_swaps_the_output(scene):
    np.testing.assert_allclose(denoised(scene[:, ::-1])[:, ::-1], denoised(scene), atol=1e-5)


@pytest.mark.parametrize("channels", [1, 3])
def test_anything_but_two_linked_channels_is_refused_in_one_line(tvf_command, tmp_path, scene, channels):
    soundfile.write(source := tmp_path / "in.wav", scene[:9_000, [0] * channels], 48_000)
    for command, target in (("denoise", "out.wav"), ("explain", "out.csv")):
        code, _, error = tvf_command(command, source, tmp_path / target, "--model", "binaural")
        assert code and error.count("\n") == 1 and "needs two linked channels" in error
        assert not (tmp_path / target).exists()
    with pytest.raises(tvf.TvfError, match=f"got {channels}"):
        tvf.Stream(model="binaural", channels=channels)
    with pytest.raises(tvf.TvfError, match="unlinked"):
        denoised(scene, link=False)


def test_the_page_refuses_it_and_explain_shows_it(tvf_command, tmp_path, scene):
    assert "each ear" in tvf_command("export-web", tmp_path, "--model", "binaural")[2]
    soundfile.write(source := tmp_path / "in.wav", scene, 48_000)
    assert tvf_command("explain", source, tmp_path / "out.csv", "--model", "binaural")[0] == 0
    gains_db = np.genfromtxt(tmp_path / "out.csv", delimiter=",", skip_header=1)[:, -1]
    assert len(gains_db) == 280 * 17 and gains_db.min() < -6


@pytest.mark.parametrize("azimuth", [0, 30, 60, 90, 135, 180, -45, -90])
def test_a_lone_talker_is_kept_from_any_direction(azimuth):
    for head in (HEAD, in_some_room(HEAD, np.random.default_rng(1))):
        x = voice(2, azimuth, head)
        assert (level_db(denoised(x), 0) - level_db(x, 0)).min() > -3


def test_a_voice_at_the_side_is_cut_while_one_in_front_speaks_and_then_comes_back():
    side = np.tile(voice(1, 70), (3, 1))
    x = side + np.pad(voice(0, 0), [(0, 2 * LENGTH), (0, 0)])
    front, y = x[:LENGTH, 0] - side[:LENGTH, 0], denoised(x)
    assert estoi(front, y[:LENGTH, 0]) > estoi(front, x[:LENGTH, 0]) + 0.05
    assert level_db(y[-LENGTH:]) - level_db(x[-LENGTH:]) > -1.5


@pytest.mark.parametrize("gain", [1, 0, 10 ** (-3 / 20)], ids=["identical", "dead", "mismatched"])
def test_faulty_microphones_do_no_harm(gain):
    changes = []
    for noisy, clean in map(sample_pair, range(6)):
        y = denoised(np.outer(noisy, [1, gain]))
        changes.append(estoi(clean, y[:, 0]) - estoi(clean, noisy))
        assert level_db(denoised(np.outer(clean, [1, gain]))[:, 0]) - level_db(clean) > (-0.5 if gain else -2)
    assert np.mean(changes) > 0


def test_the_talkers_level_difference_between_the_ears_is_kept():
    model = tvf.load_model("binaural").requires_grad_(False)
    talker = torch.tensor(voice(0, 10).T)
    steering, freq_hz, q = map(talker.new_tensor, (model.steering, model.freq_hz, model.q))
    gains_db = model.band_gains_db(talker + torch.tensor(2 * voice(1, -70).T))
    before, after = (
        level_db(x.numpy().reshape(2, -1, 512), 2)
        for x in (talker, equalised(talker, gains_db @ steering.T, freq_hz, q))
    )
    errors_db = np.diff(after - before, axis=0)[0][before[0] > before[0].max() - 30]
    assert np.mean(np.abs(errors_db) < 2) > 0.9
