import os
import select
import shlex
import subprocess
import sys
import tomllib

import numba
import numpy as np
import pytest
import soundfile
import soxr
from support import ROOT, TVF, needs, run

import tvf
from tvf.commands import announcing_compilation
from tvf.evaluation.metrics import si_sdr
from tvf.media.formats import FORMATS
from tvf.media.reading import open_audio, read_mono
from tvf.models import weights
from tvf.models.weights import weights_path


def read(path):
    with open_audio(path) as recording:
        return np.concatenate([np.empty((0, recording.channels)), *recording.blocks]), recording


@pytest.fixture
def wav(tmp_path, noisy):
    soundfile.write(tmp_path / "in.wav", noisy, 48_000)
    return tmp_path / "in.wav"


@pytest.mark.parametrize("name", ["plus", "paper"])
def test_real_recordings_come_out_closer_to_the_clean_ones(real_pairs, tmp_path, name):
    """On average, and for most files. One that was nearly clean already can lose SI-SDR."""
    run(TVF, "denoise", real_pairs[0][0].parent, tmp_path, "--model", name)
    gains = [
        si_sdr(read_mono(clean), read_mono(tmp_path / noisy.name))
        - si_sdr(read_mono(clean), read_mono(noisy))
        for noisy, clean in real_pairs
    ]
    assert min(np.mean(gains), np.median(gains)) > 1


@pytest.mark.parametrize(
    ("suffix", "subtype", "rate", "channels"),
    [
        (".wav", "PCM_U8", 8000, 1),
        (".wav", "ULAW", 8000, 1),
        (".wav", "PCM_16", 44_100, 2),
        (".wav", "PCM_24", 96_000, 6),
        (".wav", "PCM_32", 192_000, 1),
        (".WAV", "FLOAT", 48_000, 2),
        (".wav", "DOUBLE", 22_050, 1),
        (".flac", "PCM_24", 44_100, 2),
        (".aiff", "PCM_16", 32_000, 1),
    ],
)
def test_lossless_files_keep_their_layout_and_alpha_zero_keeps_every_bit(
    tvf_command, tmp_path, noisy, suffix, subtype, rate, channels
):
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    soundfile.write(source, np.outer(noisy[:50_001], np.linspace(0.9, 0.3, channels)), rate, subtype)
    for alpha in (1, 0):
        assert tvf_command("denoise", source, target, "--alpha", alpha) == (0, "", "")
        (x, _), (y, after) = read(source), read(target)
        assert (after.rate, after.subtype, y.shape) == (rate, subtype, x.shape)
        assert np.array_equal(x, y) == (alpha == 0)


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("suffix", "rate"),
    [(".ogg", 44_100), (".opus", 48_000), (".mp3", 44_100), (".mp3", 16_000), (".m4a", 44_100)],
)
def test_lossy_files_keep_their_length_and_timing(tvf_command, refused, wav, tmp_path, noisy, suffix, rate):
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    run("ffmpeg", "-i", wav, "-ar", rate, "-ac", 2, "-movflags", "+faststart", source)
    assert tvf_command("denoise", source, target) == (0, "", "")
    (x, _), (y, after) = read(source), read(target)
    assert (after.rate, y.shape) == (rate, x.shape)
    assert len(x) == pytest.approx(len(noisy) * rate / 48_000, abs=rate / 1000)
    assert si_sdr(tvf.denoise(x, rate)[:, 0], y[:, 0]) > 12

    source.write_bytes(source.read_bytes()[: source.stat().st_size * 2 // 3])
    refused("truncated", "denoise", source, tmp_path / "cut.wav")


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".aiff"])
def test_a_truncated_file_leaves_the_old_output_alone(refused, tmp_path, noisy, suffix):
    source, target = tmp_path / f"in{suffix}", tmp_path / "out.wav"
    soundfile.write(source, noisy, 48_000)
    source.write_bytes(source.read_bytes()[:-20_000])
    target.write_text("old", encoding="utf-8")
    refused("truncated", "denoise", source, target)
    assert target.read_text(encoding="utf-8") == "old"
    assert {path.name for path in tmp_path.iterdir()} == {source.name, target.name}


@pytest.mark.parametrize("length", [0, 1, 100])
def test_tiny_files(tvf_command, tmp_path, noisy, length):
    soundfile.write(tmp_path / "in.wav", noisy[:length], 44_100)
    assert tvf_command("denoise", tmp_path / "in.wav", tmp_path / "out.wav")[0] == 0
    assert soundfile.info(tmp_path / "out.wav").frames == length


def test_clipping_and_repairs_are_announced(tvf_command, tmp_path, noisy):
    loud = noisy * 8
    loud[100] = np.nan
    soundfile.write(tmp_path / "in.wav", loud, 48_000, "FLOAT")
    code, _, error = tvf_command("denoise", tmp_path / "in.wav", tmp_path / "out.flac")
    assert (code, "were clipped" in error, "1 NaN" in error) == (0, True, True)
    np.testing.assert_allclose(
        read(tmp_path / "out.flac")[0][:, 0], tvf.denoise(loud, 48_000).clip(-1, 1), atol=1e-5
    )


