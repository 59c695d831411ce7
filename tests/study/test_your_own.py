"""`tvf.train` and `tvf.compare`, with a researcher's own model, loss and outputs."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from support import ROOT, run
from torch import nn

import tvf
from tvf.data.sample import SAMPLE, sample_pair
from tvf.evaluation import scoring
from tvf.evaluation.metrics import si_sdr
from tvf.models.weights import read_weights
from tvf.training import loop

TINY = {
    "speech": "sample",
    "noise": "sample",
    "quiet": True,
    "batch": 2,
    "seconds": 0.3,
    "validation_clips": 2,
}
TINY |= {"steps": 4, "validate_every": 2}


class Smoother(nn.Module):
    def __init__(self, taps=5):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(
            nn.Conv1d(1, 2, taps, padding="same"), nn.BatchNorm1d(2), nn.Dropout(0.5), nn.Conv1d(2, 1, 1)
        )

    def forward(self, x):
        return self.layers(x[:, None])[:, 0]


def absolute(output, clean):
    return (output - clean).abs().mean()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "mine.safetensors"


def test_any_module_learns_under_any_loss_and_loads_into_its_class(out, noisy):
    model = tvf.train(Smoother(), out, loss=absolute, **TINY | {"steps": 20, "learning_rate": 0.02})
    curve, x = read_weights(out).training["curve"], torch.tensor(noisy[:999])[None]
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


def test_an_old_run_of_your_own_is_resumed_only_on_request_and_then_exactly(out, tmp_path, monkeypatch):
    def killing(*arguments, **options):
        saving(*arguments, **options)
        raise KeyboardInterrupt

    whole, saving = tvf.train(Smoother(), tmp_path / "whole.safetensors", **TINY), loop.save_run
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop, "save_run", killing)
        tvf.train(Smoother(), out, **TINY)
    with pytest.raises(tvf.TvfError, match="resume=True"):
        tvf.train(Smoother(), out, **TINY)
    torch.testing.assert_close(
        tvf.train(Smoother(), out, resume=True, **TINY).state_dict(), whole.state_dict(), rtol=0, atol=0
    )
    with pytest.raises(tvf.TvfError, match="resume=True"):
        tvf.train(Smoother(), out, **TINY)


def test_our_model_under_your_loss_stays_ours_until_you_change_it(out, tmp_path, noisy):
    tvf.train("paper", out, loss=absolute, **TINY)
    assert tvf.denoise(noisy[:999], 48_000, model=out).shape == (999,)
    with pytest.raises(tvf.TvfError, match="resume=True"):
        tvf.train("paper", out, loss=absolute, **TINY)
    changed = tvf.load_model("paper")
    changed.controller.append(nn.Tanh())
    tvf.train(changed, other := tmp_path / "changed.safetensors", **TINY)
    assert read_weights(other).architecture.family == "custom"


@pytest.mark.parametrize(
    ("cause", "model", "options"),
    [
        ("did you mean 'steps'", "paper", {"stpes": 3}),
        ("steps must be of the type int", "paper", {"steps": "3"}),
        ("did you mean 'paper'", "papr", {}),
        ("window has no effect", "paper", {"window": 512}),
        ("sections has no effect", Smoother(), {"sections": 9}),
        ("time_weight has no effect", Smoother(), {"loss": absolute, "time_weight": 1.0}),
        ("must be one number", Smoother(), {"loss": lambda output, clean: output - clean}),
        ("its input's shape", nn.Sequential(Smoother(), nn.Flatten(0)), {}),
        ("nothing to train", nn.Identity(), {}),
    ],
)
def test_a_mistake_is_named_before_any_training(out, cause, model, options):
    with pytest.raises(tvf.TvfError, match=cause):
        tvf.train(model, out, **TINY | options)
    assert not out.exists()


SCRIPT = """
import sys, torch, tvf
torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Unflatten(1, (1, -1)), torch.nn.Conv1d(1, 1, 5, padding=2), torch.nn.Flatten())
tvf.train(model, sys.argv[1], loss=torch.nn.functional.mse_loss, **{options})
"""


def test_two_processes_train_your_model_as_one_does(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    (script := tmp_path / "script.py").write_text(SCRIPT.format(options=TINY), encoding="utf-8")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "one.safetensors")])
    exec(script.read_text(encoding="utf-8"), {})
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    run(*launcher, script, tmp_path / "two.safetensors", timeout=300)
    one, two = (read_weights(tmp_path / f"{name}.safetensors").tensors for name in ("one", "two"))
    np.testing.assert_allclose(two["1.weight"], one["1.weight"], atol=1e-6)


def compared(systems, **options):
    return tvf.compare(systems, **{"test": "sample", "metrics": ["si_sdr"], "jobs": 1} | options)


@pytest.fixture
def outputs(tmp_path):
    """A folder with what `paper` makes of the sample, under longer names."""
    (folder := tmp_path / "outputs").mkdir()
    for number, path in enumerate(sorted((SAMPLE / "test/noisy").iterdir())):
        denoised = tvf.denoise(sample_pair(number)[0], 48_000, model="paper")
        soundfile.write(folder / f"{path.stem}_enhanced.wav", denoised, 48_000, "FLOAT")
    return folder


def test_every_kind_of_system_gives_the_same_score_for_the_same_sound(outputs, tmp_path):
    kinds = {
        "name": "paper",
        "file": Path(shutil.copy(SAMPLE.parent / "paper.safetensors", tmp_path)),
        "folder": outputs,
        "module": tvf.load_model("paper"),
        "function": lambda x: tvf.denoise(x, 48_000, model="paper"),
    }
    table = compared(kinds)
    pairs = list(map(sample_pair, range(6)))
    gains = [si_sdr(clean, kinds["function"](noisy)) - si_sdr(clean, noisy) for noisy, clean in pairs]
    assert list(table.index) == ["unprocessed", *kinds] and set(table["files"]) == {6}
    assert table["si_sdr_diff"].tolist() == pytest.approx([0, *[np.mean(gains)] * 5], abs=2e-3)
    assert (
        min(gains)
        < table.loc["name", "si_sdr_low"]
        < np.mean(gains)
        < table.loc["name", "si_sdr_high"]
        < max(gains)
    )


def test_scores_are_reused_for_a_model_and_never_for_a_function(monkeypatch):
    def mine(x):
        return x + hum * np.sin(np.arange(len(x)))

    hum, scored, real = 0.0, [], scoring.score_item
    assert compared(["paper", mine]).loc["mine", "si_sdr_diff"] == pytest.approx(0, abs=1e-3)
    monkeypatch.setattr(
        scoring, "score_item", lambda item, wishes: scored.append(wishes) or real(item, wishes)
    )
    hum = 0.1
    assert compared(["paper", mine]).loc["mine", "si_sdr_diff"] < -3
    assert [len(wishes) for wishes in scored] == [1] * 6


def test_a_missing_output_leaves_its_file_out_of_every_row_and_a_delay_is_named(outputs):
    *_, last = paths = sorted(outputs.iterdir())
    last.unlink()
    soundfile.write(paths[0], np.roll(soundfile.read(paths[0])[0], 480), 48_000)
    with pytest.warns(UserWarning) as caught:
        table = compared([outputs])
    said = " ".join(str(warning.message) for warning in caught)
    assert "1 of 6 files are left out" in said and "10.0 ms late" in said
    wanted = np.mean([si_sdr(clean, noisy) for noisy, clean in map(sample_pair, range(5))])
    assert table.loc["unprocessed", "si_sdr"] == pytest.approx(wanted, abs=1e-3)


def test_the_command_prints_and_writes_the_table(tvf_command, refused, tmp_path):
    options = ["--test", SAMPLE / "test", "--metric", "si_sdr", "--jobs", "1"]
    code, said, _ = tvf_command(
        "compare", "paper", "--against", "paper", "--out", tmp_path / "t.csv", *options
    )
    row = pd.read_csv(tmp_path / "t.csv", index_col="system").loc["unprocessed"]
    assert code == 0 and row.si_sdr_diff < -2
    assert f"{row.si_sdr:.1f}  {row.si_sdr_diff:+.1f} [{row.si_sdr_low:+.1f}, {row.si_sdr_high:+.1f}]" in said
    refused("did you mean 'paper'", "compare", "papr", *options)
    refused("not among the systems", "compare", "paper", "--against", "plus", *options)
    refused("tvf data download gtcrn", "compare", "gtcrn", *options)
    refused("tvf data download", "compare", "paper")


def test_the_examples_of_the_research_page_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/research.md").read_text(encoding="utf-8")
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", page, re.S)).replace(
            'against="paper"', 'against="paper", jobs=1'
        ),
        {},
    )
    assert "si_sdr_high" in capsys.readouterr().out
