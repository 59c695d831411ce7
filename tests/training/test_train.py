"""`tvf.train`, with our recipes and with a researcher's own model and loss."""

import re
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ROOT, TVF, run
from torch import nn

import tvf
from tvf.models.architecture import EVERYDAY
from tvf.models.weights import read_weights
from tvf.training import loop
from tvf.training.recipe import Recipe

BUDGET = {"batch": 2, "seconds": 0.3, "steps": 4, "validate_every": 2, "validation_clips": 2}
TINY = {"speech": "sample", "noise": "sample", "quiet": True} | BUDGET


class Smoother(nn.Module):
    def __init__(self, taps=5, last=None):
        super().__init__()
        torch.manual_seed(0)
        first = nn.Conv1d(1, 2, taps, padding="same")
        self.layers = nn.Sequential(first, nn.BatchNorm1d(2), nn.Dropout(0.5), last or nn.Conv1d(2, 1, 1))

    def forward(self, x):
        return self.layers(x[:, None])[:, 0]


class Transposed(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.arange(6.0).reshape(2, 3).T / 10)

    def forward(self, x):
        return x * self.weight.square().mean()


def with_spare(layer):
    model = Smoother()
    model.spare = layer
    return model


def absolute(output, clean):
    return (output - clean).abs().mean()


def steep(model, at):
    """A loss whose gradient is NaN in the training steps that `at` picks by their number."""
    steps = iter(range(1_000))

    def loss(output, clean):
        if model.training and at(next(steps)):
            return (output - output.detach()).abs().pow(0.3).mean()
        return absolute(output, clean)

    return loss


