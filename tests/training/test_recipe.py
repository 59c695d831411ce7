"""Singing, jumps, clicks and impacts in a recipe's examples."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile

from tvf import TvfError
from tvf.data.corpora import load_corpus
from tvf.data.download import manifest
from tvf.data.pools import rms
from tvf.training.keys import run_key
from tvf.training.recipe import Recipe

PLAIN = Recipe(seconds=0.5, snrs_db=(0,))


@pytest.fixture
def corpus():
    return load_corpus(["sample"], ["sample"])


def write_songs(folder, pitch_hz):
    folder.mkdir(exist_ok=True)
    for singer in range(3):
        note = np.sin(2 * np.pi * (pitch_hz + singer) * np.arange(48_000) / 48_000)
        soundfile.write(folder / f"singer{singer}_note.wav", note / 2, 48_000)
    return str(folder)


def test_singing_is_sung_by_other_singers_in_validation(corpus, tmp_path):
    recipe = replace(PLAIN, singing=write_songs(tmp_path / "songs", 6_000), singing_share=1)
    trained, held_out = (set(recipe.songs(side).groups) for side in (corpus.train, corpus.validation))
    assert trained and held_out and not trained & held_out
    clean = recipe.mixer(corpus.train, 0).batch(range(4))[1]
    assert (np.abs(np.fft.rfft(clean)).argmax(axis=1) * 48_000 / clean.shape[1] > 3_500).all()


def test_the_songs_are_in_the_key_only_of_a_recipe_that_sings(corpus, tmp_path):
    silent = replace(PLAIN, singing=write_songs(tmp_path / "songs", 400))
    recipes = (silent, replace(silent, singing_share=0.1))
    before = [run_key(recipe, corpus) for recipe in recipes]
    write_songs(tmp_path / "songs", 500)
    assert [run_key(recipe, corpus) == key for recipe, key in zip(recipes, before)] == [True, False]


def write_strokes(folder, seed):
    folder.mkdir(exist_ok=True)
    for number, samples in enumerate(np.random.default_rng(seed).normal(0, 0.1, (3, 300))):
        soundfile.write(folder / f"stroke{number}.wav", samples, 48_000)
    return str(folder)


def test_the_strokes_are_split_and_are_in_the_key(corpus, tmp_path):
    recipe = replace(PLAIN, impacts=write_strokes(tmp_path / "strokes", 0), impact_share=0.1)
    assert [len(recipe.strokes(side).sounds) for side in (corpus.train, corpus.validation)] == [2, 1]
    before = run_key(recipe, corpus)
    write_strokes(tmp_path / "strokes", 1)
    assert run_key(recipe, corpus) != before


def test_no_keyboard_is_trained_on():
    assert manifest()["kbsim"].validation == ["*"]


@pytest.mark.parametrize("setting", ["click_share", "impact_share"])
def test_sudden_noise_is_peaky_and_leaves_the_speech(corpus, tmp_path, setting):
    recipe = replace(PLAIN, impacts=write_strokes(tmp_path / "strokes", 0))
    plain, typed = (
        replace(recipe, **{setting: share}).mixer(corpus.train, 0).batch(range(8)) for share in (0, 1)
    )
    steady, peaky = (
        np.median([np.abs(x).max() / rms(x) for x in noisy - clean]) for noisy, clean in (plain, typed)
    )
    assert peaky > 2 * steady
    assert np.allclose(np.corrcoef(plain[1][0], typed[1][0]), 1, atol=0.1)


@pytest.mark.parametrize("name", ["singing_share", "jump_share", "click_share", "impact_share"])
def test_a_share_above_one_is_refused(name):
    with pytest.raises(TvfError, match=f"{name} must be from 0 to 1"):
        replace(PLAIN, **{name: 1.5})
