"""`tvf evaluate`."""

import json
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from clarity.evaluator.haspi import haspi_v2_be
from clarity.evaluator.hasqi import hasqi_v2_better_ear
from clarity.utils.audiogram import Listener
from scipy.signal import ShortTimeFFT
from support import ROOT

from tvf.data.sample import sample_pair
from tvf.evaluation import mos
from tvf.evaluation.metrics import si_sdr
from tvf.evaluation.scores import read_scores
from tvf.hearing.protocols import hearing_scores


@pytest.fixture
def evaluate(tvf_command, tmp_path, monkeypatch):
    """Write these files and run the command. Gives its exit code, all that it printed, and the rows."""
    monkeypatch.chdir(tmp_path)

    def run(files, arguments):
        for name, audio in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            soundfile.write(name, audio, 48_000, "FLOAT")
        code, output, error = tvf_command("evaluate", "--out", "scores.csv", "--jobs", 1, *arguments.split())
        return code, output + error, read_scores(tmp_path / "scores.csv")

    return run


def test_evaluate_names_what_it_cannot_score_and_caches_the_rest(tvf_command, tmp_path, pair):
    noisy, clean = (x[24_000 : 24_000 + 110_000] for x in pair)
    cases = {
        "good": (clean, noisy),
        "silent": (clean, 0 * noisy),
        "short": (clean[:9000], noisy[:9000]),
        "not finite": (clean, np.where(noisy > 0.1, np.nan, noisy)),
        "lengths differ": (clean, noisy[:60_000]),
        "unpaired": (clean,),
    }
    folders = [tmp_path / "clean", tmp_path / "processed"]
    for name, sides in cases.items():
        for folder, suffix, audio in zip(folders, (".flac", ".wav"), sides):
            folder.mkdir(exist_ok=True)
            soundfile.write(folder / (name + suffix), audio, 48_000, "FLOAT" if suffix == ".wav" else None)
    command = ["evaluate", *folders, "--out", tmp_path / "scores.csv", "--jobs", 1]
    code, output, progress = tvf_command(*command)
    assert "haspi_moderate_calibrated" in output and "_default" not in output
    assert code == 1 and "5 of 6 files were not scored" in output and output.count(" 1 of 6") == 8
    rows = read_scores(tmp_path / "scores.csv")
    assert rows.pop("good").values["si_sdr"] == pytest.approx(si_sdr(clean, noisy), abs=0.01)
    assert all(
        name in row.problems["pesq"] and not row.values and f"  {name}: " in output
        for name, row in rows.items()
    )

    assert "scoring" in progress and tvf_command(*command) == (1, output, "")
    soundfile.write(folders[1] / "good.wav", (clean + noisy) / 2, 48_000)
    tvf_command(*command, "--metric", "si_sdr")
    assert read_scores(tmp_path / "scores.csv")["good"].values["si_sdr"] > si_sdr(clean, noisy) + 5


@pytest.mark.parametrize("keeps_length", [True, False])
@pytest.mark.parametrize("delay", [3, 1_441, 60_000, -12_000])
def test_a_delay_is_removed_and_reported(evaluate, pair, delay, keeps_length):
    noisy, clean = pair
    moved = np.pad(noisy, (max(delay, 0), max(-delay, 0)))[max(-delay, 0) :]
    moved = moved[: len(clean) if keeps_length else len(clean) + delay]
    both = slice(max(-delay, 0), len(clean) - max(delay, 0) * keeps_length)
    code, text, rows = evaluate({"a.wav": clean, "b.wav": moved}, "a.wav b.wav --metric si_sdr")
    assert code == 0 and f"Removed a delay of {delay / 48:.2f} ms" in text
    assert rows["b"].values == pytest.approx(
        {"delay_ms": delay / 48, "si_sdr": si_sdr(clean[both], noisy[both])}, abs=1e-3
    )


def test_a_delay_stays_on_request(evaluate, pair):
    noisy, clean = pair
    files = {"a.wav": clean, "late.wav": np.roll(noisy, 480)}
    assert evaluate(files, "a.wav late.wav --metric si_sdr")[2]["late"].values["si_sdr"] > 0
    _, text, rows = evaluate({}, "a.wav late.wav --metric si_sdr --no-align")
    assert rows["late"].values == pytest.approx({"si_sdr": si_sdr(clean, files["late.wav"])}, abs=1e-3)
    assert "delay" not in text


