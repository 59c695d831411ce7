"""The architecture's fields in PyTorch and in weights files, and the weights of the first release."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open

import tvf
from tvf.models.architecture import EVERYDAY, FORMAT_1_FIELDS, Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.weights import read_weights, write_tensors

RELEASED = Path(__file__).parents[1] / "released"


def header(path):
    with safe_open(path, "numpy") as stored:
        return stored.metadata()


@pytest.mark.parametrize("name", ["paper", "plus", "live"])
def test_released_weights_sound_as_they_did(pair, name):
    """`sound.npz` holds every 16th sample of what the first release made of the first sample clip."""
    path, then = RELEASED / f"{name}.safetensors", np.load(RELEASED / "sound.npz")[name]
    in_torch = tvf.load_model(path)(torch.tensor(pair[0])[None])[0].detach().numpy()
    for now in (tvf.denoise(pair[0], 48_000, model=path), in_torch):
        assert np.abs(now[::16] - then).max() < 2e-5


def test_released_weights_are_saved_as_the_release_can_read_them(tmp_path):
    read_weights(RELEASED / "plus.safetensors").save(copy := tmp_path / "copy.safetensors")
    assert header(copy) == header(RELEASED / "plus.safetensors")


@pytest.mark.parametrize(
    "change",
    [
        {"recovery": 24},
        {"feature_limit": 6.0},
        {"remove_offset": True},
        {"min_gain": 0.1},
        {"strengths": (0.5,) * 8},
    ],
)
def test_a_field_that_format_1_lacks_makes_the_file_format_2(tmp_path, change):
    old, path = read_weights(RELEASED / "plus.safetensors"), tmp_path / "new.safetensors"
    new = replace(old, architecture=replace(old.architecture, **change))
    new.save(path)
    assert header(path)["format"] == "2"
    assert json.loads(header(path)["architecture"]).keys() == {*FORMAT_1_FIELDS, *change}
    assert read_weights(path).architecture == new.architecture


def test_an_unknown_field_is_refused_by_name(tmp_path):
    path = tmp_path / "later.safetensors"
    write_tensors(path, "tvf weights", {}, architecture={"family": "plus", "combs": 1}, training={})
    with pytest.raises(tvf.TvfError, match="has combs.*upgrade"):
        read_weights(path)


def test_strengths_scale_each_bands_cut(pair):
    x, strengths = torch.tensor(pair[0][:24_000])[None], torch.linspace(0, 1, 16)
    full, fitted = (
        build_model(replace(EVERYDAY, strengths=s)).band_gains_db(x) for s in ((), strengths.tolist())
    )
    assert full.max() < -1
    torch.testing.assert_close(fitted, full * strengths)


@pytest.mark.parametrize("mask", [False, True])
def test_the_mask_looks_no_further_ahead_than_the_filters(pair, mask):
    model, x = build_model(replace(EVERYDAY, mask=mask)), torch.tensor(pair[0][:8_192])[None]
    for cut in (4_096, 4_352, 4_500):
        altered = torch.cat([x[:, :cut], -x[:, cut:]], dim=1)
        moved = ((model(altered) - model(x))[0].abs() > 1e-7).nonzero()
        assert cut - 512 <= moved.min() <= cut


SHAPES = [
    {"paper_sections": 18},
    {"paper_spacing": "log"},
    {"paper_cell": "gru", "width": 8},
    {"frame": 256},
    {"frame": 1024},
    {"spectrum": "magnitude"},
]


@pytest.mark.parametrize(
    "shape", [replace(EVERYDAY, mask=True), *(Architecture(**change) for change in SHAPES)]
)
def test_a_shape_without_an_engine_denoises_in_pytorch_and_cannot_stream(tmp_path, noisy, shape, refused):
    model, x = build_model(shape), noisy[:10_000]
    with torch.no_grad():
        for parameter in model.head.parameters():
            parameter += 0.05
    weights_of(model, {}).save(path := tmp_path / "other.safetensors")
    wanted = model(torch.tensor(x)[None])[0].detach().numpy()
    assert np.abs(wanted - x).max() > 1e-3 and header(path)["format"] == ("2" if shape.mask else "3")
    np.testing.assert_allclose(tvf.denoise(x, 48_000, model=path), wanted, atol=1e-6)
    assert tvf.denoise(np.column_stack([x, x]), 16_000, model=path).shape == (len(x), 2)
    with pytest.raises(tvf.TvfError, match="only in PyTorch"):
        tvf.Stream(model=path)
    for command in ("export-c", "export-web"):
        refused("only in PyTorch", command, tmp_path / "out", "--model", path)


@pytest.mark.parametrize("change", SHAPES)
def test_each_setting_of_the_papers_model_changes_its_knobs(noisy, change):
    x = torch.tensor(noisy[:4_096])[None]
    usual, other = (
        build_model(Architecture(**c)).knobs(x)[1] for c in ({"width": change.get("width", 32)}, change)
    )
    assert other.shape == (1, 4_096 // change.get("frame", 512), change.get("paper_sections", 35))
    assert usual.shape != other.shape or not torch.allclose(usual, other)


def test_released_paper_weights_ignore_the_plus_fields_that_they_store():
    path = RELEASED.parent.parent / "data/models/ablation_paper_model.safetensors"
    model = tvf.load_model(path)
    assert (model.architecture.sections, model.architecture.cell) == (8, "gru")
    assert model.architecture.compiled and sum(p.numel() for p in model.parameters()) == 23_425
