"""Stopping, failing and odd inputs: the command never reports success with sound missing."""

import csv
import json
import os
import signal
import struct
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile
from safetensors.numpy import save_file
from support import TVF, needs, run
from test_differential import TAGGERS, reference
from test_files import read

from tvf import files
from tvf.commands import denoising
from tvf.errors import TvfError
from tvf.evaluation.scores import Row, read_scores, write_scores
from tvf.hearing.audiograms import load_audiogram
from tvf.media import own_output
from tvf.media.framing import Excerpt
from tvf.media.jobs import Job
from tvf.media.metadata import read_extras
from tvf.media.reading import audio_files, files_below, read_mono
from tvf.models.weights import read_weights, tensor_digest
from tvf.project import ASSETS
from tvf.runtime import denoise_file as denoise_folder
from tvf.study.settings import load_profile

RATE = 48_000
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or links")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs forked workers and /proc")


def save(path, x, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x, RATE, **options)
    return path


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


# Recordings


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("suffix", "cut"), [(".ogg", "-ss 1.3"), (".flac", "-ss 1.3"), (".flac", "-ss 0.5 -t 1")]
)
def test_a_file_trimmed_without_encoding_is_what_ffmpeg_decodes(tvf_command, tmp_path, noisy, suffix, cut):
    whole, source = save(tmp_path / f"whole{suffix}", noisy), tmp_path / f"in{suffix}"
    run("ffmpeg", *cut.split(), "-i", whole, "-c", "copy", source)
    code, _, error = tvf_command("denoise", source, tmp_path / "out.wav", "--alpha", 0)
    assert code == 0 and ("trimmed" in error) == ("-t" in cut)
    np.testing.assert_allclose(read(tmp_path / "out.wav")[0], reference(source), atol=2e-5)
    np.testing.assert_allclose(read_mono(source), reference(source)[:, 0], atol=1e-6)


@needs("ffmpeg")
def test_a_damaged_flac_file_never_passes_for_a_trimmed_one(tmp_path, noisy):
    run("ffmpeg", "-i", save(tmp_path / "in.wav", noisy[:RATE]), path := tmp_path / "in.flac")
    data = path.read_bytes()
    for at in range(9000, len(data), 3001):
        for damaged in (
            data[:at],
            data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :],
            data[:at] + data[at + 700 :],
        ):
            path.write_bytes(damaged)
            with pytest.raises(TvfError, match="truncated|damaged|none of its flac"):
                read(path)


@pytest.mark.parametrize("length", [100, 3000, 9000, 20_000])
def test_vorbis_on_one_page_has_its_exact_length(tmp_path, noisy, length):
    assert len(read(save(tmp_path / "in.ogg", noisy[:length]))[0]) == length


def test_training_data_keeps_libsndfiles_vorbis_samples():
    path = ASSETS / "sample" / "noise" / "hum.ogg"
    assert np.array_equal(read_mono(path), soundfile.read(path)[0].astype(np.float32))


@pytest.mark.parametrize("subtype", ["PCM_S8", "PCM_16", "PCM_24"])
def test_flac_keeps_its_depth(tmp_path, noisy, subtype):
    x, recording = read(path := save(tmp_path / "in.flac", noisy[:9000], subtype=subtype))
    assert recording.subtype == subtype and np.array_equal(x[:, 0], soundfile.read(path)[0])


@pytest.mark.parametrize(("suffix", "tag"), [(".wav", "id3v2"), (".aiff", "id3v2"), (".mp3", "ape")])
def test_a_tag_in_an_odd_place_is_kept(tvf_command, tmp_path, noisy, suffix, tag):
    source, target = save(tmp_path / f"in{suffix}", noisy[:9001]), tmp_path / f"out{suffix}"
    source.write_bytes(TAGGERS[tag](source.read_bytes()))
    assert tvf_command("denoise", source, target) == (0, "", "")
    assert len(read(target)[0]) == 9001 and read_extras(target).tags == {"title": "Take 1"}


def test_a_title_edited_in_place_makes_the_file_the_users(tvf_command, tmp_path, noisy):
    source, target = save(tmp_path / "in.mp3", noisy[:9000]), tmp_path / "out.mp3"
    source.write_bytes(TAGGERS["id3v2"](source.read_bytes()))
    assert tvf_command("denoise", source, target) == (0, "", "")
    edited = target.read_bytes().replace("Take 1".encode("utf-16-le"), "Take 2".encode("utf-16-le"))
    target.write_bytes(edited)
    assert "kept as out.original.mp3" in tvf_command("denoise", source, target)[2]
    assert (tmp_path / "out.original.mp3").read_bytes() == edited


