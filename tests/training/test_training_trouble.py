"""Runs that diverge, collide, or lose a file, and settings that would be ignored."""

import errno
from dataclasses import replace

import numpy as np
import pytest

from tvf import TvfError
from tvf.data.corpora import load_corpus
from tvf.models.weights import read_weights
from tvf.study.settings import load_profile
from tvf.training import loop, output
from tvf.training.recipe import Recipe

TINY = Recipe(batch=2, seconds=0.3, steps=6, validate_every=2, validation_clips=2)
QUICK = ["--profile=quick", "--set=batch=2", "--set=seconds=0.3", "--set=validation_clips=2"]


class Killed(BaseException):
    pass


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run.safetensors"


@pytest.fixture
def run(out, monkeypatch):
    """Train with these validation losses. The run is killed if they run out."""
    corpus = load_corpus(["sample"], ["sample"])

    def with_losses(*losses, recipe=TINY, to=out):
        waiting = list(losses)

        def validate(*_):
            if not waiting:
                raise Killed
            return waiting.pop(0)

        monkeypatch.setattr(loop, "validation_loss", validate)
        try:
            return loop.train(recipe, corpus, to, quiet=True)
        except Killed:
            return read_weights(to)

    return with_losses


def same(first, second):
    return all(np.array_equal(value, second.tensors[name]) for name, value in first.tensors.items())


def test_a_second_run_on_one_output_is_refused(run, out):
    with output.only_writer(out), pytest.raises(TvfError, match="another run is writing"):
        run(1.0, 1.0, 1.0)
    assert run(1.0, 1.0, 1.0).training["finished"] and not list(out.parent.glob(".*.lock"))


@pytest.mark.parametrize("rate", [1, 1000])
def test_a_run_that_diverges_says_so_and_fails(tvf_command, out, rate):
    changes = ("optimiser=adam", "schedule=fixed", f"learning_rate={rate}", "steps=6", "validate_every=2")
    code, said, error = tvf_command("train", out, *QUICK, *(f"--set={change}" for change in changes))
    assert code == 1 and "diverged" in error.splitlines()[-1] and "Kept" not in said


def test_without_its_checkpoint_a_run_says_so_and_keeps_better_weights(run, out):
    before = run(2.0, 1.0)
    out.with_suffix(".checkpoint").unlink()
    with pytest.warns(UserWarning, match="checkpoint is missing"):
        assert same(run(3.0), before)
    after = run(3.0, 3.0)
    assert same(after, before) and after.training["finished"] and after.training["best_step"] == 4


def test_without_its_weights_a_run_resumes_from_its_checkpoint(run, out):
    before = run(1.0, 2.0)
    out.unlink()
    after = run(3.0)
    assert same(after, before) and [row[2] for row in after.training["curve"]] == [1, 2, 3]


@pytest.mark.parametrize("lost", [".checkpoint", ".safetensors"])
def test_a_changed_setting_is_named(run, out, lost):
    run(1.0)
    out.with_suffix(lost).unlink()
    with pytest.raises(TvfError, match="batch was 2, and is now 3"):
        run(1.0, recipe=replace(TINY, batch=3))


def test_a_checkpoint_that_cannot_be_written_is_named(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(output, "save_checkpoint", full)
    with pytest.raises(TvfError, match=r"run\.checkpoint: writing failed \(No space"):
        run(1.0)


def test_sections_and_cell_change_the_papers_model(tvf_command, out):
    assert tvf_command("train", out, *QUICK, "--set=steps=1", "--set=sections=12", "--set=cell=gru")[0] == 0
    tensors = read_weights(out).tensors
    assert len(tensors["head.bias"]) == 36 and "controller.0.cell.weight_hh_l0" in tensors


@pytest.mark.parametrize(
    "changes",
    [
        ["window=2048"],
        ["cell=gru", "learn_decay=yes"],
        ["cepstral_weight=2"],
        ["family=plus", "frame=256"],
        ["family=plus", "local=no", "neighbours=4"],
        ["loss=plus", "time_weight=1"],
        ["singing=songs"],
        ["start=rough"],
    ],
)
def test_a_setting_that_would_change_nothing_is_refused_by_name(refused, out, changes):
    name = changes[-1].partition("=")[0]
    refused(f"{name} has no effect", "train", out, *QUICK, *(f"--set={change}" for change in changes))


def test_an_unused_setting_in_a_file_warns_and_format_1_keeps_its_meaning(tmp_path):
    (path := tmp_path / "settings.ini").write_text(
        "[mine]\n[mine.paper]\nsections = 12\nwindow = 512\n", encoding="utf-8"
    )
    with pytest.warns(UserWarning, match=r"\[mine.paper\]: window has no effect") as caught:
        assert load_profile("mine", path).recipes["paper"].architecture.paper_sections == 12
    assert len(caught) == 1
    path.write_text("[tvf]\nformat = 1\n[mine]\n[mine.paper]\nsections = 12\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="sections has no effect.*set format = 2"):
        shape = load_profile("mine", path).recipes["paper"].architecture
    assert (shape.sections, shape.paper_sections) == (12, 35)


def test_a_recipe_extends_only_an_earlier_one(tmp_path):
    (path := tmp_path / "settings.ini").write_text(
        "[mine]\n[mine.paper]\nextends = later\n[mine.later]\n", encoding="utf-8"
    )
    with pytest.raises(TvfError, match="extends 'later', which is not an earlier recipe"):
        load_profile("mine", path)
