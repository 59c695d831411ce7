"""Which models a profile trains, how their weights are replaced, and `tvf train`."""

import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from study_support import TINY, Killed, kill_at_second_validation, profile_from
from support import ROOT
from torch.distributed import run as torchrun

from tvf.models.weights import read_weights
from tvf.study import runs as runs_module
from tvf.study.runs import distinct_runs, ensure_trained, repeats, runs, train_all, weights_file
from tvf.study.settings import load_profile
from tvf.training.keys import stored_recipe

TWO_STEPS = f"{TINY}steps = 2\nvalidate_every = 1\n"
OWN_DATA = ("--set=singing_share=0", "--set=music_share=0")
FINISH = ["--speech=sample", "--noise=sample", "--set=steps=1", "--set=batch=2", "--set=validation_clips=2"]


def test_identical_runs_share_their_weights_and_their_seeds(tmp_path):
    quick = replace(load_profile("quick"), seeds=2)
    found = runs(quick)
    assert found["narrow"].recipe.steps == found["wide"].recipe.steps < found["paper"].recipe.steps
    assert "weight_50000" not in distinct_runs(quick)
    assert weights_file(quick, tmp_path, "weight_50000").stem == "wide"
    assert repeats(quick)["weight_50000"] == {"wide_seed1": found["wide"].changed(seed=1)}


def test_shipped_weights_are_replaced_only_in_the_project_and_only_by_finished_ones(tmp_path, monkeypatch):
    (assets := tmp_path / "assets").mkdir()
    shipped = shutil.copyfile(runs_module.ASSETS / "paper.safetensors", assets / "paper.safetensors")
    before = shipped.read_bytes()
    monkeypatch.setattr(runs_module, "ASSETS", assets)
    monkeypatch.setattr(runs_module, "PROJECT", tmp_path)
    profile = profile_from(tmp_path, f"[open]\n[open.paper]\n{TWO_STEPS}", "open")

    assert ensure_trained(profile, tmp_path / "build/open", "paper") == "trained"
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_at_second_validation(patch)
        ensure_trained(profile, tmp_path, "paper")
    assert list(assets.iterdir()) == [shipped] and shipped.read_bytes() == before

    assert ensure_trained(profile, tmp_path, "paper") == "resumed"
    assert read_weights(shipped).training["finished"] and read_weights(shipped).training["steps"] == 2
    assert [path.read_bytes() for path in (tmp_path / "build/replaced").iterdir()] == [before]
    assert not list((tmp_path / "build/training").iterdir())


def test_a_run_that_a_release_left_unfinished_resumes_where_it_is(tmp_path):
    (models := tmp_path / "data/models").mkdir(parents=True)
    for path in (ROOT / "tests/released/third").glob("unfinished.*"):
        shutil.copy(path, models / f"paper{path.suffix}")
    recipe = read_weights(models / "paper.safetensors").training["recipe"]
    profile = replace(load_profile("quick"), recipes={"paper": stored_recipe(recipe)})
    assert [ensure_trained(profile, tmp_path, "paper") for _ in range(2)] == ["resumed", "up to date"]


def test_an_earlier_stage_is_trained_first_also_under_torchrun(tmp_path, tvf_command, monkeypatch):
    """torchrun's own parser reads the command, which then runs in this process."""

    def launch(command):
        parsed = torchrun.parse_args(command[3:])
        assert (parsed.training_script, parsed.module, parsed.nproc_per_node) == ("tvf", True, "2")
        return subprocess.CompletedProcess(command, tvf_command(*parsed.training_script_args)[0])

    monkeypatch.setattr(runs_module, "subprocess", SimpleNamespace(run=launch))
    recipes = f"[mine.early]\n{TWO_STEPS}[mine.paper]\nextends = early\nstart = early"
    profile = profile_from(tmp_path, f"[mine]\nprocesses = 2\nloss_weights = 50000\n{recipes}")
    for outcome in ("trained", "up to date"):
        done = train_all(profile, tmp_path, tmp_path / "settings.ini")
        assert list(done) == [(name, outcome) for name in ("early", "paper", "narrow")]


def test_training_stops_if_the_recipes_singing_is_not_here(refused, tmp_path):
    out = tmp_path / "mine.safetensors"
    for cure in ("tvf data download vocalset", "singing_share=0"):
        refused(cure, "train", out, "--recipe=plus", *FINISH)
    refused("tvf data download", "train", out, "--recipe=studio", "--set=singing_share=0", *FINISH)
    assert not out.exists()


def test_a_finishing_recipe_starts_from_the_shipped_weights(tvf_command, tmp_path):
    out = tmp_path / "mine.safetensors"
    assert tvf_command("train", out, "--recipe=plus", *OWN_DATA, *FINISH)[0] == 0
    mine, shipped = (read_weights(model).tensors["embed.weight"] for model in (out, "plus"))
    assert 0 < np.abs(mine - shipped).max() < 0.01


def test_a_finishing_recipe_takes_the_shape_of_released_weights(tvf_command, tmp_path):
    out = tmp_path / "mine.safetensors"
    start = ROOT / "tests/released/plus.safetensors"
    assert tvf_command("train", out, "--recipe=live", "--start", start, *OWN_DATA, *FINISH)[0] == 0
    assert read_weights(out).architecture == replace(read_weights(start).architecture, live=True)