def test_unrelated_files_do_not_match_but_a_vocoders_output_does(evaluate, pair):
    noisy, clean = pair
    transform = ShortTimeFFT.from_window("hann", 48_000, 1_024, 768)
    spectra = transform.stft(noisy)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(spectra.shape))
    files = {"a.wav": clean, "other.wav": sample_pair(1)[0], "vocoded.wav": transform.istft(spectra * phases)}
    code, text, rows = evaluate(files, "a.wav other.wav --metric si_sdr")
    assert code == 1 and "other: the files do not match" in text and not rows["other"].values
    code, text, rows = evaluate({}, "a.wav vocoded.wav --metric estoi")
    assert code == 0 and "Not aligned" in text and np.isnan(rows["vocoded"].values["delay_ms"])


@pytest.mark.parametrize(("ppm", "clips"), [(50, 3), (-50, 1), (5, 12)])
def test_a_drifting_clock_is_named_and_si_sdr_is_withheld(evaluate, ppm, clips):
    noisy, clean = np.hstack(
        [np.flip(sample_pair(n % 6), 1) if n > 5 else sample_pair(n) for n in range(clips)]
    )
    files = {"a.wav": clean, "b.wav": soxr.resample(noisy, 48_000, 48_000 * (1 + ppm / 1e6))}
    code, text, rows = evaluate(files, "a.wav b.wav --metric si_sdr" + " --metric estoi" * (clips == 1))
    assert code == 1 and "si_sdr" not in rows["b"].values and ("estoi" in rows["b"].values) == (clips == 1)
    assert float(re.search(r"b: the clock drifts by (\S+) ppm", text)[1]) == pytest.approx(ppm, rel=0.25)


def test_each_channel_that_holds_speech_is_scored(evaluate, pair):
    noisy, clean = (x[24_000:72_000] for x in pair)
    better, hiss = (noisy + clean) / 2, np.random.default_rng(0).normal(0, 1e-5, len(clean))
    first, second = si_sdr(clean, noisy), si_sdr(clean, better)
    cases = {
        "anti_phase": ([clean, -clean], [noisy, -better], (first + second) / 2),
        "mono_reference": ([clean], [noisy, better], (first + second) / 2),
        "mono_output": ([clean + better, clean - better], [noisy], first),
        "mono_of_anti_phase": ([clean, -clean], [noisy], first),
        "unused_channel": ([hiss, clean], [0 * hiss, better], second),
        "lost_channel": ([clean, clean], [noisy, 0 * noisy], "the processed file is silent in channel 2"),
        "three": ([clean, clean], [noisy] * 3, "the files have 2 and 3 channels"),
    }
    files = {f"{side}/{name}.wav": np.transpose(x) for name in cases for side, x in zip("ab", cases[name])}
    _, text, rows = evaluate(files, "a b --metric si_sdr")
    found = {name: (row.values | row.problems)["si_sdr"] for name, row in rows.items()}
    assert found == pytest.approx({name: case[2] for name, case in cases.items()}, abs=1e-3)
    assert "3 of 7 files have the mean of their channels' scores" in text


def test_names_pair_up_only_when_there_is_no_doubt(evaluate, pair):
    noisy, clean = (x[24_000:60_000] for x in pair)
    files = {f"clean/{name}.wav": clean for name in ("a", "a_1", "b_clean", "c", "d")}
    outputs = {
        "a_enhanced": 1,
        "a_1_enhanced": 2,
        "denoised-b": 3,
        "c_x": 1,
        "c_y": 1,
        "d": 4,
        "d_enhanced": 1,
    }
    files |= {f"out/{name}.wav": clean + (noisy - clean) / 2**halvings for name, halvings in outputs.items()}
    code, text, rows = evaluate(files, "clean out --metric si_sdr")
    for name, output in {"a": "a_enhanced", "a_1": "a_1_enhanced", "b_clean": "denoised-b"}.items():
        assert rows.pop(name).values["si_sdr"] == pytest.approx(
            si_sdr(clean, files[f"out/{output}.wav"]), abs=1e-3
        )
    assert code == 1 and list(rows) == ["c", "d"]
    assert "'c_x.wav', 'c_y.wav'" in text and "'d.wav', 'd_enhanced.wav'" in text


@pytest.mark.skipif(sys.platform == "win32", reason="a name cannot hold a carriage return")
def test_odd_names_survive_a_console_that_cannot_show_them(evaluate, monkeypatch, tmp_path, pair):
    files = {f"{side}/{name}.wav": x[:48_000] for name in ("=1+1", "a\rb") for side, x in zip("ba", pair)}
    for written in (files | {"b/日本.wav": pair[0]}, {}):  # the second time, from the cache
        with (tmp_path / "console").open("w", encoding="cp1252") as console, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", console)
            code, _, rows = evaluate(written, "a b --metric si_sdr")
        assert code == 1 and set(rows) == {"=1+1", "a\rb", "日本"}
        assert r"\u65e5\u672c" in (tmp_path / "console").read_text(encoding="cp1252")


