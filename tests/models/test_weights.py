"""Weights files: those of every release, new ones, damaged ones, and loading them into a module."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import save_file
from support import ROOT

import tvf
from tvf.models.architecture import Paper
from tvf.models.weights import FORMAT, read_weights, tensor_digest, write_tensors

RELEASED = ROOT / "tests/released"
FILES = ["paper", "plus", "live", "second/plus", "second/live", "second/fit_moderate"]
FILES += ["third/studio", "third/sections_9"]


@pytest.mark.parametrize("name", FILES)
def test_released_weights_sound_as_they_did(noisy, name):
    """`sound.npz` holds every 16th sample of what that release made of the first sample clip."""
    path = RELEASED / f"{name}.safetensors"
    then = np.load(path.with_name("sound.npz"))[path.stem]
    in_torch = tvf.load_model(path)(torch.tensor(noisy)[None])[0].detach().numpy()
    for now in (tvf.denoise(noisy, 48_000, model=path), in_torch):
        assert np.abs(now[::16] - then).max() < 5e-5


@pytest.mark.parametrize("name", FILES)
def test_released_weights_are_saved_whole_in_the_newest_format(tmp_path, name):
    old = read_weights(RELEASED / f"{name}.safetensors")
    old.save(path := tmp_path / "copy.safetensors")
    new = read_weights(path)
    assert (new.architecture, new.training) == (old.architecture, old.training)
    assert tensor_digest(new.tensors) == tensor_digest(old.tensors)
    with safe_open(path, "numpy") as stored:
        assert stored.metadata()["format"] == str(FORMAT)


def test_released_paper_weights_ignore_the_other_families_fields_that_they_store():
    """This file says that it has 24 sections and a GRU, which the paper's family never read."""
    assert read_weights(RELEASED / "paper.safetensors").architecture == Paper()


@pytest.mark.parametrize(
    ("notes", "cause"),
    [
        ({"architecture": '{"family": "plus", "combs": 1}'}, "has combs.*upgrade"),
        ({"architecture": '{"family": "plus", "min_gain": "low"}'}, "cannot read the architecture"),
        ({"architecture": "[1]"}, "cannot read the architecture"),
        ({"format": str(FORMAT + 1)}, "format 4 is newer"),
        ({"format": "1" * 5_000}, "is newer"),
        ({"kind": "tvf checkpoint"}, "not a tvf weights file"),
        ({"sha256": "0"}, "checksum"),
        ({"training": "[" * 5_000 + "]" * 5_000}, "unreadable metadata"),
        ({"training": "1" * 5_000}, "unreadable metadata"),
        ({"training": " " * 4_100_000}, "the limit is 4 MB"),
    ],
)
def test_a_foreign_newer_or_damaged_file_is_refused(tmp_path, notes, cause):
    sound = {
        "kind": "tvf weights",
        "format": "1",
        "sha256": tensor_digest({}),
        "architecture": "{}",
        "training": "{}",
    }
    save_file({}, path := tmp_path / "model.safetensors", sound | notes)
    with pytest.raises(tvf.TvfError, match=f"model.safetensors: .*{cause}"):
        read_weights(path)


def test_weights_that_are_not_finite_or_do_not_fit_are_refused(tmp_path):
    paper = read_weights("paper")
    path = tmp_path / "model.safetensors"
    for bias, cause in (
        (np.full(105, np.nan), "not finite"),
        (np.zeros(3), r"head.bias is \(3,\) in the file"),
    ):
        replace(paper, tensors=paper.tensors | {"head.bias": bias}).save(path)
        with pytest.raises(tvf.TvfError, match=cause):
            tvf.load_model(path)


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    with pytest.raises(tvf.TvfError, match=r"run\.checkpoint: .*No space"):
        write_tensors(tmp_path / "run.checkpoint", "tvf checkpoint", {})


def test_weights_load_only_into_a_module_of_their_own_architecture():
    plus = tvf.load_model("plus")
    assert tvf.load_model("plus", into=plus) is plus
    with pytest.raises(tvf.TvfError, match="live: has another architecture"):
        tvf.load_model("live", into=plus)