def test_a_folder_of_odd_names_is_finished_despite_a_bad_file(tvf_command, wav, tmp_path):
    names = ["-dash.wav", "sub/a b: [1] 100%.wav", "héllo 日本語.wav", "x" * 250 + ".wav"]
    names += [os.fsdecode(b"latin\xe9.wav")] if sys.platform == "linux" else []
    (tmp_path / "in" / "sub").mkdir(parents=True)
    for name in names:
        (tmp_path / "in" / name).write_bytes(wav.read_bytes())
    (tmp_path / "in" / "bad.wav").write_text("not audio", encoding="utf-8")
    (tmp_path / "in" / "notes.txt").write_text("not audio", encoding="utf-8")
    for _ in range(2):  # the second time, the output folder lies full inside the input
        code, output, error = tvf_command("denoise", tmp_path / "in", tmp_path / "in" / "out")
        assert (code, output) == (1, f"Denoised {len(names)} of {len(names) + 1} files.\n")
        failure, skipped = error.splitlines()
        assert "bad.wav: not an audio file" in failure
        assert "skipped 1 file" in skipped and skipped.endswith("notes.txt")
    assert all(len(read(tmp_path / "in" / "out" / name)[0]) for name in names)


def test_the_input_is_never_overwritten(refused, wav, tmp_path):
    before = wav.read_bytes()
    (tmp_path / "link.wav").symlink_to(wav)
    os.link(wav, tmp_path / "hard.wav")
    for target in (wav, tmp_path / "link.wav", tmp_path / "hard.wav", tmp_path):
        refused("never overwritten", "denoise", wav, target)
    refused("never overwritten", "denoise", tmp_path, tmp_path)
    assert wav.read_bytes() == before


def test_a_recording_in_the_way_is_kept_and_our_own_output_is_not(tvf_command, wav, tmp_path, noisy):
    other = tmp_path / "other.wav"
    soundfile.write(other, noisy[:999], 48_000)
    before = other.read_bytes()
    code, _, error = tvf_command("denoise", wav, other)
    assert code == 0 and "kept as other.original.wav" in error
    assert tvf_command("denoise", wav, other) == (0, "", "")
    assert (tmp_path / "other.original.wav").read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 3

    with soundfile.SoundFile(other, "r+") as edited:
        edited.seek(5000)
        edited.write(np.full(10, 0.5))
    assert "kept as other.original-2.wav" in tvf_command("denoise", wav, other)[2]


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_can_be_written_read_and_known_as_ours(tvf_command, tmp_path, noisy, suffix):
    soundfile.write(tmp_path / "in.wav", noisy[:9000], 48_000)
    for _ in range(2):
        assert tvf_command("denoise", tmp_path / "in.wav", tmp_path / f"out{suffix}") == (0, "", "")
    assert 9000 <= len(read(tmp_path / f"out{suffix}")[0]) <= 9000 + 2 * 1152
    assert len(list(tmp_path.iterdir())) == 2


def test_several_inputs_go_into_a_folder_under_distinct_names(tvf_command, refused, tmp_path, noisy):
    lengths = {"a.wav": 1000, "a.flac": 2000, "b.wav": 3000, "more/b.wav": 4000}
    (tmp_path / "more").mkdir()
    for name, length in lengths.items():
        soundfile.write(tmp_path / name, noisy[:length], 48_000)
    sources = [tmp_path / name for name in lengths]
    code, output, error = tvf_command("denoise", *sources, tmp_path / "out", "--format", "flac")
    assert (code, output, error.count("written as")) == (0, "Denoised 4 of 4 files.\n", 2)
    written = {path.name: soundfile.info(path).frames for path in (tmp_path / "out").iterdir()}
    assert written == {"a.wav.flac": 1000, "a.flac": 2000, "b.flac": 3000, "b.wav.flac": 4000}

    assert tvf_command("denoise", sources[0], f"{tmp_path}/new.d/") == (0, "", "")
    assert (tmp_path / "new.d" / "a.wav").is_file()
    refused("must be a folder", "denoise", *sources)
    refused("must be a folder", "denoise", *sources, tmp_path / "joined.wav")
    refused("give the output", "denoise", sources[0])
    refused("disagree", "denoise", sources[0], tmp_path / "x.wav", "--format", "mp3")
    refused("did you mean 'flac'", "denoise", sources[0], tmp_path / "out", "--format", "flak")


@pytest.mark.parametrize(
    ("flags", "options"), [(["--link"], {"link": True}), (["--limit", 6], {"limit_db": 6})]
)
def test_link_and_limit_reach_the_denoiser(tvf_command, tmp_path, noisy, flags, options):
    x = np.column_stack([noisy[:24_000], noisy[24_000:48_000]]).astype(float)
    soundfile.write(tmp_path / "in.wav", x, 48_000, "DOUBLE")
    assert tvf_command("denoise", tmp_path / "in.wav", tmp_path / "out.wav", *flags) == (0, "", "")
    y = read(tmp_path / "out.wav")[0]
    np.testing.assert_allclose(y, tvf.denoise(x, 48_000, **options), atol=1e-6)
    assert np.abs(y - tvf.denoise(x, 48_000)).max() > 1e-3


