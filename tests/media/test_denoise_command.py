"""`tvf denoise` as a command: existing files, options, pipes and stopping."""

import io
import os
import select
import shlex
import signal
import struct
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
from media_support import RATE, linux, names, posix, read, save
from support import TVF, needs, run

import tvf
from tvf.commands.denoising import parse_bit_rate
from tvf.evaluation.metrics import si_sdr
from tvf.media.reading import read_mono
from tvf.models import weights
from tvf.models.weights import weights_path


@pytest.fixture
def wav(tmp_path, noisy):
    return save(tmp_path / "in.wav", noisy[:RATE])


@pytest.fixture
def answers(monkeypatch):
    """Put the command on a terminal, at which the user types this."""

    def type_in(text):
        monkeypatch.setattr(sys, "stdin", terminal := io.StringIO(text))
        terminal.isatty = lambda: True

    return type_in


def contents(folder):
    return {name: (folder / name).read_bytes() for name in names(folder)}


@pytest.mark.parametrize("flags", [[], ["--residual", "--model", "studio"]])
def test_a_wildcard_that_matches_two_recordings_is_refused(refused, wav, tmp_path, noisy, flags):
    save(tmp_path / "other.wav", noisy[:999])
    before = contents(tmp_path)
    refused("other.wav: exists; add --overwrite", "denoise", *sorted(tmp_path.glob("*.wav")), *flags)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("command", "name"), [("denoise", "out.wav"), ("explain", "out.html")])
def test_a_recording_or_a_page_is_replaced_only_on_request(tvf_command, refused, answers, wav, command, name):
    target = wav.with_name(name)
    target.write_bytes(b"mine")
    refused("--overwrite", command, wav, target)
    for typed in ("n\n", "\n", ""):
        answers(typed)
        code, _, error = tvf_command(command, wav, target)
        assert code != 0 and "Overwrite it?" in error and target.read_bytes() == b"mine"
    for typed, flags in (("y\n", []), ("", ["--overwrite"])):
        answers(typed)
        assert tvf_command(command, wav, target, *flags)[0] == 0
        assert target.read_bytes() != b"mine" and len(names(wav.parent)) == 2
        target.write_bytes(b"mine")


def test_a_table_is_replaced_without_a_question(tvf_command, wav):
    (table := wav.with_suffix(".csv")).write_bytes(b"old")
    assert tvf_command("explain", wav, table)[0] == 0
    assert table.read_bytes().startswith(b"frame,")


def test_the_rule_holds_for_a_name_that_tvf_chose(refused, wav, tmp_path, noisy):
    source = save(tmp_path / "in.au", noisy[:999])
    (tmp_path / "out.flac").write_bytes(b"mine")
    refused("out.flac: exists", "denoise", source, tmp_path / "out.au")


def test_a_folder_leaves_what_exists_and_does_the_rest(tvf_command, answers, tmp_path, noisy):
    for name in "abc":
        save(tmp_path / "in" / f"{name}.wav", noisy[:999])
    (out := tmp_path / "out").mkdir()
    for name in "ac":
        (out / f"{name}.wav").write_bytes(b"mine")
    code, output, error = tvf_command("denoise", tmp_path / "in", out)
    assert (code, output) == (1, "Denoised 1 of 3 files.\n") and "left 2 files" in error
    assert [data == b"mine" for data in contents(out).values()] == [True, False, True]
    assert tvf_command("denoise", tmp_path / "in", out)[:2] == (1, "Denoised 0 of 3 files.\n")
    answers("y\n")
    code, _, error = tvf_command("denoise", tmp_path / "in", out)
    assert code == 0 and error.count("?") == 1 and "and 2 more exist" in error
    assert b"mine" not in contents(out).values()


@posix
def test_an_input_is_never_overwritten(refused, wav, tmp_path):
    before = wav.read_bytes()
    (tmp_path / "link.wav").symlink_to(wav)
    os.link(wav, tmp_path / "hard.wav")
    os.link(wav, tmp_path / "hard.html")
    for target in (wav, tmp_path / "link.wav", tmp_path / "hard.wav", tmp_path):
        for flags in ([], ["--overwrite"]):
            refused("never overwritten", "denoise", wav, target, *flags)
    refused("never overwritten", "denoise", tmp_path, tmp_path, "--overwrite")
    refused("never overwritten", "explain", wav, tmp_path / "hard.html", "--overwrite")
    with wav.open("rb") as stream:
        done = subprocess.run([TVF, "denoise", "-", wav, "--overwrite"], stdin=stream, capture_output=True)
    assert b"never overwritten" in done.stderr and wav.read_bytes() == before


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".aiff"])
def test_a_truncated_file_leaves_the_old_output_alone(refused, tmp_path, noisy, suffix):
    source, target = tmp_path / f"in{suffix}", tmp_path / "out.wav"
    soundfile.write(source, noisy, 48_000)
    source.write_bytes(source.read_bytes()[:-20_000])
    target.write_text("old", encoding="utf-8")
    refused("truncated", "denoise", source, target, "--overwrite")
    assert target.read_text(encoding="utf-8") == "old"
    assert {path.name for path in tmp_path.iterdir()} == {source.name, target.name}


