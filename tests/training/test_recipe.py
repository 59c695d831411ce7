"""Recipes: their settings, their keys, and the rare events in their examples."""

import json
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest
import soundfile
from support import run

from tvf import TvfError
from tvf.data.corpora import load_corpus
from tvf.data.download import manifest
from tvf.data.pools import rms
from tvf.models.architecture import EVERYDAY, Paper, Studio
from tvf.training.keys import run_key, stored_recipe
from tvf.training.recipe import Recipe, amended, ignored, read_settings

PLAIN = Recipe(seconds=0.5, snrs_db=(0,))


@pytest.fixture(autouse=True)
def decoded_once(data_folder, tmp_path_factory, monkeypatch):
    """These tests share one data folder, so that the sample is decoded once for all of them."""
    monkeypatch.setenv("TVF_DATA", str(tmp_path_factory.getbasetemp() / "training-data"))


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
    trained, held_out = (
        set(recipe.recordings("singing", side).groups) for side in (corpus.train, corpus.validation)
    )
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
    assert [len(recipe.recordings("impacts", side).sounds) for side in (corpus.train, corpus.validation)] == [
        2,
        1,
    ]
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


DEFAULTS = {
    "architecture": Paper(), "start": "", "seed": 0, "batch": 64, "seconds": 2.0, "augment": True,
    "synthetic_noise": True, "rooms": False, "room_tone": False, "snrs_db": (-5, 0, 5, 10, 20, 40, 100),
    "steps": 10_000, "validate_every": 250, "validation_clips": 224, "patience": 0, "optimiser": "adam",
    "learning_rate": 1e-3, "schedule": "fixed", "loss": "paper", "time_weight": 5e4, "envelope_weight": 0.0,
    "waveform_weight": 0.0, "shortfall_weight": 1.0, "cepstral_weight": 0.0, "singing": "vocalset",
    "singing_share": 0.0, "jump_share": 0.0, "click_share": 0.0, "impacts": "impacts", "impact_share": 0.0,
    "tone_share": 0.0, "echo_share": 0.0, "music": "music", "music_share": 0.0, "pause_share": 0.0,
    "idle_share": 0.0, "intro_share": 0.0,
}  # fmt: skip


def test_no_default_has_changed():
    """Keys leave defaults out, so after a change an old run would pass for a new one."""
    assert vars(Recipe()).items() >= DEFAULTS.items()


@pytest.mark.parametrize("seconds", [1, 1.0])
def test_a_stored_recipe_keeps_its_key_whether_a_number_was_whole_or_not(corpus, seconds):
    recipe = Recipe(replace(EVERYDAY, feature_limit=6 * seconds), seconds=seconds)
    assert run_key(stored_recipe(json.loads(json.dumps(asdict(recipe)))), corpus) == run_key(recipe, corpus)
    assert run_key(amended(Recipe(), {"seconds": seconds}), corpus) == run_key(
        Recipe(seconds=seconds), corpus
    )


def test_text_and_values_give_the_same_recipe():
    wanted = Recipe(Paper(paper_cell="gru", width=16), rooms=True, snrs_db=(0, 5), singing="my songs")
    texts = {"cell": "gru", "width": " 16", "rooms": "Yes", "snrs_db": "0,\n5", "singing": '"my songs"'}
    values = {
        "cell": "gru",
        "width": np.int64(16),
        "rooms": True,
        "snrs_db": np.array([0, 5]),
        "singing": "my songs",
    }
    assert amended(Recipe(), texts) == wanted
    assert json.dumps(asdict(amended(Recipe(), values))) == json.dumps(asdict(wanted))


def test_a_change_of_family_keeps_the_fields_that_both_have():
    live = Recipe(replace(EVERYDAY, width=20, live=True))
    assert amended(live, {"family": "paper"}).architecture == Paper(width=20)
    studio = amended(live, {"family": "studio", "sections": "64"}).architecture
    assert isinstance(studio, Studio) and (studio.sections, studio.group) == (64, 2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"stpes": 3}, "did you mean 'steps'"),
        ({"paper_cell": "gru"}, "unknown setting"),
        ({"steps": "many"}, "steps must be a whole number, got 'many'"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": "1" * 5_000}, "^steps must be a whole number, got .{1,40}$"),
        ({"rooms": 1}, "rooms must be yes or no"),
        ({"snrs_db": 5}, "snrs_db must be a list"),
        ({"snrs_db": ""}, "at least one finite value"),
        ({"learning_rate": "nan"}, "positive number"),
        ({"optimiser": "sgd"}, "it may be adam or muon"),
        ({"music_share": 0.1, "music": ""}, "music_share needs music"),
        ({"family": "custom"}, "trained from Python"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, cause):
    with pytest.raises(TvfError, match=cause):
        amended(Recipe(), settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"window": 2048},
        {"cell": "gru", "learn_decay": True},
        {"cepstral_weight": 2},
        {"family": "plus", "frame": 256},
        {"family": "plus", "local": False, "neighbours": 4},
        {"family": "plus", "trackers": False, "recovery": 4},
        {"family": "studio", "live": True},
        {"loss": "plus", "time_weight": 1},
        {"singing": "songs"},
        {"music": "tunes"},
    ],
)
def test_only_a_setting_that_would_change_nothing_is_named(settings):
    (sentence,) = ignored(amended(Recipe(), settings), settings)
    assert sentence.startswith(f"{list(settings)[-1]} has no effect")


def recipes_of(folder, text):
    (folder / "settings.ini").write_text(text, encoding="utf-8")
    return read_settings(folder / "settings.ini")[1]


def test_an_unused_setting_in_a_file_warns_and_format_1_keeps_its_meaning(tmp_path):
    with pytest.warns(UserWarning, match=r"\[mine.paper\]: window has no effect") as caught:
        recipes = recipes_of(tmp_path, "[mine.paper]\nsections = 12\nwindow = 512")
    assert len(caught) == 1 and recipes["mine.paper"].architecture == Paper(paper_sections=12)
    with pytest.warns(UserWarning, match="sections has no effect.*set format = 2"):
        recipes = recipes_of(tmp_path, "[tvf]\nformat = 1\n[mine.paper]\nsections = 12")
    assert recipes["mine.paper"].architecture == Paper()


@pytest.mark.parametrize("text", ["[mine.a]\nextends = b\n[mine.b]", "[yours.b]\n[mine.a]\nextends = b"])
def test_a_recipe_extends_only_an_earlier_one_of_its_profile(tmp_path, text):
    with pytest.raises(TvfError, match=r"\[mine.a\]: it extends 'b', which is not an earlier recipe"):
        recipes_of(tmp_path, text)


def test_recipes_are_read_without_pytorch():
    assert (
        run(sys.executable, "-c", "import sys, tvf.training.keys; print('torch' in sys.modules)").strip()
        == b"False"
    )
