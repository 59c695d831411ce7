"""Runs that stop early, are killed, diverge, collide, or lose a file."""

import shutil
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ROOT, TVF

import tvf
from tvf.data.corpora import load_corpus
from tvf.models.architecture import Paper
from tvf.models.weights import read_weights
from tvf.project import UNRECORDED, origin
from tvf.training import loop
from tvf.training.keys import stored_recipe
from tvf.training.recipe import Recipe

TINY = Recipe(batch=2, seconds=0.3, steps=6, validate_every=2, validation_clips=2)


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def decoded_once(data_folder, tmp_path_factory, monkeypatch):
    """These tests share one data folder, so that the sample is decoded once for all of them."""
    monkeypatch.setenv("TVF_DATA", str(tmp_path_factory.getbasetemp() / "training-data"))


@pytest.fixture
def corpus():
    return load_corpus(["sample"], ["sample"])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run.safetensors"


@pytest.fixture
def run(corpus, out, monkeypatch):
    """Train with these validation losses. The run is killed if they run out."""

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


def assert_same(first, second, tolerance=0.0):
    for name, value in first.tensors.items():
        np.testing.assert_allclose(second.tensors[name], value, atol=tolerance, rtol=0, err_msg=name)


def test_a_killed_command_resumes_to_the_same_weights(tvf_command, tmp_path):
    settings = ("batch=2", "seconds=0.3", "steps=20", "validate_every=2", "validation_clips=2")
    flags = ["--speech=sample", "--noise=sample", *(f"--set={setting}" for setting in settings)]
    with subprocess.Popen([TVF, "train", tmp_path / "killed.safetensors", *flags]) as process:
        while not (tmp_path / "killed.checkpoint").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not read_weights(tmp_path / "killed.safetensors").training["finished"]
    for name in ("killed", "whole"):
        assert tvf_command("train", tmp_path / f"{name}.safetensors", *flags)[0] == 0
    killed, whole = (read_weights(tmp_path / f"{name}.safetensors") for name in ("killed", "whole"))
    assert_same(killed, whole)
    assert killed.training["curve"] == whole.training["curve"]
    assert (tmp_path / "whole.loss.png").exists() and not (tmp_path / "killed.checkpoint").exists()


@pytest.mark.parametrize("release", [".", "second", "third"])
def test_a_checkpoint_of_each_release_resumes_as_if_never_stopped(corpus, tmp_path, release):
    for path in (ROOT / "tests/released" / release).glob("unfinished.*"):
        shutil.copy(path, tmp_path)
    before = read_weights(out := tmp_path / "unfinished.safetensors").training
    recipe = stored_recipe(before["recipe"])
    resumed = loop.train(recipe, corpus, out, quiet=True)
    assert not before["finished"] and resumed.training["finished"]
    assert resumed.training["curve"][0] == before["curve"][0]
    assert resumed.training["origins"] == [*before.get("origins", [UNRECORDED]), origin()]
    assert_same(
        resumed, loop.train(recipe, corpus, tmp_path / "whole.safetensors", quiet=True), tolerance=1e-3
    )


def test_the_best_weights_are_kept_and_patience_stops(run, tmp_path):
    stopped = run(3.0, 1.0, 2.0, 2.0, recipe=replace(TINY, steps=99, patience=2))
    assert stopped.training["finished"] and (stopped.training["steps"], stopped.training["best_step"]) == (
        8,
        4,
    )
    assert_same(stopped, run(3.0, 1.0, recipe=replace(TINY, steps=4), to=tmp_path / "short.safetensors"))


def test_training_takes_one_thread_unless_told_otherwise(corpus, tmp_path, monkeypatch):
    seen = []
    before = torch.get_num_threads()
    monkeypatch.setattr(loop, "validation_loss", lambda *_: seen.append(torch.get_num_threads()) or 1.0)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    torch.set_num_threads(2)
    try:
        loop.train(replace(TINY, steps=1), corpus, tmp_path / "a.safetensors")
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        loop.train(replace(TINY, steps=1), corpus, tmp_path / "b.safetensors")
    finally:
        torch.set_num_threads(before)
    assert seen == [1, 2]


def test_a_gpu_is_used_only_on_request_which_is_no_part_of_the_key(run, monkeypatch):
    """No GPU takes part: the test notes where the model is sent, and leaves it on the CPU."""
    sent = []
    monkeypatch.delenv("TVF_GPU", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(torch.nn.Module, "to", lambda _, device: sent.append(device))
    monkeypatch.setattr(loop, "train_step", lambda *_: 1.0)
    run(1.0)
    monkeypatch.setenv("TVF_GPU", "1")
    assert run(1.0).training["steps"] == 4 and sent == ["cpu", "cuda"]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(tvf.TvfError, match="finds none"):
        run(1.0)


def test_a_trained_model_of_another_width_runs_compiled(run, out, noisy):
    weights = run(
        1.0, recipe=replace(TINY, architecture=Paper(width=41, learn_decay=True), learning_rate=0.01)
    )
    assert np.ptp(weights.tensors["controller.0.decay_logit"]) > 0
    expected = tvf.load_model(out)(torch.tensor(noisy[:20_000])[None])[0].detach()
    np.testing.assert_allclose(tvf.denoise(noisy[:20_000], 48_000, model=out), expected, atol=2e-5)


def test_a_second_run_on_one_output_is_refused(run, out):
    with loop.only_writer(out), pytest.raises(tvf.TvfError, match="another run is writing"):
        run(1.0, 1.0, 1.0)
    assert run(1.0, 1.0, 1.0).training["finished"] and not list(out.parent.glob(".*.lock"))


@pytest.mark.parametrize("rate", [1, 1000])
def test_a_run_that_diverges_says_so_and_fails(corpus, out, rate):
    with pytest.raises(tvf.TvfError, match="diverged.*lower learning_rate"):
        loop.train(replace(TINY, learning_rate=rate), corpus, out, quiet=True)


def test_without_its_checkpoint_a_run_says_so_and_keeps_better_weights(run, out):
    before = run(2.0, 1.0)
    out.with_suffix(".checkpoint").unlink()
    with pytest.warns(UserWarning, match="checkpoint is missing"):
        assert_same(run(3.0), before)
    after = run(3.0, 3.0)
    assert_same(after, before)
    assert after.training["finished"] and after.training["best_step"] == 4


def test_without_its_weights_a_run_resumes_from_its_checkpoint(run, out):
    before = run(1.0, 2.0)
    out.unlink()
    after = run(3.0)
    assert_same(after, before)
    assert [row[2] for row in after.training["curve"]] == [1, 2, 3]


@pytest.mark.parametrize("lost", [".checkpoint", ".safetensors"])
def test_a_changed_setting_is_named_and_the_other_run_is_left_alone(run, out, lost):
    run(1.0)
    out.with_suffix(lost).unlink()
    before = {path: path.read_bytes() for path in out.parent.glob("run.*")}
    with pytest.raises(tvf.TvfError, match="other settings.*batch was 2, and is now 3"):
        run(1.0, recipe=replace(TINY, batch=3))
    assert {path: path.read_bytes() for path in out.parent.glob("run.*")} == before