@pytest.mark.parametrize("name", ["plus", "paper"])
def test_real_recordings_come_out_closer_to_the_clean_ones(tvf_command, real_pairs, tmp_path, name):
    """On average, and for most files. One that was nearly clean already can lose SI-SDR."""
    assert tvf_command("denoise", real_pairs[0][0].parent, tmp_path, "--model", name, "--jobs", 1)[0] == 0
    gains = [
        si_sdr(read_mono(clean), read_mono(tmp_path / noisy.name))
        - si_sdr(read_mono(clean), read_mono(noisy))
        for noisy, clean in real_pairs
    ]
    assert min(np.mean(gains), np.median(gains)) > 1


@pytest.mark.parametrize(
    ("flags", "options"), [(["--no-link"], {"link": False}), (["--limit", 6], {"limit_db": 6})]
)
def test_link_and_limit_reach_the_denoiser(tvf_command, tmp_path, noisy, flags, options):
    x = np.column_stack([noisy[:24_000], noisy[24_000:48_000]]).astype(float)
    soundfile.write(tmp_path / "in.wav", x, 48_000, "DOUBLE")
    assert tvf_command("denoise", tmp_path / "in.wav", tmp_path / "out.wav", *flags) == (0, "", "")
    y = read(tmp_path / "out.wav")[0]
    np.testing.assert_allclose(y, tvf.denoise(x, 48_000, **options), atol=1e-6)
    assert np.abs(y - tvf.denoise(x, 48_000)).max() > 1e-3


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
    refused("did you mean 's16le'", "denoise", wav, "-", "--raw", "s16")
    refused("only to pipes", "denoise", wav, out, "--raw", "s16le")
    refused("cannot convert", "denoise", wav, out, "--rate", 8000)
    assert not out.exists()


def test_a_bit_rate_may_be_written_in_several_ways():
    assert {parse_bit_rate(text) for text in ("128k", "128", "128000", "128 kb/s")} == {128_000}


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
    expected = tvf.denoise(noisy[:RATE], RATE, model="studio" if "denoise in.wav" in line else "plus")
    np.testing.assert_allclose(read_mono(wav.parent / "out.wav"), expected, atol=2e-4)


def test_a_live_pipe_answers_each_frame_before_the_next(noisy):
    command = [TVF, "denoise", "-", "-", "--raw", "f32le"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        answers = []
        for frame in noisy[:2048].reshape(4, 512):
            process.stdin.write(frame.tobytes())
            process.stdin.flush()
            assert select.select([process.stdout], [], [], 120)[0]
            answers.append(np.frombuffer(process.stdout.read(2048), np.float32))
    np.testing.assert_array_equal(np.concatenate(answers), tvf.denoise(noisy[:2048], 48_000, model="plus"))


@linux
@pytest.mark.parametrize(
    ("number", "jobs"),
    [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2), (signal.SIGKILL, 2)],
)
def test_a_stopped_run_leaves_no_partial_file_and_no_worker(tmp_path, number, jobs):
    (tmp_path / "in").mkdir()
    for name in ("a.au", "b.au", "c.au"):  # hours of silence, which take no room on the disk
        with (tmp_path / "in" / name).open("wb") as stream:
            stream.write(b".snd" + struct.pack(">5I", 24, 2**30, 3, RATE, 1))
            stream.truncate(24 + 2**30)
    with subprocess.Popen(
        [TVF, "denoise", tmp_path / "in", tmp_path / "out", "--jobs", str(jobs)],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(list(tmp_path.glob("out/.*.partial"))) < jobs:
            assert process.poll() is None
            time.sleep(0.01)
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # Ctrl-C reaches them all
        assert process.stderr.read() == b""  # which ends when the last worker does
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert names(tmp_path / "out") == []


@posix
def test_a_signal_inside_a_librarys_callback_stops_the_command(tmp_path, noisy):
    code = (
        "import signal; from tvf.__main__ import main; from tvf.media.containers import Excerpt\n"
        "read = Excerpt.readinto\n"
        "def interrupted(file, buffer):\n"
        "    if 50_000 < file.position < 100_000:\n"
        "        Excerpt.readinto = read\n"
        "        signal.raise_signal(signal.SIGTERM)\n"
        "    return read(file, buffer)\n"
        "Excerpt.readinto = interrupted; main()"
    )
    arguments = ["denoise", save(tmp_path / "in.au", noisy), tmp_path / "out.wav", "--salvage"]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True)
    assert (done.returncode, done.stderr, names(tmp_path)) == (143, b"", ["in.au"])
