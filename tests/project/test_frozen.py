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
RETRAINED = {  # since the release, with where its own file lies if we keep it
    "tvf/assets/plus.safetensors": "tests/released/second/plus.safetensors",
    "tvf/assets/live.safetensors": "tests/released/second/live.safetensors",
    "tvf/assets/studio.safetensors": "tests/released/third/studio.safetensors",
    "data/models/fit_mild.safetensors": None,
    "data/models/fit_moderate.safetensors": "tests/released/second/fit_moderate.safetensors",
    "data/models/fit_moderate_severe.safetensors": None,
}


@pytest.fixture
def sample(monkeypatch):
    """The embedded corpus. Its folders, by relative names, also stand in for the singing and the impacts."""
    monkeypatch.chdir(ASSETS / "sample")
    return load_corpus(["sample"], ["sample"])


def recipes(profile):
    """By the names that the release gave them. Its `live` has no recipe today."""
    now = runs(load_profile(profile))
    earlier = {name.removesuffix("_dry"): run for name, run in now.items() if name.endswith("_dry")}
    return {
        name: replace(run.recipe, singing="speech", impacts="noise") for name, run in (now | earlier).items()
    }


def projections(recipe, corpus):
    """One number for each side of 32 examples, which any change in the order of the random draws moves."""
    sides = np.stack(recipe.mixer(corpus.train, recipe.seed).batch(range(32)))
    return sides @ np.random.default_rng(0).normal(size=sides.shape[-1])


@pytest.mark.parametrize("profile", FROZEN["keys"])
def test_every_recipe_keeps_its_key(profile, sample):
    now = recipes(profile)
    then = {name: key for name, key in FROZEN["keys"][profile].items() if name != "live"}
    assert {name: run_key(now[name], sample) for name in then} == then


def test_all_committed_weights_keep_the_identity_under_which_they_are_scored():
    then = {RETRAINED.get(name, name): identity for name, identity in FROZEN["identities"].items()}
    then.pop(None)
    assert {name: model_system("model", PROJECT / name).identity for name in then} == then


@pytest.mark.parametrize("name", FROZEN["examples"])
def test_each_mixer_draws_the_same_examples(name, sample):
    now = projections(recipes("open")[name], sample)
    np.testing.assert_allclose(now, FROZEN["examples"][name], atol=0.05)
