"""Heads, the training scenes and the test with two ears."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

import tvf
from tvf.data.corpora import load_pools
from tvf.data.heads import ball, in_some_room, levelled
from tvf.data.scene_tests import SCENES, lone_items, scene_items
from tvf.data.scenes import SceneMixer, has_the_floor, training_heads
from tvf.data.testsets import write_items
from tvf.evaluation.measures import chosen_measures
from tvf.evaluation.scoring import UNPROCESSED, model_system, score_item
from tvf.study import comparing


def test_a_head_hears_the_sum_of_its_responses_and_its_echo():
    head = in_some_room(ball(16_000), rng := np.random.default_rng(0))
    sounds = rng.normal(size=(2, 5_000))
    wanted = sum(
        fftconvolve(sound[None], response)[:, :5_000]
        for sound, azimuth in zip(sounds, (30, -100))
        for response in (head.towards(azimuth), head.tail)
    )
    np.testing.assert_allclose(head.hears(sounds, [30, -100]), wanted, atol=1e-4)


def test_a_sound_from_the_left_reaches_the_left_ear_first_and_more_so_on_a_larger_head():
    lags = [np.diff(np.abs(head.towards(90)).argmax(axis=1))[0] for head in training_heads("sample")]
    assert lags == sorted(set(lags)) and lags[2] / 48 == pytest.approx(0.66, abs=0.05)


def test_a_levelled_head_is_flat_to_sound_from_all_round():
    head = ball(16_000)
    dull = replace(head, responses=head.responses + 0.8 * np.roll(head.responses, 1, axis=-1))
    power = np.square(np.abs(np.fft.rfft(levelled(dull).responses))).mean(axis=(0, 1))
    assert np.abs(10 * np.log10(power)).max() < 0.5


def test_a_talker_has_the_floor_from_the_first_word_until_a_long_pause():
    voice = np.zeros(300 * 512, np.float32)
    voice[50 * 512 : 60 * 512] = voice[100 * 512 : 110 * 512] = 1
    gain = has_the_floor(voice)[::512]
    assert gain[:47].max() < 1e-6 and gain[53:180].min() > 0.999 and gain[190:].max() < 1e-6


def test_examples_repeat_and_hold_talkers_at_the_side_and_faulty_microphones():
    mixer = SceneMixer(load_pools(["sample"], ["sample"], False), 0.5, heads=training_heads("sample"))
    noisy, clean = mixer.batch(range(80))
    assert noisy.shape == (80, 2, mixer.length) and np.isfinite(noisy).all()
    np.testing.assert_array_equal(noisy[7], mixer.example(7)[0])
    left, right = clean.transpose(1, 0, 2)
    alike = (left * right).sum(1) / (np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1) + 1e-12)
    assert (alike > 0.9999).any() and not right.any(axis=1).all() and 0.1 < np.mean(alike < 0.5) < 0.6


@pytest.fixture
def items():
    return scene_items(["sample"], ["sample"], "sample", 8, 0)


def test_scenes_have_two_ears_and_keep_them_when_written_out(items, tmp_path):
    assert [item.name.split("_")[1] for item in items[:4]] == list(SCENES)
    levels = [soundfile.read(item.noisy)[0].std() for item in items]
    assert min(levels[:4]) / max(levels[4:]) > 1.25  # at -5 dB, and then at 0
    write_items(items[:1], tmp_path)
    assert soundfile.info(tmp_path / f"{items[0].name}.wav").channels == 2
    left, _, right = (
        soundfile.read(item.noisy)[0].std(axis=0) for item in lone_items(["sample"], "sample", 3, 0)
    )
    assert left[0] > left[1] and right[0] < right[1]


def test_the_better_ear_is_the_higher_of_the_two(items):
    measures = [*chosen_measures(["better_ear"]), *chosen_measures(["hearing"], binaural=True)]
    values = score_item(items[1], [(UNPROCESSED, each) for each in measures])[1]["unprocessed"].values
    ears = [values[f"haspi_moderate_calibrated_{side}"] for side in ("left", "right")]
    assert values["better_ear_moderate"] == max(ears) > min(ears)


def test_compare_gives_both_ears_to_our_models_and_to_a_users(items, monkeypatch):
    monkeypatch.setattr(comparing, "items_of", lambda test: items[4:6])
    systems = {
        "ours": "binaural",
        "function": lambda x: tvf.denoise(x, 48_000, model="binaural"),
        "module": tvf.load_model("binaural"),
    }
    scores = tvf.compare(systems, "ears", jobs=1)["better_ear_moderate"]
    assert scores[list(systems)].tolist() == pytest.approx([scores["ours"]] * 3, abs=0.003)
    assert abs(scores["ours"] - scores["unprocessed"]) > 0.01 and model_system("", "plus").linked
