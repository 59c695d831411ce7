"""What must not move. A changed key retrains a model, and a changed identity scores it again.

`released/frozen.json` holds the values that 3e895c8 computed.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tvf.data.corpora import load_corpus
from tvf.evaluation.scoring import model_system
from tvf.project import ASSETS, PROJECT
from tvf.study.runs import runs
from tvf.study.settings import load_profile
from tvf.training.keys import run_key

FROZEN = json.loads((Path(__file__).parents[1] / "released/frozen.json").read_text(encoding="utf-8"))


@pytest.fixture
def sample(monkeypatch):
    """The embedded corpus. Its folders, by relative names, also stand in for the singing and the impacts."""
    monkeypatch.chdir(ASSETS / "sample")
    return load_corpus(["sample"], ["sample"])


def recipes(profile):
    return {
        name: replace(run.recipe, singing="speech", impacts="noise")
        for name, run in runs(load_profile(profile)).items()
    }


def projections(recipe, corpus):
    """One number for each side of 32 examples, which any change in the order of the random draws moves."""
    sides = np.stack(recipe.mixer(corpus.train, recipe.seed).batch(range(32)))
    return sides @ np.random.default_rng(0).normal(size=sides.shape[-1])


@pytest.mark.parametrize("profile", FROZEN["keys"])
def test_every_recipe_keeps_its_key(profile, sample):
    now = recipes(profile)
    assert {name: run_key(now[name], sample) for name in FROZEN["keys"][profile]} == FROZEN["keys"][profile]


def test_all_committed_weights_keep_the_identity_under_which_they_are_scored():
    now = {name: model_system("model", PROJECT / name).identity for name in FROZEN["identities"]}
    assert now == FROZEN["identities"]


@pytest.mark.parametrize("name", FROZEN["examples"])
def test_each_mixer_draws_the_same_examples(name, sample):
    now = projections(recipes("open")[name], sample)
    np.testing.assert_allclose(now, FROZEN["examples"][name], atol=0.05)
