"""What the releases offered and wrote still works. `released/second` holds files that 4fdfca2 wrote."""

import json
import shutil
import subprocess
import tarfile
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
import torch
from support import ROOT, needs, run

import tvf
from tvf.data.corpora import load_corpus
from tvf.evaluation.scores import read_scores
from tvf.models.weights import read_weights
from tvf.study.results import Results
from tvf.study.settings import load_profile
from tvf.training.keys import stored_recipe
from tvf.training.loop import train

FIRST = ROOT / "tests" / "released"
SECOND = FIRST / "second"


@pytest.mark.parametrize("name", ["plus", "live", "fit_moderate"])
def test_version_2_weights_sound_as_they_did(noisy, name):
    path, then = SECOND / f"{name}.safetensors", np.load(SECOND / "sound.npz")[name]
    in_torch = tvf.load_model(path)(torch.tensor(noisy)[None])[0].detach().numpy()
    for now in (tvf.denoise(noisy, 48_000, model=path), in_torch):
        assert np.abs(now[::16] - then).max() < 5e-5


def test_a_checkpoint_of_the_second_release_resumes(tmp_path):
    for path in SECOND.glob("unfinished.*"):
        shutil.copy(path, tmp_path)
    before = read_weights(out := tmp_path / "unfinished.safetensors").training
    after = train(
        stored_recipe(before["recipe"]), load_corpus(["sample"], ["sample"]), out, quiet=True
    ).training
    assert not before["finished"] and after["finished"]
    assert after["curve"][0] == before["curve"][0] and after["origins"][0]["commit"].startswith("4fdfca2")


def test_the_record_and_the_scores_of_the_second_release_open_whole():
    results, stored = Results(SECOND), json.loads((SECOND / "run.json").read_text(encoding="utf-8"))

    def within(old, new):
        return (
            all(within(value, new[key]) for key, value in old.items())
            if isinstance(old, dict)
            else old == new
        )

    assert within(stored, results.run)
    assert (
        len(read_scores(SECOND / "scores/everyday/plus.csv"))
        == results.scores("everyday", "plus", "pesq").count()
        == 300
    )


def test_extending_recipes_gives_those_that_the_second_release_spelt_out():
    then, now = load_profile("open", SECOND / "settings.ini"), load_profile("open")
    assert then.recipes.items() <= now.recipes.items()
    assert now.recipes["live"] != replace(now.recipes["plus"], seed=1)


def released(commit, folder, *paths):
    archive = subprocess.run(["git", "archive", commit, *paths], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this clone lacks the history back to {commit}")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")


@needs("git", "latexmk", "pdftotext")
def test_the_first_releases_results_give_a_report_that_says_what_they_lack(tvf_command, tmp_path):
    released("58901d8", tmp_path, "data")
    code, said, error = tvf_command("reproduce", "--profile", "open", "--from-scores", "--out", tmp_path)
    assert code == 0 and "report.pdf" in said, error
    text = " ".join(run("pdftotext", tmp_path / "paper/report.pdf", "-").decode().split())
    assert "This run lacks some experiments" in text and "everyday" in text.split("This run lacks")[1]
    assert "??" not in text and "LibriSpeech" not in text
