import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from support import ROOT, TVF, run

import tvf
from tvf.data.corpora import load_corpus
from tvf.data.sample import SAMPLE
from tvf.models.weights import read_weights
from tvf.project import UNRECORDED, origin
from tvf.training import keys, loop
from tvf.training.recipe import Recipe

TINY = Recipe(batch=4, seconds=0.3, steps=6, validate_every=2, validation_clips=4)
FLAGS = [
    f"--set={name}={getattr(TINY, name)}"
    for name in ("batch", "seconds", "steps", "validate_every", "validation_clips")
]


@pytest.fixture
def corpus():
    return load_corpus(["sample"], ["sample"])


def assert_same(first, second, tolerance=0.0):
    for name, value in first.tensors.items():
        np.testing.assert_allclose(second.tensors[name], value, atol=tolerance, rtol=0, err_msg=name)


def test_a_killed_run_resumes_to_the_same_weights(tvf_command, tmp_path):
    folders = [
        "--speech",
        SAMPLE / "speech",
        "--noise",
        SAMPLE / "noise",
        *FLAGS,
        "--set=steps=40",
        "--set=patience=0",
    ]
    with subprocess.Popen([TVF, "train", tmp_path / "killed.safetensors", *folders]) as process:
        while not (tmp_path / "killed.checkpoint").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not read_weights(tmp_path / "killed.safetensors").training["finished"]
    for name in ("killed", "whole"):
        assert tvf_command("train", tmp_path / f"{name}.safetensors", *folders)[0] == 0
    killed, whole = (read_weights(tmp_path / f"{name}.safetensors") for name in ("killed", "whole"))
    assert_same(killed, whole)
    assert killed.training["curve"] == whole.training["curve"]
    assert (tmp_path / "whole.loss.png").exists() and not (tmp_path / "killed.checkpoint").exists()


def test_the_best_checkpoint_is_kept_and_patience_stops(corpus, tmp_path, monkeypatch):
    losses = iter([3.0, 1.0, 2.0, 2.0, 3.0, 1.0])
    monkeypatch.setattr(loop, "validation_loss", lambda *_: next(losses))
    stopped = loop.train(replace(TINY, steps=99, patience=2), corpus, tmp_path / "a.safetensors")
    assert (stopped.training["steps"], stopped.training["best_step"]) == (8, 4)
    assert_same(stopped, loop.train(replace(TINY, steps=4), corpus, tmp_path / "b.safetensors"))


def test_a_checkpoint_of_the_first_release_resumes(corpus, tmp_path):
    recipe = replace(TINY, architecture=replace(TINY.architecture, width=4))
    for path in (ROOT / "tests/released").glob("unfinished.*"):
        shutil.copy(path, tmp_path)
    first_row = read_weights(tmp_path / "unfinished.safetensors").training["curve"][0]
    resumed = loop.train(recipe, corpus, tmp_path / "unfinished.safetensors")
    assert resumed.training["curve"][0] == first_row and resumed.training["origins"] == [UNRECORDED, origin()]
    assert_same(resumed, loop.train(recipe, corpus, tmp_path / "whole.safetensors"), tolerance=1e-3)


def test_a_key_follows_a_changed_default_but_not_a_neutral_new_field(corpus, monkeypatch):
    @dataclass(frozen=True)
    class OtherDefault(Recipe):
        learning_rate: float = 0.002

    @dataclass(frozen=True)
    class NewField(Recipe):
        dropout: float = 0.0

    key = keys.run_key(Recipe(), corpus)
    assert keys.run_key(OtherDefault(), corpus) == keys.run_key(Recipe(learning_rate=0.002), corpus) != key
    monkeypatch.setitem(keys.NEUTRAL, "dropout", 0.0)
    assert keys.run_key(NewField(), corpus) == key != keys.run_key(NewField(dropout=0.1), corpus)


def test_training_takes_one_thread_unless_told_otherwise(corpus, tmp_path, monkeypatch):
    seen, before = [], torch.get_num_threads()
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


def test_other_weights_are_not_overwritten(corpus, tmp_path):
    first = loop.train(TINY, corpus, tmp_path / "a.safetensors")
    with pytest.raises(tvf.TvfError, match="other settings"):
        loop.train(replace(TINY, seed=1), corpus, tmp_path / "a.safetensors")
    assert_same(first, read_weights(tmp_path / "a.safetensors"))


def test_a_model_of_another_shape_runs_compiled(corpus, tmp_path, noisy):
    recipe = replace(
        TINY, architecture=replace(TINY.architecture, width=41, learn_decay=True), learning_rate=0.01
    )
    weights = loop.train(recipe, corpus, path := tmp_path / "a.safetensors")
    assert np.ptp(weights.tensors["controller.0.decay_logit"]) > 0
    expected = tvf.load_model(path)(torch.tensor(noisy)[None])[0].detach()
    np.testing.assert_allclose(tvf.denoise(noisy, 48_000, model=path), expected, atol=2e-5)


def test_two_processes_equal_one(tvf_command, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    options = [
        "--profile=quick",
        *FLAGS,
        "--set=optimiser=adam",
        "--set=schedule=fixed",
        "--set=learning_rate=0.001",
    ]
    assert tvf_command("train", tmp_path / "one.safetensors", *options)[0] == 0
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        "--nproc-per-node=2",
        "--no-python",
    ]
    run(*launcher, TVF, "train", tmp_path / "two.safetensors", *options, timeout=300)
    one, two = (read_weights(tmp_path / f"{name}.safetensors") for name in ("one", "two"))
    assert_same(one, two, tolerance=1e-4)
    np.testing.assert_allclose(two.training["curve"], one.training["curve"], rtol=1e-3)


def test_misspelt_options_are_refused(refused, tmp_path):
    target = tmp_path / "a.safetensors"
    refused("did you mean 'steps'", "train", target, "--set", "stpes=3")
    refused("steps must be a whole number", "train", target, "--set", "steps=many")
    refused("no such folder", "train", target, "--speech", tmp_path / "absent", "--noise", "sample")
    refused("tvf data download tsp", "train", target)
