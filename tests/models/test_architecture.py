"""Each family's record, and what its fields do to the network."""

import pickle
from dataclasses import asdict, replace
from pkgutil import resolve_name

import numpy as np
import pytest
import torch

import tvf
from tvf.models.architecture import EVERYDAY, FAMILIES, Architecture
from tvf.models.loading import build_model, weights_of

BANDED = {
    "width": 32, "sections": 8, "window": 1024, "bands": 48, "neighbours": 18, "context": 4, "local_width": 32,
    "min_gain": 0.06, "group": 1, "recovery": 0, "feature_limit": 0.0, "remove_offset": False,
}  # fmt: skip
DEFAULTS = {
    "paper": {
        "width": 32, "learn_decay": False, "paper_sections": 35, "paper_spacing": "hybrid", "paper_cell": "fwp",
        "frame": 512, "spectrum": "log_power",
    },
    "plus": BANDED | {
        "cell": "gru", "learn_decay": False, "spacing": "erb", "trackers": True, "local": True, "live": False,
        "strengths": (), "mask": False,
    },
    "studio": BANDED | {"piece": 0, "overlap": 0},
}  # fmt: skip


@pytest.mark.parametrize("family", DEFAULTS)
def test_no_default_has_changed(family):
    """Files and keys leave defaults unsaid, so a changed one would silently change stored models."""
    assert asdict(Architecture(family)).items() >= DEFAULTS[family].items()


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_a_record_names_its_code_and_survives_a_copy(family):
    shape = Architecture(family.name)
    assert shape == replace(shape) == pickle.loads(pickle.dumps(shape))
    assert shape.kind is family and shape.causal == (family.name != "studio")
    assert all(
        callable(resolve_name(name)) for name in (family.network, family.fixed_macs, family.engine) if name
    )


@pytest.mark.parametrize(
    ("family", "fields", "cause"),
    [
        ("comb", {}, "family cannot be 'comb'"),
        ("paper", {"live": True}, "paper family has no setting live"),
        ("studio", {"mask": True}, "studio family has no setting mask"),
        ("paper", {"paper_sections": 3}, "^sections cannot be 3; it may be 4 to 128"),
        ("plus", {"sections": 33}, "4 to 32"),
        ("plus", {"group": 3}, "must divide sections"),
        ("plus", {"min_gain": 1}, "between 0 and 1"),
        ("plus", {"feature_limit": np.nan}, "zero or more"),
        ("plus", {"live": True, "mask": True}, "cannot be live"),
        ("plus", {"strengths": (1.5,) * 8}, "from 0 to 1"),
        ("plus", {"strengths": (1.0,)}, "each of 8 sections"),
    ],
)
def test_a_shape_that_cannot_work_is_refused_by_name(family, fields, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        Architecture(family, **fields)


def test_a_record_cannot_be_given_another_familys_name():
    with pytest.raises(tvf.TvfError, match="family cannot be 'studio'"):
        replace(EVERYDAY, family="studio")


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
    assert np.abs(wanted - x).max() > 1e-3
    np.testing.assert_allclose(tvf.denoise(x, 48_000, model=path), wanted, atol=1e-6)
    assert tvf.denoise(np.column_stack([x, x]), 16_000, model=path, link=False).shape == (len(x), 2)
    with pytest.raises(tvf.TvfError, match="link=False"):
        tvf.denoise(np.column_stack([x, x]), 16_000, model=path)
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