def test_a_folder_gives_every_file_that_has_sound(evaluate, tmp_path, pair):
    noisy, clean = pair
    (tmp_path / "out").mkdir()
    (tmp_path / "out/notes.txt").write_text("no sound here", encoding="utf-8")
    soundfile.write(tmp_path / "out/a.au", noisy, 48_000)
    code, _, rows = evaluate({"clean/a.wav": clean}, "clean out --metric si_sdr")
    assert code == 0 and rows["a"].values["si_sdr"] == pytest.approx(si_sdr(clean, noisy), abs=0.01)


def test_a_long_recording_is_the_mean_of_its_pieces(evaluate):
    noisy, clean = np.stack([[np.resize(x, 15 * 48_000) for x in sample_pair(n)] for n in range(4)], axis=1)
    clean[1], noisy[2] = 0, (noisy[2] + clean[2]) / 2  # a pause, then less noise
    late = np.pad(noisy.ravel(), (960, 0))
    code, text, rows = evaluate({"a.wav": clean.ravel(), "b.wav": late}, "a.wav b.wav --metric si_sdr")
    mean = np.mean([si_sdr(clean[n], noisy[n]) for n in (0, 2, 3)])
    assert rows["b"].values == pytest.approx(
        {"si_sdr": mean, "delay_ms": 20, "pieces": 3, "pauses": 1}, abs=1e-3
    )
    assert code == 0 and "the mean of 3 pieces, leaving out 1" in text
    late[45 * 48_000 :] = 0
    code, text, _ = evaluate({"b.wav": late}, "a.wav b.wav --metric si_sdr")
    assert code == 1 and "the processed file is silent from 45 to 60 s" in text


def test_memory_does_not_grow_with_the_length(evaluate, pair):
    peaks = []
    for seconds in (45, 270):
        for name, audio in zip(("b.wav", "a.wav"), pair):
            soundfile.write(name, np.resize(audio[::6], seconds * 8_000), 8_000)
        tracemalloc.start()
        assert evaluate({}, "a.wav b.wav --metric si_sdr --no-align")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_opinion_scores_need_no_reference(evaluate, noisy):
    noisy = np.resize(noisy, 10 * 48_000)  # one window
    code, _, rows = evaluate({"out/a.wav": noisy, "out/b.wav": 0 * noisy}, "out")
    assert rows["a"].values == pytest.approx(
        {f"dnsmos_{k}": v for k, v in mos.dnsmos(noisy).items()}, abs=1e-4
    )
    assert code == 1 and set(rows["b"].problems.values()) == {"the processed file is silent"}


def test_the_chosen_ear_is_scored_and_no_response_is_mentioned(evaluate, tmp_path, pair):
    noisy, clean = (x[24_000:60_000] for x in pair)
    (tmp_path / "both.csv").write_text("Ear,500,2000,8000\nRight,40,60,70\nLeft,10,20,NR", encoding="utf-8")
    (tmp_path / "left.csv").write_text("500,10\n2000,20\n8000,120", encoding="utf-8")
    command = "a.wav b.wav --metric hearing --protocol default --audiogram "
    code, text, rows = evaluate({"a.wav": clean, "b.wav": noisy}, command + "both.csv --ear left")
    assert code == 0 and "both.csv: no response is taken as 120 dB HL at 8000 Hz\n" in text
    assert rows == evaluate({}, command + "left.csv")[2]


def test_bad_arguments_are_refused_in_one_line(refused, tmp_path, noisy):
    soundfile.write(file := tmp_path / "a.wav", noisy, 48_000)
    refused("needs no clean speech", "evaluate", file, "--metric", "pesq")
    refused("two files or two folders", "evaluate", file, tmp_path)
    refused("no such file or folder", "evaluate", file, tmp_path / "b.wav")
    refused("--audiogram", "evaluate", file, file, "--ear", "left")
    refused("leave out --ear", "evaluate", file, file, "--binaural", "--audiogram", "mild", "--ear", "left")
    refused("never overwritten", "evaluate", file, "--out", file)


HEARING = "--binaural --metric hearing --audiogram listeners.json --listener L0001 --protocol"


def write_listener(left, right):
    entry = {
        "name": "L0001",
        "audiogram_cfs": [250, 500, 1000, 2000, 3000, 4000, 6000, 8000],
        "audiogram_levels_l": left,
        "audiogram_levels_r": right,
    }
    Path("listeners.json").write_text(json.dumps({"L0001": entry}), encoding="utf-8")
    return Listener.from_dict(entry)


@pytest.fixture
def listener(evaluate):
    return write_listener([30, 35, 45, 55, 60, 65, 70, 70], [10, 15, 20, 30, 35, 40, 45, 50])


