"""Folders and lists of files: what is taken, what it is called, and that one bad file costs only itself."""

import os
import sys

import numpy as np
import pytest
import soundfile
from media_support import RATE, linux, names, posix, read, save
from support import needs, run

from tvf.commands import denoising
from tvf.media.jobs import Job
from tvf.media.reading import audio_files, files_below
from tvf.runtime import denoise_file


def test_a_folder_of_odd_names_is_finished_despite_a_bad_file(tvf_command, tmp_path, noisy):
    wav = save(tmp_path / "in.wav", noisy[:999])
    names = ["-dash.wav", "sub/a b: [1] 100%.wav", "héllo 日本語.wav", "x" * 250 + ".wav"]
    names += [os.fsdecode(b"latin\xe9.wav")] if sys.platform == "linux" else []
    (tmp_path / "in" / "sub").mkdir(parents=True)
    for name in names:
        (tmp_path / "in" / name).write_bytes(wav.read_bytes())
    (tmp_path / "in" / "bad.wav").write_text("not audio", encoding="utf-8")
    (tmp_path / "in" / "notes.txt").write_text("not audio", encoding="utf-8")
    for _ in range(2):  # the second time, the output folder lies full inside the input
        code, output, error = tvf_command("denoise", tmp_path / "in", tmp_path / "in" / "out", "--overwrite")
        assert (code, output) == (1, f"Denoised {len(names)} of {len(names) + 1} files.\n")
        failure, skipped = error.splitlines()
        assert "bad.wav: not an audio file" in failure
        assert "skipped 1 file" in skipped and skipped.endswith("notes.txt")
    assert all(len(read(tmp_path / "in" / "out" / name)[0]) for name in names)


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
    monkeypatch.setattr(denoise_file, "available_cores", lambda: 2)
    job = Job(save(tmp_path / "a.wav", np.zeros(9)), tmp_path / "b.wav")
    assert [denoise_file.workers_for([job] * count) for count in (3, 500)] == [1, 2]


def test_wildcards_are_expanded_where_the_shell_does_not(tvf_command, refused, monkeypatch, tmp_path, noisy):
    for name in ("a.wav", "b.wav", "c.flac"):
        save(tmp_path / "take [1]" / name, noisy[:999])
    refused("No such file", "denoise", tmp_path / "take [1]" / "*.wav", f"{tmp_path}/out/")
    monkeypatch.setattr(denoising, "SHELL_EXPANDS", False)
    assert tvf_command("denoise", tmp_path / "take [1]" / "*.wav", f"{tmp_path}/out/")[0] == 0
    assert names(tmp_path / "out") == ["a.wav", "b.wav"]
    refused("*.mp3", "denoise", tmp_path / "*.mp3", f"{tmp_path}/out/")


def test_two_inputs_of_one_name_get_numbers(tvf_command, tmp_path, noisy):
    sources = [save(tmp_path / folder / "a.wav", noisy[:999]) for folder in "xy"]
    code, _, error = tvf_command("denoise", *sources, tmp_path / "out")
    assert (code, names(tmp_path / "out")) == (0, ["a-2.wav", "a.wav"])
    assert f"(a.wav is the output of {sources[0]})" in error


@needs("ffmpeg")
def test_a_film_with_no_sound_is_skipped_and_a_broken_one_fails(tvf_command, refused, tmp_path):
    (folder := tmp_path / "in").mkdir()
    run("ffmpeg", "-f", "lavfi", "-i", "testsrc=s=32x32:d=0.1", folder / "silent.avi")
    refused("holds no audio files, only silent.avi", "denoise", folder, tmp_path / "out")
    (folder / "broken.mp4").write_text("not a film", encoding="utf-8")
    code, _, error = tvf_command("denoise", folder, tmp_path / "out")
    assert code == 1 and "broken.mp4: not an audio file" in error and "skipped 1 file" in error


@pytest.fixture
def first_file_does(monkeypatch, tmp_path, noisy):
    for name in "abc":
        save(tmp_path / "in" / f"{name}.wav", noisy[:999])
    work = denoise_file.denoise_file

    def patch(fault):
        def faulty(source, *rest):
            return fault() if source.stem == "a" else work(source, *rest)

        monkeypatch.setattr(denoise_file, "denoise_file", faulty)

    return patch


def test_a_bug_costs_only_its_file(tvf_command, first_file_does, tmp_path):
    first_file_does(lambda: 1 / 0)
    code, _, error = tvf_command("denoise", tmp_path / "in", tmp_path / "out")
    assert (code, error.count("ZeroDivision"), names(tmp_path / "out")) == (1, 1, ["b.wav", "c.wav"])


@linux
def test_a_worker_that_dies_is_one_line(refused, first_file_does, tmp_path):
    first_file_does(lambda: os._exit(9))
    refused("a process died", "denoise", tmp_path / "in", tmp_path / "out", "--jobs", 2)
    assert set(names(tmp_path / "out")) <= {"b.wav", "c.wav"}
