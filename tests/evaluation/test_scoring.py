"""The loop that scores, its cache, the score files and the intervals."""

import csv
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tvf.data.corpora import load_pools
from tvf.data.events import RoomMixer
from tvf.data.testsets import load_tests, validation_items
from tvf.errors import TvfError
from tvf.evaluation.measures import SI_SDR, Measure
from tvf.evaluation.scores import RESAMPLES, Ledger, Row, interval, metric_of, read_scores, write_scores
from tvf.evaluation.scoring import UNPROCESSED, System, folder_system, model_system, score, score_sounds
from tvf.project import UNRECORDED, with_ours


def test_nothing_is_scored_twice_even_under_another_name(tmp_path, capsys):
    item = load_tests("sample")["hard_5"][0]
    tasks = [(UNPROCESSED, SI_SDR), (System("twin", UNPROCESSED.identity), SI_SDR)]
    assert [score([(item, tasks)], tmp_path) for _ in range(2)] == [1, 0]
    rows = read_scores(tmp_path / "unprocessed.csv")
    assert rows[item.name].values == pytest.approx({"si_sdr": 5}, abs=0.2)
    assert read_scores(tmp_path / "twin.csv") == rows
    assert Ledger(tmp_path).entries["twin"]["cpu_seconds"] == 0
    assert "1/1" in capsys.readouterr().err


def test_a_models_identity_covers_its_alpha():
    assert model_system("a", "paper").identity != model_system("a", "paper", alpha=0.5).identity


def test_other_rounding_keeps_validation_scores_and_other_recordings_do_not(tmp_path, monkeypatch):
    def scored(pools):
        return score(
            [(item, [(UNPROCESSED, SI_SDR)]) for item in validation_items(pools, 1)], tmp_path, jobs=1
        )

    pools, example = load_pools(["sample"], ["sample"], held_out=True), RoomMixer.example
    assert scored(pools) == 1
    monkeypatch.setattr(RoomMixer, "example", lambda *given: np.add(example(*given), 2e-7))
    assert scored(pools) == 0
    assert scored(replace(pools, noise=pools.speech)) == 1


def test_a_folder_of_outputs_with_no_matching_name_is_an_error(tmp_path):
    (tmp_path / "other.wav").touch()
    with pytest.raises(TvfError, match="no file is named like one of the test's, such as 0_traffic"):
        folder_system("mine", tmp_path, load_tests("sample")["standard"])


def test_a_piece_that_a_metric_refuses_is_skipped_but_a_silent_one_is_a_fault():
    def peak(clean, outputs):
        if outputs[0].max() == 3:
            raise TvfError("no speech")
        return [{"peak": outputs[0].max()}]

    clean = np.tile([1.0, -1.0], 45 * 24_000)
    outputs = [clean * np.repeat(gains, 15 * 48_000) for gains in ([1, 3, 2], [1, 0, 2], [3, 3, 3])]
    skipped, silent, refused = score_sounds(clean, outputs, [Measure(("peak",), peak)])
    assert skipped.values == {"peak": 1.5}
    assert silent.problems == {"peak": "the processed file is silent from 15 to 30 s"}
    assert refused.problems == {"peak": "no speech"}


def test_score_files_keep_text_as_text_and_a_damaged_one_is_named(tmp_path):
    odd = ["=1+1", "'=1+1", "-5", "+a", "@a", " =a", "\ta", "a\rb", "a\r\nb", 'a"b,c', "a;=1", "'a", "日本"]
    rows = {name: Row("k1", {"pesq": -1.0}) for name in odd} | {"~": Row("k2", problems={"pesq": "silent"})}
    write_scores(path := tmp_path / "scores.csv", rows)
    assert read_scores(path) == rows
    with path.open(encoding="utf-8", newline="") as stream:
        assert not [row for row in csv.DictReader(stream) if row["file"].lstrip(" ")[0] in "=+-@\t\r"]
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(TvfError, match="damaged"):
        read_scores(path)


def test_the_ledger_adds_up_over_runs(tmp_path):
    for seconds in (2, 3):
        ledger = Ledger(tmp_path)
        ledger.open("older", afresh=False)
        ledger.charge("older", seconds)
        ledger.save()
    assert Ledger(tmp_path).entries == {"older": {"cpu_seconds": 5, "origins": with_ours([UNRECORDED])}}


def test_a_column_names_its_metric():
    assert [metric_of(column).name for column in ("si_sdr", "haspi_mild", "dnsmos_bak")] == [
        "si_sdr",
        "haspi",
        "mos",
    ]
    assert metric_of("delay_ms") is None


@pytest.mark.parametrize("count", [90, 1_001])
def test_an_interval_is_the_seeded_bootstrap_of_the_files(count):
    values = np.random.default_rng(1).normal(1, 1, count)
    means = values[np.random.default_rng(0).integers(count, size=(RESAMPLES, count))].mean(axis=1)
    wanted = (values.mean(), *np.percentile(means, [2.5, 97.5]))
    assert interval(pd.Series([*values, np.nan])) == pytest.approx(wanted, abs=1e-12)


def test_an_interval_over_thousands_of_files_needs_little_memory():
    tracemalloc.start()
    interval(pd.Series(np.arange(3_000.0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_an_interval_by_unit_is_that_of_the_units_means():
    levels = np.random.default_rng(0).normal(size=12)
    values, units = pd.Series(np.repeat(levels, 25)), pd.Series(np.repeat(list("abcdefghijkl"), 25))
    mean, low, high = interval(values, units=units[::-1])
    assert (low, high) == pytest.approx(stats.t.interval(0.95, 11, mean, stats.sem(levels)), abs=0.04)
    assert np.isnan(interval(values[:25], units=units)[1:]).all()
