"""The shipped weights are those that the committed record and scores describe."""

import numpy as np
import pytest
from report_support import committed
from support import ONE_EAR, ROOT

from tvf import denoise, load_model
from tvf.data.sample import sample_pair
from tvf.evaluation import metrics
from tvf.evaluation.cost import costs
from tvf.media.reading import read_mono
from tvf.models.weights import SHIPPED, read_weights, tensor_digest
from tvf.report.estimates import estimate
from tvf.study.settings import load_profile
from tvf.training.keys import stored_recipe


@pytest.mark.parametrize("model", SHIPPED)
def test_the_shipped_weights_are_those_of_the_settings_and_the_record(model):
    profile = load_profile("open")
    record = committed().record
    training = read_weights(model).training
    assert training["finished"] and training["key"] == record.training[model].key
    assert stored_recipe(training["recipe"]) in [profile.recipes[name] for name in (model, *profile.rivals)]
    assert costs(load_model(model)) == record.all_costs[model]


def test_paper_is_the_recipe_that_validation_prefers():
    results = committed()
    best = max(results.record.recipes, key=lambda name: results.scores("dev", name, "pesq").mean())
    chosen = read_weights(ROOT / f"data/models/{best}.safetensors")
    assert len(results.record.recipes) == 2
    assert tensor_digest(chosen.tensors) == tensor_digest(read_weights("paper").tensors)


def test_the_cost_of_plus_by_hand():
    """Each weight of a matrix is used once in each run of its layer, 93.75 frames a second."""
    weights = read_weights("plus")
    shape = weights.architecture
    stages = {stage: macs / 93.75 for stage, (_, macs) in costs(load_model("plus")).items()}
    sizes = {name: tensor.size for name, tensor in weights.tensors.items() if tensor.ndim == 2}
    shared = sum(
        size for name, size in sizes.items() if name.startswith(("head.hidden", "head.memory", "head.out"))
    )
    network = sum(sizes.values()) - shared + shape.runs * shared
    assert stages["controller"] + stages["head"] == pytest.approx(network, rel=0.02)
    assert stages["cascade"] == pytest.approx(6 * shape.sections * 512, rel=0.05)
    assert stages["analysis"] == pytest.approx(14 * shape.window, rel=0.15)
    assert sum(stages.values()) * 93.75 <= 11.3e6
    assert sum(tensor.size for tensor in weights.tensors.values()) <= 24_000


@pytest.mark.parametrize(
    ("model", "pesq", "si_sdr"),
    [("paper", 0.085, 2.0), ("plus", 0.35, 2.0), ("live", 0.27, 1.5), ("studio", 0.76, 7.8)],
)
def test_a_shipped_model_improves_the_sample_when_scored_afresh(model, pesq, si_sdr):
    clips = [
        (noisy, clean, denoise(noisy, 48_000, model=model)) for noisy, clean in map(sample_pair, range(6))
    ]
    for score, least in ((metrics.pesq, pesq), (metrics.si_sdr, si_sdr)):
        assert np.mean([score(clean, output) - score(clean, noisy) for noisy, clean, output in clips]) > least


@pytest.mark.parametrize(
    ("scene", "rival", "least"),
    [
        ("babble", "unprocessed", 0.2),
        ("talker", "unprocessed", 0.05),
        ("around", "plus", 0),
        ("aside", "plus", 0),
    ],
)
def test_binaural_reaches_its_gain_in_better_ear_haspi(scene, rival, least):
    assert estimate(committed(), f"ears:{scene}:+0", "better_ear_moderate", "binaural", rival).mean > least
    assert committed().scores("ears_alone", "binaural", "level").min() > -3


@pytest.mark.parametrize(
    ("model", "mixtures", "typing", "clean", "room_db", "music_db"),
    [
        ("studio", 1.89, 2.28, 4.4, -2.1, -3),
        ("plus", 1.53, 1.5, 4.37, -2.5, -8.5),
        ("live", 1.47, 1.41, 4.42, -2.9, -11),
    ],
)
def test_a_model_holds_what_it_reached_on_validation_data(model, mixtures, typing, clean, room_db, music_db):
    """The mean PESQ of three sets, and the change in level of the worst file of two."""
    results = committed()
    for test, least in (("dev", mixtures), ("typing", typing), ("dev_clean", clean)):
        assert results.scores(test, model, "pesq").mean() > least
    for test, least in (("dev_room", room_db), ("dev_music", music_db)):
        assert results.scores(test, model, "level").min() > least


@pytest.mark.parametrize("model", ONE_EAR)
def test_the_committed_scores_are_those_of_the_shipped_weights(real_pairs, model):
    for noisy, clean in real_pairs[::17]:
        output = denoise(read_mono(noisy), 48_000, model=model)
        for name, tolerance in (("pesq", 0.02), ("estoi", 0.002), ("si_sdr", 0.01)):
            stored = committed().scores("standard", model, name)
            assert stored.count() == 824
            afresh = getattr(metrics, name)(read_mono(clean), output)
            assert afresh == pytest.approx(stored[noisy.stem], abs=tolerance)
