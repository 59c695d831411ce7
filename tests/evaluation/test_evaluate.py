import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import lfilter

import tvf
from tvf.data.sample import sample_pair
from tvf.evaluation import mos
from tvf.evaluation.alignment import find_delay
from tvf.evaluation.metrics import si_sdr
from tvf.evaluation.scores import read_scores
from tvf.models.weights import SHIPPED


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
    noisy, clean = pair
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
    assert code == 1 and "5 of 6 files were not scored" in output and output.count(" 1 of 6") == 10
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
@pytest.mark.parametrize("delay", [3, 480, 1_441, 60_000, -960, -12_000])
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


def test_a_delay_stays_on_request_and_none_is_invented(evaluate, pair):
    noisy, clean = pair
    files = {"a.wav": clean, "late.wav": np.roll(noisy, 480), "other.wav": noisy[::-1]}
    assert evaluate(files, "a.wav late.wav --metric si_sdr")[2]["late"].values["si_sdr"] > 0
    _, text, rows = evaluate({}, "a.wav late.wav --metric si_sdr --no-align")
    assert rows["late"].values == pytest.approx({"si_sdr": si_sdr(clean, files["late.wav"])}, abs=1e-3)
    assert "delay" not in text
    _, text, rows = evaluate({}, "a.wav other.wav --metric si_sdr")
    assert np.isnan(rows["other"].values["delay_ms"]) and "Scored as they are" in text


@pytest.mark.parametrize("number", range(6))
def test_a_minimum_phase_filter_is_no_delay(number):
    noisy, clean = sample_pair(number)
    outputs = [tvf.denoise(noisy, 48_000, model=model) for model in SHIPPED] + [
        lfilter([0.02], [1, -0.98], noisy)
    ]
    assert [find_delay(clean, output) for output in outputs] == [0] * len(outputs)


def test_a_delay_is_found_through_a_telephone_band_and_a_change_of_sign(pair):
    noisy, clean = pair
    narrow = soxr.resample(soxr.resample(noisy, 48_000, 8_000), 8_000, 48_000)
    assert find_delay(clean, -np.pad(narrow, (777, 0))) == 777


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
    for name, output in {"a": "a_enhanced", "a_1": "a_1_enhanced", "b_clean": "denoised-b", "d": "d"}.items():
        assert rows.pop(name).values["si_sdr"] == pytest.approx(
            si_sdr(clean, files[f"out/{output}.wav"]), abs=1e-3
        )
    assert code == 1 and list(rows) == ["c", "d_enhanced"] and "'c_x.wav', 'c_y.wav'" in text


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
    for seconds in (45, 450):
        for name, audio in zip(("b.wav", "a.wav"), pair):
            soundfile.write(name, np.resize(audio[::6], seconds * 8_000), 8_000)
        tracemalloc.start()
        assert evaluate({}, "a.wav b.wav --metric si_sdr --no-align")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_opinion_scores_need_no_reference(evaluate, noisy):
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
    assert code == 0 and "tvf: both.csv: no response is taken as 120 dB HL at 8000 Hz\n" in text
    assert rows == evaluate({}, command + "left.csv")[2]


def test_bad_arguments_are_refused_in_one_line(refused, tmp_path, noisy):
    soundfile.write(file := tmp_path / "a.wav", noisy, 48_000)
    refused("needs no clean speech", "evaluate", file, "--metric", "pesq")
    refused("two files or two folders", "evaluate", file, tmp_path)
    refused("no such file or folder", "evaluate", file, tmp_path / "b.wav")
    refused("--audiogram", "evaluate", file, file, "--ear", "left")
    refused("never overwritten", "evaluate", file, "--out", file)
