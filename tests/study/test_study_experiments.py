"""A whole study in miniature, with seeds, a rival recipe and an everyday test, and its verification."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from study_support import TINY, one_test_pair, profile_from, use_quick_opinions

from tvf import TvfError
from tvf.data.download import adopt, select
from tvf.data.sample import sample_pair
from tvf.data.testsets import load_tests, write_items
from tvf.evaluation import measures, metrics
from tvf.evaluation.measures import SI_SDR
from tvf.evaluation.scores import read_scores, write_scores
from tvf.evaluation.scoring import UNPROCESSED, score
from tvf.hearing.audiograms import STANDARD
from tvf.hearing.protocols import hearing_scores
from tvf.media.reading import read_mono
from tvf.models.loading import load_model, weights_of
from tvf.models.weights import read_weights
from tvf.project import origin
from tvf.report import file_tables, paper_tables
from tvf.report.contents import Prose, all_tables
from tvf.report.estimates import estimate
from tvf.report.file_tables import variants_table
from tvf.study import collecting, verification
from tvf.study.collecting import record
from tvf.study.experiments import Experiments
from tvf.study.results import Results
from tvf.study.runs import corpus_of, ensure_trained, runs, train_all
from tvf.study.settings import load_profile
from tvf.training import losses, recipe

SETTINGS = f"""[mine]
test = {{folder}}/test
baselines =
loss_weights = 50000
alphas = 1
jobs = 1
seeds = 2
rivals = gentle
probes = toned
variants = gru
seeded_variants = gru
everyday_clips = 1
dev_clips = 2
typing_clips = 1
typing_noise = {{folder}}/keys
models = paper, ahead
half_strength = paper
recognisers = toy
ear_scenes = 1
ear_models = pair
kept_room = sample
levels_db = 65
[mine.pair]
{TINY}steps = 4
family = binaural
head = sample
validation_head = sample
[mine.ahead]
{TINY}steps = 4
family = studio
[mine.paper]
{TINY}steps = 4
learning_rate = 0.01
[mine.gentle]
{TINY}steps = 4
[mine.gru]
{TINY}steps = 4
cell = gru
[mine.toned]
{TINY}steps = 4
room_tone = yes"""


def toy_transcript(audio, name):
    """Stands in for a recogniser, which has tests of its own. Its words are the levels of 100 stretches."""
    return " ".join(f"{part.std():.2f}".replace(".", "") for part in np.array_split(audio, 100))


def score_and_record(experiments):
    experiments.score(experiments.with_seeds([*experiments.comparisons(), *experiments.sweeps()]))
    experiments.score(experiments.validations())
    record(experiments)


@pytest.fixture(scope="module")
def study(tmp_path_factory, pair):
    folder = tmp_path_factory.mktemp("study")
    one_test_pair(folder)
    (folder / "keys").mkdir()
    for number in range(2):
        soundfile.write(folder / "keys" / f"key{number}.wav", pair[1][30_000 + number :][:300], 48_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TVF_DATA", str(folder / "tvf-data"))
        use_quick_opinions(patch)
        patch.setattr(measures, "transcript", toy_transcript)
        corpus_of.cache_clear()
        profile = profile_from(folder, SETTINGS.format(folder=folder))
        verification.verify_reused(profile, folder)
        seeded = {name + seed for name in ("short", "narrow", "gru") for seed in ("", "_seed1")}
        assert dict(train_all(profile, folder)).keys() == {"ahead", "pair", "gentle", "toned", *seeded}
        experiments = Experiments(profile, folder)
        experiments.choose_paper()
        score_and_record(experiments)
        yield folder
    corpus_of.cache_clear()


@pytest.fixture
def profile(study):
    return load_profile("mine", study / "settings.ini")


@pytest.fixture
def verify(study, tvf_command):
    return lambda out=study: tvf_command(
        "reproduce", "--verify", "--out", out, "--settings", study / "settings.ini"
    )


def test_validation_chooses_the_recipe_and_the_other_is_a_row(study, profile, tmp_path):
    results = Results(study / "data")
    pesq = {name: results.scores("dev", name, "pesq").mean() for name in ("short", "gentle")}
    chosen, other = sorted(pesq, key=pesq.get, reverse=True)
    assert results.record.chosen == chosen
    tables = all_tables(results)
    rows = {row[0]: row[1:4] for row in filter(None, tables["standard"].rows)}
    assert [text.split()[0] for text in rows["Our replica"]] != rows[f"Our replica, {other} recipe"]
    assert f"Our replica, {chosen} recipe" not in rows
    assert results.scores("standard", "paper", "pesq").equals(results.scores("standard", chosen, "pesq"))
    assert {"everyday", "seeds", "recipes", "calibrated"} <= tables.keys()
    assert "over 2 training seeds" in tables["claims"].caption
    assert [row[0] for row in tables["seeds"].rows if "–" not in row[2:]] == ["short", "narrow"]
    assert results.scores("hard_-5", "narrow_seed1", "haspi").count() == 1

    shutil.copytree(study / "data", tmp_path / "data")
    better = read_scores(path := tmp_path / f"data/scores/dev/{other}.csv")
    for row in better.values():
        row.values["pesq"] = 4.0
    write_scores(path, better)
    assert Experiments(profile, tmp_path).choose_paper() == other
    keys = [
        read_weights(tmp_path / f"data/models/{name}.safetensors").training["key"]
        for name in ("paper", other)
    ]
    assert keys[0] == keys[1] and len(list((tmp_path / "build/replaced").iterdir())) == 1


@pytest.mark.parametrize("chosen", ["short", "gentle"])
def test_intervals_cover_the_seeds_whichever_recipe_is_chosen(study, profile, tmp_path, chosen):
    """The test has one file, so only the seeds can give an interval any width."""
    shutil.copytree(study / "data", tmp_path / "data")
    experiments = Experiments(profile, tmp_path)
    shutil.copy(tmp_path / f"data/models/{chosen}.safetensors", tmp_path / "data/models/paper.safetensors")
    (tmp_path / "data/scores/hard_0/short.csv").unlink(missing_ok=True)
    experiments.score(experiments.with_seeds(experiments.comparisons()))
    results = Results(tmp_path / "data", replace(Results(study / "data").record, chosen=chosen))
    for test, metric in (("standard", "hasqi"), ("standard", "hasqi_mild"), ("hard_0", "hasqi")):
        change = estimate(results, test, metric, "paper", "unprocessed")
        assert change.high > change.low, (test, metric)


def test_a_probe_is_shown_on_the_test_but_never_chosen(study, profile, tmp_path):
    results = Results(study / "data")
    table = file_tables.recipes(results)
    last = {row[0]: row[-1] for row in filter(None, table.rows)}
    assert last["toned"] == f"{results.scores('standard', 'toned', 'pesq').mean():.2f}" != "nan"
    assert {"short − gentle", "short − toned"} <= last.keys() and "no part in any choice" in table.caption

    shutil.copytree(study / "data", tmp_path / "data")
    flattered = read_scores(path := tmp_path / "data/scores/dev/toned.csv")
    for row in flattered.values():
        row.values["pesq"] = 4.0
    write_scores(path, flattered)
    again = Experiments(profile, tmp_path)
    assert again.choose_paper() == results.record.chosen


def test_the_record_says_what_made_each_result(study):
    told = json.loads((study / "data/run.json").read_text(encoding="utf-8"))["provenance"]
    assert told["origins"] == [origin()] and origin()["torch"]
    for entry in (told["models"]["short_seed1"], told["scores"]["standard/paper"]):
        assert entry["origins"] == [0] and entry["cpu_seconds"] > 0


def test_verification_passes_on_what_this_code_made(verify):
    code, said, _ = verify()
    assert code == 0 and "10 models" in said


def test_verification_names_an_altered_loss_and_an_altered_metric(verify, monkeypatch):
    paper_loss, pesq = losses.paper_loss, metrics.pesq
    monkeypatch.setattr(
        losses, "paper_loss", lambda output, clean, weight: paper_loss(output, clean, 1.05 * weight)
    )
    monkeypatch.setattr(metrics, "pesq", lambda *sounds: pesq(*sounds) + 0.05)
    code, said, error = verify()
    assert code == 1 and "disagree" in error
    assert (
        "model narrow_seed1: the loss of the first steps" in said
        and "model short: the validation loss" in said
    )
    assert "everyday/paper.csv: pesq of" in said and "haspi" not in said


def test_verification_names_an_altered_optimiser_a_lost_row_and_a_stray_file(
    study, verify, tmp_path, monkeypatch
):
    shutil.copytree(study / "data", tmp_path / "data")
    scores = tmp_path / "data/scores"
    write_scores(scores / "dev/short.csv", dict(list(read_scores(scores / "dev/short.csv").items())[1:]))
    shutil.copy(scores / "dev/gentle.csv", scores / "dev/stray.csv")
    monkeypatch.setattr(recipe.Recipe, "rate_at", lambda self, *_: 1.1 * self.learning_rate)
    monkeypatch.setattr(verification, "_drawn", lambda *_: [])
    code, said, _ = verify(tmp_path)
    assert code == 1 and "model gentle: the distance" in said
    assert "dev/short.csv: 1 rows are missing" in said and "dev/stray.csv: no experiment" in said


def test_a_variant_is_set_beside_the_main_model_with_its_cost_and_movement(study):
    results = Results(study / "data")
    nothing, main, gru = variants_table(results).rows
    parameters = sum(
        tensor.size for tensor in read_weights(study / "data/models/gru.safetensors").tensors.values()
    )
    assert (main[0], gru[:2]) == ("The paper's model", ["GRU cell, width 8", f"{parameters:,}"])
    assert nothing[-3] == f"{results.scores('dev', 'unprocessed', 'pesq').mean():.2f}"
    assert gru[-2] == estimate(results, "dev", "pesq", "gru", "paper").text("+.2f") and not main[-2]
    assert Prose(results).quote("parameters/gru").text == f"{parameters:,}"
    assert "–" not in main + gru and gru[-1] and main[-1]
    assert results.scores("standard", "gru_seed1", "pesq").count() == 1


def test_the_file_tables_compare_the_models_on_typing_and_at_half_strength(study):
    results = Results(study / "data")
    tables = all_tables(results)
    rows = {row[0]: row for row in tables["validation"].rows}
    assert [rows[name][2] for name in ("Our replica", "Our ahead (looks ahead)")] == ["yes", "no"]
    assert results.scores("typing", "ahead", "si_sdr").count() == 1
    assert [row[0] for row in tables["strengths"].rows][1:3] == ["Our replica", "Our replica, alpha 0.5"]
    none, half, full = (
        results.scores("everyday", n, "si_sdr").item() for n in ("unprocessed", "paper_half", "paper")
    )
    assert len({none, half, full}) == 3
    before, after = (
        results.scores("everyday", n, "wer_vs_clean_toy").item() for n in ("unprocessed", "paper")
    )
    assert before != after and tables["strengths"].rows[1][-1].startswith(f"{after:.1f}, ")


def test_only_live_models_meet_the_test_with_two_ears(study):
    rows = all_tables(Results(study / "data"))["ears_in_full"].rows[1:4]
    assert [row[0] for row in rows] == ["Unprocessed", "Our replica", "Our pair"]
    assert not {"–"} & {cell for row in rows for cell in (row[1], row[-1])}


def test_the_sweep_of_levels_sets_the_level_and_adds_no_hearing_aid(study):
    clean, noisy = load_tests(str(study / "test"))["standard"][0].read()
    level = np.sqrt(np.mean(clean**2))
    [wanted] = hearing_scores(clean / level, [noisy / level], STANDARD["moderate"], "default")
    stored = Results(study / "data").scores("standard", "unprocessed", "haspi_65spl").item()
    assert stored == pytest.approx(wanted["haspi"], abs=2e-4)


def test_a_score_may_move_by_rounding_and_no_more(tmp_path):
    item = load_tests("sample")["standard"][0]
    tasks = [(UNPROCESSED, SI_SDR)]
    score([(item, tasks)], tmp_path, 1)
    rows = read_scores(path := tmp_path / "unprocessed.csv")
    for shift_db, objects in ((0.01, False), (0.2, True)):
        rows[item.name].values["si_sdr"] += shift_db
        write_scores(path, rows)
        assert bool(verification.check_scores(item, tasks, tmp_path)) == objects


def test_what_other_source_made_is_verified_before_it_is_reused(
    study, profile, tmp_path, monkeypatch, capsys
):
    """The copy is of a run that was killed early: it has one model, a few scores and no record."""
    for name in ("source.txt", "models/gentle.safetensors", "scores/dev/gentle.csv"):
        (tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(study / "data" / name, tmp_path / "data" / name)
    (source := tmp_path / "tvf/training/losses.py").parent.mkdir(parents=True)
    paper_loss = losses.paper_loss
    pesq = metrics.pesq
    with monkeypatch.context() as edit:
        edit.setattr(losses, "paper_loss", lambda *arguments: 1.05 * paper_loss(*arguments))
        edit.setattr(metrics, "pesq", lambda *sounds: pesq(*sounds) + 0.05)
        verification.verify_reused(profile, tmp_path)
        assert not capsys.readouterr().out  # the source is as it was
        monkeypatch.setattr(verification, "ASSETS", tmp_path / "tvf/assets")
        for _ in range(2):
            with pytest.raises(TvfError, match="disagree.*model gentle: the loss"):
                verification.verify_reused(profile, tmp_path)
        assert "dev/gentle.csv: pesq of" in capsys.readouterr().out
    for text, verified in (("# a remark", True), ("# a remark", False), ("# another", True)):
        source.write_text(text, encoding="utf-8")
        verification.verify_reused(profile, tmp_path)
        assert ("verified first" in capsys.readouterr().out) == verified


@pytest.mark.parametrize("place", ["", "hard_0"])
def test_outputs_whose_names_match_no_test_file_are_refused(profile, tmp_path, place):
    write_items(
        [replace(load_tests(profile.test)["standard"][0], name="other")], tmp_path / "outputs" / place
    )
    with pytest.raises(TvfError, match="outputs.*no file is named like"):
        Experiments(replace(profile, external=(f"mine: {tmp_path / 'outputs'}",)), tmp_path)


def test_a_measurement_is_repeated_only_when_its_inputs_change(study, profile, monkeypatch):
    monkeypatch.setattr(collecting, "spectra", lambda *_: "measured again")
    assert collecting.noise_spectra(Experiments(profile, study)) == Results(study / "data").record.spectra
    assert (
        collecting.noise_spectra(Experiments(replace(profile, seed=1), study))["everyday"] == "measured again"
    )


def test_poles_rumble_and_movement_measure_what_they_name(tmp_path):
    traffic, _, rain = ([item] for item in load_tests("sample")["standard"][:3])
    assert 0.99 < collecting.worst_poles(traffic, "paper").radius < 1
    assert collecting.spectra(traffic).rumble > 5 * collecting.spectra(rain).rumble
    moving = collecting.movement(traffic, "paper")
    assert moving.top_db > moving.mean_db > 0.1
    (fixed := load_model("paper")).head.weight.data.zero_()
    weights_of(fixed, {}).save(tmp_path / "fixed.safetensors")
    assert collecting.movement(traffic, tmp_path / "fixed.safetensors").top_db == 0


def test_a_fit_is_set_against_that_of_the_least_similar_listener(tmp_path):
    experiments = Experiments(
        replace(load_profile("quick"), listeners=tuple(STANDARD), baselines=()), tmp_path
    )
    assert [experiments.least_like(name) for name in ("mild", "moderate_severe")] == [
        "moderate_severe",
        "mild",
    ]


def test_the_paper_profile_on_a_miniature_valentini(tmp_path, monkeypatch):
    use_quick_opinions(monkeypatch)
    rng, corpus = np.random.default_rng(0), tmp_path / "valentini"
    for number in range(6):
        for side, audio in zip(("noisy", "clean"), sample_pair(number)):
            place = (
                corpus / f"{side}_trainset_56spk_wav/p30{number}_001.wav"
                if number
                else tmp_path / f"test/{side}/p232_001.wav"
            )
            place.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(place, audio[20_000:80_000], 48_000)
    (tmp_path / "dns").mkdir()
    for name in "ab":
        soundfile.write(tmp_path / "dns" / f"{name}.wav", rng.normal(0, 0.1, 16_000), 16_000)
    adopt(select(["valentini-train"])[0], corpus)
    for test, items in load_tests(str(tmp_path / "test")).items():
        write_items(items, tmp_path / "theirs" / test)

    profile = load_profile("paper")
    small = replace(profile.recipes["paper"], batch=2, seconds=1.0, validation_clips=2)
    places = {
        "noise": (profile.noise[0], str(tmp_path / "dns")),
        "test": str(tmp_path / "test"),
        "external": (f"retrained: {tmp_path / 'theirs'}",),
    }
    profile = replace(
        profile,
        **places,
        recipes={"paper": small},
        epochs=2,
        baselines=(),
        loss_weights=(5e4,),
        alphas=(1.0,),
        jobs=1,
    )
    assert dict(train_all(profile, tmp_path)).keys() == {"paper", "narrow"}
    assert read_weights(tmp_path / "data/models/paper.safetensors").training["steps"] == 2 * 3
    narrow = runs(profile)["narrow"].corpus
    assert (len(narrow.train.speech.groups), len(narrow.validation.speech.groups)) == (4, 1)
    noisy, clean = (
        read_mono(corpus / f"{side}_trainset_56spk_wav/{narrow.validation.noise.groups[0]}_001.wav")
        for side in ("noisy", "clean")
    )
    assert np.corrcoef(narrow.validation.noise.draw(rng, 60_000), noisy - clean)[0, 1] > 0.999

    score_and_record(Experiments(profile, tmp_path))
    results = Results(tmp_path / "data")
    rows = {row[0]: row[1:] for row in paper_tables.hard(results).rows}
    assert rows["retrained"] == rows["Unprocessed"] != rows["Our replica"]
    assert results.record.training["wide"].corpus.endswith("valentini-train, dns")

    retrained = replace(profile, recipes={"paper": replace(small, seed=1)})
    assert ensure_trained(retrained, tmp_path, "paper") == "trained"
    assert len(list((tmp_path / "build/replaced").iterdir())) == 1
    again = Experiments(retrained, tmp_path)
    assert all(again.score(again.comparisons()).values())