def test_an_output_of_the_second_release_is_still_known_as_ours(tmp_path):
    (tmp_path / "old").write_bytes(bytes(200) + b"tvf:45ea1bde6094e31d" + b"sound")
    assert own_output.is_ours(tmp_path / "old")


# Folders


@needs("ffmpeg")
@posix
@pytest.mark.parametrize("jobs", [1, 2])
def test_unreadable_files_and_links_do_not_stop_a_folder(tvf_command, tmp_path, noisy, jobs):
    folder = save(tmp_path / "in" / "z.wav", noisy[:RATE]).parent
    run("ffmpeg", "-i", folder / "z.wav", cut := folder / "cut.wv")
    cut.write_bytes(cut.read_bytes()[:3000])
    for name, target in {"loop": "loop", "loop.wav": "loop.wav", "gone.flac": "nowhere"}.items():
        (folder / name).symlink_to(target)
    code, output, error = tvf_command("denoise", folder, tmp_path / "out", "--jobs", jobs)
    assert (code, output, names(tmp_path / "out")) == (1, "Denoised 1 of 5 files.\n", ["z.wav"])
    named = sorted(os.path.basename(line.split(": ")[1]) for line in error.splitlines())
    assert named == ["cut.wv", "gone.flac", "loop", "loop.wav"]
    assert error.count("cannot read it") == 3 and "unexpectedly" not in error


@linux
@pytest.mark.parametrize(
    ("fault", "jobs", "said"), [(lambda: 1 / 0, 1, "ZeroDivision"), (lambda: os._exit(9), 2, "died")]
)
def test_a_bug_or_a_crash_costs_only_its_file(tvf_command, monkeypatch, tmp_path, noisy, fault, jobs, said):
    for name in "abcd":
        save(tmp_path / "in" / f"{name}.wav", noisy[:999])
    work = denoise_folder.denoise_file
    monkeypatch.setattr(
        denoise_folder,
        "denoise_file",
        lambda source, *rest, **options: fault() if source.stem in "ab" else work(source, *rest, **options),
    )
    code, _, error = tvf_command("denoise", tmp_path / "in", tmp_path / "out", "--jobs", jobs)
    assert (code, error.count(said), names(tmp_path / "out")) == (1, 2, ["c.wav", "d.wav"])


@posix
def test_linked_folders_are_followed_once(tvf_command, tmp_path, noisy):
    for name in ("in/m/a.wav", "in/m-2.wav", "in/.hidden/h.wav", "elsewhere/deep/b.wav"):
        save(tmp_path / name, noisy[:999])
    links = {"in/again": "m", "in/far": "../elsewhere", "in/far2": "../elsewhere/deep", "in/self": "."}
    for name, target in (links | {"in/up": "..", "elsewhere/back": "../in"}).items():
        (tmp_path / name).symlink_to(target)
    wanted = ["far/deep/b.wav", "m/a.wav", "m-2.wav"]
    assert (
        files_below(tmp_path / "in") == audio_files(tmp_path / "in") == [tmp_path / "in" / n for n in wanted]
    )
    code, _, error = tvf_command("denoise", tmp_path / "in", tmp_path / "out")
    assert (code, names(tmp_path / "out"), error.count("done already")) == (0, sorted(wanted), 5)


@pytest.mark.parametrize("forks", [True, False])
def test_jobs_give_the_same_files_and_warnings(tvf_command, monkeypatch, tmp_path, noisy, forks):
    monkeypatch.setattr("tvf.runtime.denoise_file.FORKS", forks and sys.platform == "linux")
    for number, suffix in enumerate([".wav", ".flac", ".mp3", ".aiff"]):
        save(tmp_path / "in" / f"{number}{suffix}", noisy[5000 * number :][:20_000])
    save(tmp_path / "in" / "nan.wav", np.full(999, np.nan), subtype="FLOAT")
    results = []
    for jobs in (1, 2):
        said = tvf_command("denoise", tmp_path / "in", out := tmp_path / f"out{jobs}", "--jobs", jobs)
        results.append((said, {name: (out / name).read_bytes() for name in names(out)}))
    assert results[0] == results[1] and len(results[0][1]) == 5 and "NaN" in results[0][0][2]