@pytest.fixture(autouse=True)
def decoded_once(data_folder, tmp_path_factory, monkeypatch):
    """These tests share one data folder, so that the sample is decoded once for all of them."""
    monkeypatch.setenv("TVF_DATA", str(tmp_path_factory.getbasetemp() / "training-data"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "mine.safetensors"


def test_any_module_learns_under_any_loss_and_loads_into_its_class(out, noisy):
    model = tvf.train(Smoother(), out, loss=absolute, **TINY | {"steps": 20, "learning_rate": 0.02})
    curve = read_weights(out).training["curve"]
    x = torch.tensor(noisy[:999])[None]
    assert curve[-1][1] < curve[0][1] / 2 and not model.training
    assert torch.equal(tvf.load_model(out, into=Smoother())(x), model(x))
    with pytest.raises(tvf.TvfError, match=r"layers.0.weight is \(2, 1, 5\) in the file, and \(2, 1, 3\)"):
        tvf.load_model(out, into=Smoother(3))
    for use in (lambda: tvf.load_model(out), lambda: tvf.denoise(noisy, 48_000, model=out)):
        with pytest.raises(tvf.TvfError, match="into=YourModel"):
            use()


def test_a_loss_may_penalise_the_weights_themselves(out):
    model = Smoother()
    before = model.layers[0].weight.norm().item()
    tvf.train(model, out, loss=lambda *_: model.layers[0].weight.norm(), **TINY | {"learning_rate": 0.02})
    assert model.layers[0].weight.norm() < before - 0.1


@pytest.mark.parametrize(
    "build",
    [Smoother, Transposed, lambda: Smoother(last=nn.LazyConv1d(1, 1))],
    ids=["plain", "transposed", "lazy"],
)
def test_a_run_of_your_own_is_resumed_only_on_request_and_then_exactly(build, out, tmp_path, monkeypatch):
    def killing(run):
        saving(run)
        raise KeyboardInterrupt

    saving = loop.save_run
    whole = tvf.train(build(), tmp_path / "whole.safetensors", **TINY).state_dict()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop, "save_run", killing)
        tvf.train(build(), out, **TINY)
    with pytest.raises(tvf.TvfError, match="resume=True"):
        tvf.train(build(), out, **TINY)
    tvf.train(build(), out, resume=True, **TINY)
    torch.testing.assert_close(tvf.load_model(out, into=build()).state_dict(), whole, rtol=0, atol=0)
    with pytest.raises(tvf.TvfError, match="resume=True"):
        tvf.train(build(), out, **TINY)


def test_a_run_that_skips_every_step_fails_and_writes_nothing(out):
    model = Smoother()
    with pytest.raises(tvf.TvfError, match="gradient was not finite in 2 steps"):
        tvf.train(model, out, loss=steep(model, lambda step: True), **TINY)
    assert not out.exists()


def test_a_long_run_of_skipped_steps_fails_across_validations(out):
    model = Smoother()
    with pytest.raises(tvf.TvfError, match="by step 23 the gradient was not finite in 20 steps"):
        tvf.train(
            model, out, loss=steep(model, lambda step: step >= 3), **TINY | {"steps": 40, "validate_every": 8}
        )
    assert not read_weights(out).training["finished"]


def test_a_few_skipped_steps_are_counted(out):
    model = Smoother()
    with pytest.warns(UserWarning, match="2 of 4 steps were skipped"):
        tvf.train(model, out, loss=steep(model, lambda step: step % 2 == 0), **TINY)
    history = read_weights(out).training
    assert history["finished"] and history["skipped"] == 2 and np.isfinite(history["curve"]).all()


def test_our_model_under_your_loss_stays_ours_until_you_change_it(out, tmp_path, noisy):
    tvf.train("paper", out, loss=absolute, **TINY)
    assert tvf.denoise(noisy[:999], 48_000, model=out).shape == (999,)
    with pytest.raises(tvf.TvfError, match="resume=True"):
        tvf.train("paper", out, loss=absolute, **TINY)
    changed = tvf.load_model("paper")
    changed.controller.append(nn.Tanh())
    tvf.train(changed, other := tmp_path / "changed.safetensors", **TINY)
    assert read_weights(other).architecture.family == "custom"


def test_settings_change_the_papers_model(out):
    tvf.train("paper", out, sections="12", cell="gru", **TINY | {"steps": 1})
    tensors = read_weights(out).tensors
    assert len(tensors["head.bias"]) == 36 and "controller.0.cell.weight_hh_l0" in tensors


def test_a_recipe_may_start_from_weights_that_differ_only_in_being_live(out):
    recipe = Recipe(replace(EVERYDAY, live=True), learning_rate=1e-6)
    model = tvf.train(recipe, out, start="plus", **TINY | {"steps": 1})
    assert model.architecture.live
    torch.testing.assert_close(model.state_dict(), tvf.load_model("plus").state_dict(), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("cause", "model", "options"),
    [
        ("did you mean 'steps'", "paper", {"stpes": 3}),
        ("did you mean 'paper'", "papr", {}),
        ("window has no effect", "paper", {"window": 512}),
        ("another architecture than the recipe", "paper", {"start": "plus"}),
        ("tvf data download vocalset; or set singing_share=0", "rough", {}),
        ("tvf data download .*; or set impact_share=0", "sketch", {"singing_share": 0}),
        ("sections has no effect", Smoother(), {"sections": 9}),
        ("start has no effect", Smoother(), {"start": "plus"}),
        ("time_weight has no effect", Smoother(), {"loss": absolute, "time_weight": 1.0}),
        ("must be one number", Smoother(), {"loss": lambda output, clean: output - clean}),
        ("its input's shape", nn.Sequential(Smoother(), nn.Flatten(0)), {}),
        ("nothing to train", nn.Identity(), {}),
        ("weight is a torch.bfloat16", Transposed().bfloat16(), {}),
        ("spare.weight is lazy", with_spare(nn.LazyLinear(1)), {}),
    ],
)
def test_a_mistake_is_named_before_any_training(out, cause, model, options):
    with pytest.raises(tvf.TvfError, match=cause):
        tvf.train(model, out, **TINY | options)
    assert not out.exists()


SCRIPT = f"""
import sys, torch, tvf
torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Unflatten(1, (1, -1)), torch.nn.Conv1d(1, 1, 5, padding=2), torch.nn.Flatten())
tvf.train(model, sys.argv[1], loss=torch.nn.functional.mse_loss, **{TINY})
"""


@pytest.mark.parametrize("own", [False, True], ids=["the command", "your script"])
def test_two_processes_train_as_one_does(own, tvf_command, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    paths = [tmp_path / "one.safetensors", tmp_path / "two.safetensors"]
    if own:
        monkeypatch.setattr(sys, "argv", ["", str(paths[0])])
        exec(SCRIPT, {})
        run(*torchrun, "--no-python", sys.executable, "-c", SCRIPT, paths[1], timeout=300)
    else:
        settings = BUDGET | {"optimiser": "adam", "schedule": "fixed", "learning_rate": 0.001}
        flags = ["--profile=quick", *(f"--set={name}={value}" for name, value in settings.items())]
        assert tvf_command("train", paths[0], *flags)[0] == 0
        run(*torchrun, "--no-python", TVF, "train", paths[1], *flags, timeout=300)
    one, two = map(read_weights, paths)
    torch.testing.assert_close(two.tensors, one.tensors, rtol=0, atol=1e-6 if own else 1e-4)
    np.testing.assert_allclose(two.training["curve"], one.training["curve"], rtol=1e-3)


def test_the_examples_of_the_research_page_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/research.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    exec(code.replace('against="paper"', 'against="paper", jobs=1'), {})
    assert "si_sdr_high" in capsys.readouterr().out