def test_the_version_is_the_projects(tvf_command):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert tvf.__version__ == version
    assert tvf_command("--version") == (0, f"tvf {version}\n", "")
    assert run(sys.executable, "-m", "tvf", "--version").decode().split() == ["tvf", version]


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with announcing_compilation():
        assert not capsys.readouterr().err
        for _ in range(2):
            numba.njit(lambda: 1)()
    assert capsys.readouterr().err.count("compiling") == terminal


def test_bad_input_gets_one_line(refused, wav, tmp_path, noisy):
    out = tmp_path / "out.wav"
    soundfile.write(tmp_path / "fast.wav", noisy, 384_000)
    soundfile.write(tmp_path / "wide.wav", np.zeros((9, 33)), 48_000)
    soundfile.write(tmp_path / "odd.wav", noisy, 44_100)
    (tmp_path / "empty.wav").touch()
    refused("8000 to 192000", "denoise", tmp_path / "fast.wav", out)
    refused("1 to 32", "denoise", tmp_path / "wide.wav", out)
    refused("empty", "denoise", tmp_path / "empty.wav", out)
    refused("No such file", "denoise", tmp_path / "absent.wav", out)
    refused("cannot hold 44100 Hz", "denoise", tmp_path / "odd.wav", tmp_path / "out.opus")
    refused("cannot tell the format", "denoise", wav, tmp_path / "out.txt")
    refused("cannot write", "denoise", wav, wav / "out.wav")
    refused("alpha", "denoise", wav, out, "--alpha", 2)
    refused("alpha", "denoise", wav, out, "--alpha", "half")
    refused("limit", "denoise", wav, out, "--limit", -3)
    refused("--bitrate", "denoise", wav, out, "--bitrate", "high")
    assert not out.exists()


def test_damaged_and_newer_weights_are_refused(refused, wav, tmp_path):
    good, path = weights_path("paper").read_bytes(), tmp_path / "model.safetensors"
    for contents in (good[:5000], good[:-1] + bytes([good[-1] ^ 1]), b"text"):
        path.write_bytes(contents)
        refused("damaged", "denoise", wav, tmp_path / "out.wav", "--model", path)
    shipped = weights.read_weights("paper")
    weights.write_tensors(path, "tvf weights", shipped.tensors, weights.FORMAT + 1)
    refused("newer", "denoise", wav, tmp_path / "out.wav", "--model", path)


@needs("sox", "ffmpeg", "bash")
@pytest.mark.parametrize(
    "line",
    [
        "sox in.wav -t wav - | {tvf} denoise - - | sox -t wav - out.wav",
        "ffmpeg -i in.wav -c:a pcm_s24le -f wav - | {tvf} denoise - - | ffmpeg -i - out.wav",
        "ffmpeg -i in.wav -f f32le - | {tvf} denoise - - --raw f32le | sox -t f32 -r 48000 -c 1 - out.wav",
        "sox in.wav -t s16 -c 2 - | {tvf} denoise - out.wav --raw s16le --channels 2",
        "{tvf} denoise in.wav - > out.wav",
    ],
)
def test_pipes(wav, noisy, line):
    line = line.format(tvf=shlex.quote(str(TVF)))
    run("bash", "-o", "pipefail", "-c", line, cwd=wav.parent, stdin=subprocess.DEVNULL)
    np.testing.assert_allclose(read_mono(wav.parent / "out.wav"), tvf.denoise(noisy, 48_000), atol=2e-4)


def test_a_live_pipe_answers_each_frame_before_the_next(noisy):
    command = [TVF, "denoise", "-", "-", "--raw", "f32le"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        answers = []
        for frame in noisy[:2048].reshape(4, 512):
            process.stdin.write(frame.tobytes())
            process.stdin.flush()
            assert select.select([process.stdout], [], [], 120)[0]
            answers.append(np.frombuffer(process.stdout.read(2048), np.float32))
    np.testing.assert_array_equal(np.concatenate(answers), tvf.denoise(noisy[:2048], 48_000))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_an_hour_takes_no_more_memory_than_six_minutes(tmp_path, noisy):
    minute, peaks_mb = np.resize(soxr.resample(noisy, 48_000, 8000), 60 * 8000), []
    tvf.denoise(minute[:9], 8000)  # compile first
    code = (
        "import atexit; from tvf.__main__ import main; atexit.register(lambda: "
        "print(open('/proc/self/status').read())); main()"
    )
    for minutes in (6, 60):
        with soundfile.SoundFile(tmp_path / "long.wav", "w", 8000, 1) as sound:
            for _ in range(minutes):
                sound.write(minute)
        status = run(sys.executable, "-c", code, "denoise", tmp_path / "long.wav", tmp_path / "out.wav")
        assert soundfile.info(tmp_path / "out.wav").frames == minutes * len(minute)
        peaks_mb.append(int(status.split(b"VmHWM:")[1].split()[0]) / 1024)
    assert peaks_mb[1] < min(400, peaks_mb[0] + 5)