@pytest.fixture
def scene(pair):
    """Clean and noisy sound at two ears. The talker is on the left, and the noise is on the right."""
    noisy, clean = (x[30_000:66_000].astype(float) for x in pair)
    target = np.column_stack([clean, np.roll(clean, 20) / 2])
    return target, target + np.outer(noisy - clean, [2, 3])


def by_ending(row):
    return {(column.split("_")[0], column.split("_")[-1]): value for column, value in row.values.items()}


def test_the_example_in_the_manual_gives_pyclaritys_better_ear(evaluate, listener, scene):
    page = (ROOT / "docs/evaluating.md").read_text(encoding="utf-8").split("### In front of a hearing aid")[1]
    code, command = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    target, noisy = (x / 2 for x in scene)
    for name, audio in (("target.wav", target), ("scene.wav", noisy)):
        soundfile.write(name, audio, 48_000, "FLOAT")
    exec(code, example := {})
    status, text, rows = evaluate({}, command.removeprefix("tvf evaluate") + " --no-align")
    assert status == 0 and "_better" in text and "warning" not in text
    aided, ours = [ear[: len(target)] for ear in example["ears"]], by_ending(rows["aided"])
    np.random.seed(0)
    for index, stock in (("haspi", haspi_v2_be), ("hasqi", hasqi_v2_better_ear)):
        assert ours[index, "better"] == pytest.approx(stock(*target.T, *aided, 48_000, listener), abs=0.002)
        assert 0.05 < ours[index, "better"] < 0.99 and abs(ours[index, "left"] - ours[index, "right"]) > 0.01


def test_each_ear_has_its_own_audiogram_and_both_have_one_gain(evaluate, listener, scene):
    target, noisy = scene
    files = {"clean/a.wav": target, "out/a.wav": noisy}
    files |= {"clean/b.wav": target, "out/b.wav": target + (noisy - target) * [4, 0.01]}
    rows = evaluate(files, f"clean out {HEARING} calibrated")[2]
    first, second = by_ending(rows["a"]), by_ending(rows["b"])
    for channel, side in enumerate(("left", "right")):
        audiogram, level = getattr(listener, f"audiogram_{side}"), np.sqrt(np.mean(target**2))
        arguments = target[:, channel], [noisy[:, channel]], audiogram, "calibrated"
        [shared], [alone] = hearing_scores(*arguments, level), hearing_scores(*arguments)
        assert {index: first[index, side] for index in shared} == pytest.approx(shared, abs=2e-4)
        assert shared != pytest.approx(alone, abs=2e-4)
    assert first["hasqi", "better"] == first["hasqi", "left"] > first["hasqi", "right"]
    assert second["hasqi", "better"] == second["hasqi", "right"] > second["hasqi", "left"]


def test_a_deaf_ear_does_not_cost_the_other_its_scores(evaluate, scene):
    write_listener([10] * 8, [120] * 8)
    code, text, rows = evaluate(dict(zip(("a.wav", "b.wav"), scene)), f"a.wav b.wav {HEARING} default")
    assert code == 1 and "right ear: the clean speech is below the threshold" in text
    assert set(by_ending(rows["b"])) == {
        ("haspi", "left"),
        ("hasqi", "left"),
        ("delay", "ms"),
        ("channels", "channels"),
    }


def test_channels_are_kept_apart_and_files_without_two_are_named(evaluate, pair):
    noisy, clean = pair
    opposed, quieter = np.column_stack([clean, -clean]), (noisy + clean) / 2
    both = np.column_stack([noisy, -quieter])
    cases = {
        "late": (opposed, np.pad(both, ((480, 0), (0, 0)))),
        "mono_reference": (clean, both),
        "mono": (opposed, noisy),
        "three": (clean, both[:, [0, 1, 1]]),
        "dead": (opposed, both * [1, 0]),
    }
    files = {
        f"{side}/{name}.wav": x for name, case in cases.items() for side, x in zip(("clean", "out"), case)
    }
    code, text, rows = evaluate(files, "clean out --binaural --metric si_sdr")
    expected = {"si_sdr_left": si_sdr(clean, noisy), "si_sdr_right": si_sdr(clean, quieter), "channels": 2}
    assert rows["late"].values == pytest.approx(expected | {"delay_ms": 10}, abs=1e-3)
    assert rows["mono_reference"].values == pytest.approx(expected | {"delay_ms": 0}, abs=1e-3)
    assert code == 1 and "dead: the processed file is silent in channel 2" in text
    assert rows["dead"].values["si_sdr_left"] == pytest.approx(expected["si_sdr_left"], abs=1e-3)
    for name, count in (("mono", 1), ("three", 3)):
        assert f"{name}: processed file: two ears need 2 channels, and it has {count}" in text
