"""`tvf.compare`, and its agreement with `tvf evaluate`."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import tvf
from tvf.data.sample import SAMPLE, sample_pair
from tvf.evaluation import scoring
from tvf.evaluation.folders import score_folders
from tvf.evaluation.measures import SI_SDR
from tvf.evaluation.metrics import si_sdr

NOISY = sorted((SAMPLE / "test/noisy").iterdir())


def compared(systems, **options):
    return tvf.compare(systems, **{"test": "sample", "metrics": ["si_sdr"], "jobs": 1} | options)


def write(path, audio, rate=48_000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, soxr.resample(audio, 48_000, rate) if rate != 48_000 else audio, rate, "FLOAT")


@pytest.fixture(scope="module")
def pairs():
    return [sample_pair(number) for number in range(6)]


@pytest.fixture
def outputs(tmp_path, pairs):
    """A folder with the sample at half its noise, under longer names."""
    for path, (noisy, clean) in zip(NOISY, pairs):
        write(tmp_path / "outputs" / f"{path.stem}_enhanced.wav", (noisy + clean) / 2)
    return tmp_path / "outputs"


@settings(max_examples=10, phases=[Phase.explicit, Phase.generate])
@example(
    delays=[244, 4_300], rates=(44_100, 16_000), gains=[1, 0], names=("a", "a_1"), suffixes=("_noisy", "")
)
@given(
    delays=st.lists(st.just(0) | st.integers(100, 9_000) | st.integers(-3_000, -100), min_size=2, max_size=2),
    rates=st.tuples(*[st.sampled_from([48_000, 16_000, 44_100])] * 2),
    gains=st.sampled_from([[1], [1, -1], [1, 0.5], [1, 0], [1, 1, 1]]),
    names=st.sampled_from([("a", "b"), ("a", "a_1"), ("ann/0", "bo/0"), ("ann/x", "bo/y"), ("=1+1", "é b")]),
    suffixes=st.tuples(st.sampled_from(["", "_noisy"]), st.sampled_from(["", "_enhanced", "-out 2"])),
)
def test_evaluate_and_compare_agree(tmp_path_factory, delays, rates, gains, names, suffixes):
    top, truth = tmp_path_factory.mktemp("agree"), []
    for number, (name, delay) in enumerate(zip(names, delays)):
        narrow = (
            soxr.resample(x[24_000:72_000], 48_000, 12_000) for x in sample_pair(number)
        )  # fits every rate
        noisy, clean = (np.outer(soxr.resample(x, 12_000, 48_000), gains) for x in narrow)
        better = (noisy + clean) / 2
        write(top / "test/clean" / f"{name}.wav", clean, rates[0])
        write(top / "test/noisy" / f"{name}{suffixes[0]}.wav", noisy, rates[0])
        moved = np.pad(better, ((max(delay, 0), 0), (0, 0)))[max(-delay, 0) :]
        write(top / "out" / f"{name}{suffixes[1]}.wav", moved, rates[1])
        truth.append(si_sdr(clean[:, 0], better[:, 0]))
    with warnings.catch_warnings(action="ignore"):
        table = compared({"out": top / "out"}, test=top / "test")
    for system, folder in (("out", "out"), ("unprocessed", "test/noisy")):
        rows = score_folders(top / "test/clean", top / folder, [SI_SDR], jobs=1).values()
        assert table.loc[system, "si_sdr"] == pytest.approx(np.mean([row.values["si_sdr"] for row in rows]))
    assert table.loc["out", "files"] == 2
    assert table.loc["out", "si_sdr"] == pytest.approx(np.mean(truth), abs=0.5)


def test_a_late_folder_and_a_late_function_score_as_if_on_time(outputs):
    on_time = compared({"folder": outputs}).loc["folder", "si_sdr"]
    for path in sorted(outputs.iterdir())[1:]:
        write(path, np.roll(soundfile.read(path)[0], 480))
    late = {"folder": outputs, "cut": lambda x: np.roll(x, 480), "longer": lambda x: np.pad(x, (480, 0))}
    with pytest.warns(UserWarning) as caught:
        table = compared(late)
    assert str(caught[0].message) == "folder: Removed a delay of 10.00 ms from 5 of 6 files."
    assert table.loc["folder", "si_sdr"] == pytest.approx(on_time, abs=0.05)
    assert table.loc[["cut", "longer"], "si_sdr_diff"].tolist() == pytest.approx([0, 0], abs=0.05)


@pytest.mark.parametrize("other", ["_noisy.wav", ".wav", "_enhanced.flac"])
def test_two_files_that_could_be_one_output_are_named(outputs, other):
    shutil.copy(NOISY[2], outputs / f"2_rain{other}")
    with pytest.raises(tvf.TvfError, match="could each be 2_rain") as caught:
        compared([outputs])
    assert f"'2_rain{other}'" in str(caught.value) and "'2_rain_enhanced.wav'" in str(caught.value)


def test_corrupt_missing_and_unrelated_outputs_are_left_out_of_every_row(outputs, pairs):
    first, second, third, *_ = sorted(outputs.iterdir())
    first.write_bytes(b"RIFF and then no sound")
    second.unlink()
    write(third, np.resize(pairs[4][1], len(pairs[2][1])))
    with pytest.warns(UserWarning, match="3 of 6 files are left out.*0_traffic.*processed file: "):
        table = compared([outputs])
    wanted = np.mean([si_sdr(clean, noisy) for noisy, clean in pairs[3:]])
    assert table.loc["unprocessed", "si_sdr"] == pytest.approx(wanted, abs=1e-3)


def test_one_file_has_no_interval(tvf_command, tmp_path, pairs):
    for side, audio in zip(("noisy", "clean"), pairs[0]):
        write(tmp_path / side / "a.wav", audio[:48_000])
    row = compared(["paper"], test=tmp_path).loc["paper"]
    assert row.si_sdr_diff > 0 and np.isnan([row.si_sdr_low, row.si_sdr_high]).all()
    _, said, _ = tvf_command("compare", "paper", "--test", tmp_path, "--metric", "si_sdr")
    assert "One file gives no interval" in said and "[" not in said and "nan" not in said


def test_every_kind_of_system_gives_the_same_score_for_the_same_sound(tmp_path, pairs):
    def function(x):
        return tvf.denoise(x, 48_000, model="paper")

    gains = []
    for number, pair in enumerate(pairs[:3]):
        noisy, clean = (x[:60_000] for x in pair)
        for side, audio in (("test/noisy", noisy), ("test/clean", clean), ("out", function(noisy))):
            write(tmp_path / side / f"{number}.wav", audio)
        gains.append(si_sdr(clean, function(noisy)) - si_sdr(clean, noisy))
    kinds = {
        "name": "paper",
        "file": Path(shutil.copy(SAMPLE.parent / "paper.safetensors", tmp_path)),
        "folder": tmp_path / "out",
        "module": tvf.load_model("paper"),
        "function": function,
    }
    table = compared(kinds, test=tmp_path / "test")
    assert list(table.index) == ["unprocessed", *kinds] and set(table["files"]) == {3}
    assert table["si_sdr_diff"].tolist() == pytest.approx([0, *[np.mean(gains)] * 5], abs=2e-3)
    low, high = table.loc["name", ["si_sdr_low", "si_sdr_high"]]
    assert min(gains) - 1e-3 < low < np.mean(gains) < high < max(gains) + 1e-3


def test_scores_are_reused_for_a_model_and_never_for_a_function(monkeypatch):
    def mine(x):
        return x + hum * np.sin(np.arange(len(x)))

    hum, scored, real = 0.0, [], scoring.score_item
    assert compared(["paper", mine]).loc["mine", "si_sdr_diff"] == pytest.approx(0, abs=1e-3)
    monkeypatch.setattr(
        scoring, "score_item", lambda item, tasks, jobs: scored.append(tasks) or real(item, tasks)
    )
    hum = 0.1
    assert compared(["paper", mine]).loc["mine", "si_sdr_diff"] < -3
    assert [len(tasks) for tasks in scored] == [1] * 6


def test_the_command_prints_and_writes_the_table(tvf_command, refused, tmp_path):
    options = ["--test", SAMPLE / "test", "--metric", "si_sdr", "--jobs", "1"]
    code, said, _ = tvf_command(
        "compare", "paper", "--against", "paper", "--out", tmp_path / "t.csv", *options
    )
    row = pd.read_csv(tmp_path / "t.csv", index_col="system").loc["unprocessed"]
    assert code == 0 and row.si_sdr_diff < -2
    assert f"{row.si_sdr:.1f}  {row.si_sdr_diff:+.1f} [{row.si_sdr_low:+.1f}, {row.si_sdr_high:+.1f}]" in said
    refused("did you mean 'paper'", "compare", "papr", *options)
    refused("not among the systems", "compare", "paper", "--against", "plus", *options)
    refused("tvf data download gtcrn", "compare", "gtcrn", *options)
    refused("tvf data download", "compare", "paper")


def test_a_function_must_return_one_channel():
    with pytest.raises(tvf.TvfError, match="must return the channels of its input"):
        compared([lambda x: np.stack([x, x])])