def test_only_enough_work_gets_every_core(monkeypatch, tmp_path):
    monkeypatch.setattr(denoise_folder, "available_cores", lambda: 2)
    job = Job(tmp_path / "a.wav", tmp_path / "b.wav")
    assert [denoise_folder.workers_for([job] * count) for count in (3, 500)] == [1, 2]


def test_wildcards_are_expanded_where_the_shell_does_not(tvf_command, refused, monkeypatch, tmp_path, noisy):
    for name in ("a.wav", "b.wav", "c.flac"):
        save(tmp_path / "take [1]" / name, noisy[:999])
    refused("No such file", "denoise", tmp_path / "take [1]" / "*.wav", f"{tmp_path}/out/")
    monkeypatch.setattr(denoising, "SHELL_EXPANDS", False)
    assert tvf_command("denoise", tmp_path / "take [1]" / "*.wav", f"{tmp_path}/out/")[0] == 0
    assert names(tmp_path / "out") == ["a.wav", "b.wav"]
    refused("*.mp3", "denoise", tmp_path / "*.mp3", f"{tmp_path}/out/")


# Stopping


@pytest.fixture
def ctrl_c_heard():
    """A shell starts its background jobs with Ctrl-C ignored, and the test run may be one of them."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_heard")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", ["in.au", "in.flac", "in.ogg"])
def test_a_signal_inside_any_read_callback_stops_the_command(
    tvf_command, monkeypatch, tmp_path, noisy, name, number
):
    source, read_into, calls, when = save(tmp_path / name, noisy[:RATE]), Excerpt.readinto, [], []

    def interrupted(file, buffer):
        calls.append(file)
        if len(calls) in when:
            signal.raise_signal(number)
        return read_into(file, buffer)

    monkeypatch.setattr(Excerpt, "readinto", interrupted)
    monkeypatch.setattr("tvf.files._keep_dropped", sys.__unraisablehook__)  # Python's callers lack this help

    assert tvf_command("denoise", source, tmp_path / "whole.wav")[0] == 0
    for call in np.unique(np.linspace(1, len(calls), 6, dtype=int)):
        when[:] = [call]
        calls.clear()
        assert tvf_command("denoise", source, tmp_path / "out.wav", "--salvage") == (128 + number, "", "")
        assert names(tmp_path) == [name, "whole.wav"]


def test_a_signal_that_a_destructor_drops_still_stops_the_command(tvf_command, monkeypatch, tmp_path, noisy):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("tvf.runtime.denoise.check_options", lambda *_: Doomed() and None)
    assert tvf_command("denoise", save(tmp_path / "in.wav", noisy), tmp_path / "out.wav") == (143, "", "")
    assert names(tmp_path) == ["in.wav"]


@linux
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_workers_stop_with_their_parent_and_leave_nothing(tmp_path, number):
    (tmp_path / "in").mkdir()
    for name in ("a.au", "b.au"):  # hours of silence, which take no room on the disk
        with (tmp_path / "in" / name).open("wb") as stream:
            stream.write(b".snd" + struct.pack(">5I", 24, 2**30, 3, RATE, 1))
            stream.truncate(24 + 2**30)
    command = [TVF, "denoise", tmp_path / "in", tmp_path / "out", "--jobs", "2"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(lambda: len(list(tmp_path.glob("out/.*.partial"))) == 2)
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # Ctrl-C reaches them all
        assert process.stderr.read() == b""  # which ends when the last worker does
    assert process.returncode != 0 and names(tmp_path / "out") == []


@posix
def test_a_killed_runs_partial_file_is_removed_and_a_live_runs_is_not(
    tvf_command, monkeypatch, tmp_path, noisy
):
    monkeypatch.setattr(files, "SWEEP_EVERY_S", 1e-9)
    source, out = save(tmp_path / "in.wav", noisy[:999]), tmp_path / "out"
    with subprocess.Popen(
        [TVF, "denoise", "-", out / "a.wav", "--raw", "s16le"], stdin=subprocess.PIPE
    ) as other:
        wait_for(lambda: list(out.glob(".*.partial")))
        partial = names(out)
        assert tvf_command("denoise", source, out / "b.wav")[0] == 0
        assert names(out) == [*partial, "b.wav"]
        other.kill()
    assert tvf_command("denoise", source, out / "b.wav")[0] == 0
    assert names(out) == ["b.wav"]


@contextmanager
def largest_file(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix
@pytest.mark.parametrize("suffix", [".ogg", ".flac", ".wav", ".aiff", ".opus", ".mp3", ".m4a", ".mka", ".wv"])
def test_an_output_that_just_fails_to_fit_is_an_error(tmp_path, noisy, suffix):
    source, target = save(tmp_path / "in.wav", noisy[:RATE]), tmp_path / f"out{suffix}"
    denoise_folder.denoise_file(source, target, 1.0, "plus")
    size = target.stat().st_size
    target.unlink()
    for short in (1, 100, 600, 2500, size - 10):
        with pytest.raises(TvfError, match="writing failed|cannot write"), largest_file(size - short):
            denoise_folder.denoise_file(source, target, 1.0, "plus")
        assert names(tmp_path) == ["in.wav"]


# Text and limits


def test_names_stay_text_in_a_scores_file(tmp_path):
    odd = ["=1+1", "'=1+1", "-5", "+a", "@a", " =a", "\ta", "a\rb", "a\r\nb", 'a"b,c', "a;=1", "'a", "日本"]
    write_scores(path := tmp_path / "scores.csv", rows := {name: Row("k", {"pesq": -1.0}) for name in odd})
    assert read_scores(path) == rows
    with path.open(encoding="utf-8", newline="") as stream:
        cells = [row["file"] for row in csv.DictReader(stream)]
    assert len(cells) == len(odd) and not any(cell.lstrip(" ")[0] in "=+-@\t\r" for cell in cells)


@posix
def test_evaluate_survives_odd_names_and_a_console_that_cannot_show_them(
    tvf_command, monkeypatch, tmp_path, pair
):
    for name in ("=1+1", "a\rb"):
        for side, x in zip(("noisy", "clean"), pair):
            save(tmp_path / side / f"{name}.wav", x[:RATE])
    save(tmp_path / "noisy" / "日本.wav", pair[0][:RATE])
    for _ in range(2):  # the second time, from the cache
        with (tmp_path / "console").open("w", encoding="cp1252") as console, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", console)
            flags = ["--metric", "si_sdr", "--jobs", 1, "--out", tmp_path / "scores.csv"]
            assert tvf_command("evaluate", tmp_path / "clean", tmp_path / "noisy", *flags)[0] == 1
        assert r"\u65e5\u672c" in (tmp_path / "console").read_text(encoding="cp1252")
        assert set(read_scores(tmp_path / "scores.csv")) == {"=1+1", "a\rb", "日本"}
        (tmp_path / "scores.csv").unlink()


PAST_A_LIMIT = {
    "32 levels": "[" * 5000 + "]" * 5000,
    "100 digits": f"[{'1' * 5000}]",
    "MB": json.dumps([20] * 1_100_000),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_weights_and_audiograms_past_a_limit_are_refused(tmp_path, limit):
    metadata = {
        "kind": "tvf weights",
        "format": "1",
        "sha256": tensor_digest({}),
        "training": PAST_A_LIMIT[limit],
    }
    save_file({}, tmp_path / "model.safetensors", metadata)
    with pytest.raises(TvfError, match=f"model.safetensors: .*the limit is .*{limit}$"):
        read_weights(tmp_path / "model.safetensors")
    (tmp_path / "ears.json").write_text(PAST_A_LIMIT[limit], encoding="utf-8")
    with pytest.raises(TvfError, match=f"ears.json: .*the limit is .*{limit}$"):
        load_audiogram(str(tmp_path / "ears.json"))


def test_an_audiogram_of_too_many_points_is_refused(tmp_path):
    (tmp_path / "ears.csv").write_text("250,20\n" * 30_000, encoding="utf-8")
    with pytest.raises(TvfError, match="the limit is 50,000 lines or numbers"):
        load_audiogram(str(tmp_path / "ears.csv"))


@pytest.mark.parametrize(("digits", "limit"), [(5000, "100 digits"), (2_000_000, "1 MB")])
def test_settings_past_a_limit_are_refused(tmp_path, digits, limit):
    (path := tmp_path / "settings.ini").write_text(
        f"[mine]\n[mine.a]\nsteps = {'1' * digits}", encoding="utf-8"
    )
    with pytest.raises(TvfError, match=f"the limit is {limit}$"):
        load_profile("mine", path)
