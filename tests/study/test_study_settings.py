"""Profiles: what is refused, what they name, and the settings and records of every release."""

import json
from dataclasses import replace

import pytest
from support import ROOT

from tvf import TvfError
from tvf.report import paper_tables
from tvf.report.contents import all_tables
from tvf.study.results import Results, column_of, published, read_record, write_record
from tvf.study.runs import runs
from tvf.study.settings import Material, Profile, fetch, load_profile

FIRST = ROOT / "tests/released"
RELEASES = [FIRST, FIRST / "second", FIRST / "third"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("subest = 3", "unknown setting 'subest'; did you mean 'subset'"),
        ("subset = -1", "subset must be zero or more"),
        ("subset = few", "subset must be a whole number"),
        pytest.param(
            "subset = " + "1" * 5000, "subset must be a whole number, got .{,40}$", id="long number"
        ),
        pytest.param("#" * 2_000_000, "too large", id="large file"),
        ("seeds = 0", "seeds cannot be empty or zero"),
        ("narrow_noise =", "narrow_noise cannot be empty"),
        ("alphas = 0, 2", "alphas must lie from 0 to 1"),
        ("noise_shares = 1, 1", "a positive number for each of the 1 entries"),
        ("seed = 1\nseed = 2", "line 3"),
        ("baselines = gtcnr", "unknown baseline 'gtcnr'"),
        ("remix = peek", "unknown remix 'peek'; did you mean 'peak'"),
        ("models = paper, plus", r"no section \[mine.plus\]"),
        ("models = big\n[mine.big]", "models must include paper"),
        ("rivals = adam\n[mine.adam]", "rivals needs dev_clips"),
        ("half_strength = plus\neveryday_clips = 1", "half_strength 'plus'"),
        ("ablation_steps = 1", "need plus among the models"),
        ("external = outputs", "of the form 'name: folder'"),
        ("[mine.other]\nbatch = 0", "batch must be a positive"),
        ("[mine.early]\nstart = paper", "not an earlier recipe"),
        ("[mien.paper]", "unknown profile 'mien'"),
        ("[tvf]\nformat = 99", "newer"),
    ],
)
def test_bad_settings_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "settings.ini").write_text(f"[mine]\n{text}\n[mine.paper]", encoding="utf-8")
    with pytest.raises(TvfError, match=cause):
        load_profile("mine", tmp_path / "settings.ini")


def test_the_subsets_nest_and_each_set_has_its_ratios():
    material = Material(Profile("mine", {}, subset=4, small_subset=2, reading_files=1, everyday_clips=3))
    assert set(material.small_subset) < set(material.subset) and len(material["hard_0"]) == 6
    for name in ("reading_peak", "everyday"):
        assert [item.snr_db for item in material[name]] == [-5, 0, 5]


def test_only_the_recipes_that_are_run_need_their_recordings():
    profile = load_profile("open")
    assert {"vocalset", "impacts", "kemar", "surrey-head"} <= set(profile.sources())
    plain = replace(profile, models=("paper",), ear_models=(), typing_clips=0, kept_clips=0)
    assert not {"vocalset", "impacts"} & set(plain.sources())


def test_a_baseline_without_weights_is_named_and_left_out(capsys):
    fetch(Profile("offline", {}, baselines=("deepfilternet3", "gtcrn")))
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith("gtcrn is left out")


def within(old, new):
    return all(within(value, new[key]) for key, value in old.items()) if isinstance(old, dict) else old == new


@pytest.mark.parametrize("release", RELEASES, ids=["first", "second", "third"])
def test_the_record_and_the_settings_of_a_release_open_whole(release, tmp_path):
    results = Results(release)
    stored = json.loads((release / "run.json").read_bytes())
    for name, run in stored["training"].items():  # a release stored the fields of every family
        own = results.run["training"][name]["recipe"]["architecture"]
        shape = run["recipe"]["architecture"]
        run["recipe"]["architecture"] = {field: shape[field] for field in shape.keys() & own.keys()}
    assert within(stored, results.run)
    planned = runs(load_profile("open", release / "settings.ini"))
    for name in planned.keys() & results.record.training.keys():
        assert name.startswith("ablation") or results.record.training[name].recipe == planned[name].recipe
    write_record(results.record, tmp_path)
    assert read_record(tmp_path) == results.record


def test_the_scores_of_every_release_reach_the_tables():
    first, second, third = map(Results, RELEASES)
    assert paper_tables.cell(first, "hard_-5", "paper", "haspi") == "0.629 (0.690)"
    assert len(all_tables(first)) == 12
    assert second.scores("everyday", "plus", "pesq").count() == 300
    assert third.scores("everyday", "studio", "pesq").count() == 300


def test_extending_recipes_gives_those_that_the_second_release_spelt_out():
    then, now = (load_profile("open", release / "settings.ini") for release in RELEASES[1:])
    assert then.recipes.items() <= now.recipes.items()


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{", "damaged"), ("[]", "damaged"), ("[" * 10**5, "damaged"), ('{"format": 9}', "newer")],
    ids=["cut", "list", "deep", "newer"],
)
def test_a_record_that_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "run.json").write_text(text, encoding="utf-8")
    with pytest.raises(TvfError, match=cause):
        Results(tmp_path)


def test_short_names_find_their_columns_and_the_published_values():
    assert column_of("hasqi_mild") == "hasqi_mild_default"
    assert column_of("haspi_calibrated") == "haspi_moderate_calibrated"
    assert published("standard", "paper", "pesq") == 2.06 and published("standard", "clean", "pesq") is None
