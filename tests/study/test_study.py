"""A whole study in miniature, with seeds, a rival recipe and an everyday test, and its verification."""

import json
import shutil

import numpy as np
import pytest
import soundfile

from tvf.data.sample import sample_pair
from tvf.evaluation import measures, metrics
from tvf.evaluation import measures as words
from tvf.evaluation.measures import Measure
from tvf.evaluation.scores import read_scores, write_scores
from tvf.models.weights import read_weights
from tvf.project import origin
from tvf.report import file_tables as added_tables
from tvf.report.claims import claims
from tvf.report.contents import Prose, all_tables
from tvf.report.estimates import estimate
from tvf.report.file_tables import variants_table
from tvf.study import experiments as experiments_module
from tvf.study import verification
from tvf.study.collecting import record
from tvf.study.experiments import Experiments
from tvf.study.results import Results
from tvf.study.runs import corpus_of, train_all
from tvf.study.settings import load_profile
from tvf.training import losses, recipe

TINY = "batch = 2\nseconds = 0.3\nvalidation_clips = 2\nwidth = 8\nsteps = 4\n"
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
[mine.ahead]
{TINY}family = studio
[mine.paper]
{TINY}learning_rate = 0.01
[mine.gentle]
{TINY}
[mine.gru]
{TINY}cell = gru
[mine.toned]
{TINY}room_tone = yes"""


def toy_transcript(audio, name):
    """Stands in for a recogniser, which has tests of its own. Its words are the levels of 100 stretches."""
    return " ".join(f"{part.std():.2f}".replace(".", "") for part in np.array_split(audio, 100))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for side, audio in zip(("noisy", "clean"), sample_pair()):
        (folder / "test" / side).mkdir(parents=True)
        soundfile.write(folder / "test" / side / "a.wav", audio[20_000:60_000], 48_000)
    (folder / "keys").mkdir()
    for number in range(2):
        soundfile.write(folder / "keys" / f"key{number}.wav", audio[30_000 + number :][:300], 48_000)
    (folder / "settings.ini").write_text(SETTINGS.format(folder=folder), encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TVF_DATA", str(folder / "tvf-data"))
        quick = Measure(
            ("dnsmos_sig", "dnsmos_bak", "dnsmos_ovrl"),
            lambda _, outputs: [dict.fromkeys("abc", float(x.std())) for x in outputs],
        )
        patch.setattr(measures, "mos_measure", lambda: quick)
        patch.setattr(
            experiments_module, "mos_measure", lambda: quick
        )  # DNSMOS has tests of its own, and is slow
        patch.setattr(words, "transcript", toy_transcript)
        corpus_of.cache_clear()
        profile = load_profile("mine", folder / "settings.ini")
        assert dict(train_all(profile, folder)).keys() == {
            "short",
            "ahead",
            "narrow",
            "gentle",
            "toned",
            "gru",
            "gru_seed1",
            "short_seed1",
            "narrow_seed1",
        }
        experiments = Experiments(profile, folder)
        experiments.choose_paper()
        experiments.score_ablations()
        experiments.score()
        experiments.score(sweeps=True)
        record(experiments)
        yield folder
    corpus_of.cache_clear()


@pytest.fixture
def verify(study, tvf_command):
    return lambda out=study: tvf_command(
        "reproduce", "--verify", "--out", out, "--settings", study / "settings.ini"
    )


def test_validation_chooses_the_recipe_and_the_other_is_a_row(study, tmp_path):
    results = Results(study / "data")
    pesq = {name: results.scores("dev", name, "pesq").mean() for name in ("short", "gentle")}
    chosen, other = sorted(pesq, key=pesq.get, reverse=True)
    assert results.run["chosen"] == chosen
    tables = all_tables(results)
    rows = {row[0]: row[1:4] for row in filter(None, tables["standard"].rows)}
    assert [text.split()[0] for text in rows["TVF (paper)"]] != rows[f"TVF (paper), {other} recipe"]
    assert f"TVF (paper), {chosen} recipe" not in rows
    assert results.scores("standard", "paper", "pesq").equals(results.scores("standard", chosen, "pesq"))
    assert {"everyday", "seeds", "recipes", "calibrated"} <= tables.keys()
    assert "files and 2 seeds" in tables["claims"].caption
    assert [row[0] for row in tables["seeds"].rows if "–" not in row[2:]] == ["short", "narrow"]
    assert results.scores("hard_-5", "narrow_seed1", "haspi").count() == 1

    shutil.copytree(study / "data", tmp_path / "data")
    better = read_scores(path := tmp_path / f"data/scores/dev/{other}.csv")
    for row in better.values():
        row.values["pesq"] = 4.0
    write_scores(path, better)
    assert Experiments(load_profile("mine", study / "settings.ini"), tmp_path).choose_paper() == other
    keys = [
        read_weights(tmp_path / f"data/models/{name}.safetensors").training["key"]
        for name in ("paper", other)
    ]
    assert keys[0] == keys[1] and len(list((tmp_path / "build/replaced").iterdir())) == 1


@pytest.mark.parametrize("chosen", ["short", "gentle"])
def test_intervals_cover_the_seeds_whichever_recipe_is_chosen(study, tmp_path, chosen):
    """The test has one file, so only the seeds can give an interval any width."""
    shutil.copytree(study / "data", tmp_path / "data")
    experiments = Experiments(load_profile("mine", study / "settings.ini"), tmp_path)
    shutil.copy(tmp_path / f"data/models/{chosen}.safetensors", tmp_path / "data/models/paper.safetensors")
    (tmp_path / "data/scores/hard_0/short.csv").unlink(missing_ok=True)
    experiments.score()
    results = Results(tmp_path / "data", Results(study / "data").run | {"chosen": chosen})
    for test, metric in (("standard", "hasqi"), ("standard", "hasqi_mild"), ("hard_0", "hasqi")):
        change = estimate(results, test, metric, "paper", "unprocessed")
        assert change.high > change.low, (test, metric)


def test_a_probe_is_shown_on_the_test_but_never_chosen(study, tmp_path):
    results = Results(study / "data")
    table = added_tables.recipes(results)
    last = {row[0]: row[-1] for row in filter(None, table.rows)}
    assert last["toned"] == f"{results.scores('standard', 'toned', 'pesq').mean():.2f}" != "nan"
    assert {"short − gentle", "short − toned"} <= last.keys() and "no part in any choice" in table.caption

    shutil.copytree(study / "data", tmp_path / "data")
    flattered = read_scores(path := tmp_path / "data/scores/dev/toned.csv")
    for row in flattered.values():
        row.values["pesq"] = 4.0
    write_scores(path, flattered)
    again = Experiments(load_profile("mine", study / "settings.ini"), tmp_path)
    assert again.choose_paper() == results.run["chosen"]


def test_the_record_says_what_made_each_result(study):
    told = json.loads((study / "data/run.json").read_text(encoding="utf-8"))["provenance"]
    assert told["origins"] == [origin()] and origin()["torch"]
    for entry in (told["models"]["short_seed1"], told["scores"]["standard/paper"]):
        assert entry["origins"] == [0] and entry["cpu_seconds"] > 0


def test_verification_passes_on_what_this_code_made(verify):
    code, said, _ = verify()
    assert code == 0 and "9 models" in said


def test_verification_names_an_altered_loss_and_an_altered_metric(verify, monkeypatch):
    paper_loss, pesq = losses.paper_loss, metrics.pesq
    monkeypatch.setattr(
        losses, "paper_loss", lambda output, clean, weight: paper_loss(output, clean, 1.05 * weight)
    )
    monkeypatch.setattr(metrics, "pesq", lambda clean, output: pesq(clean, output) + 0.05)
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
    assert Prose(results, claims(results)).text("parameters/gru") == f"{parameters:,}"
    assert "–" not in main + gru and gru[-1] and main[-1]
    assert results.scores("standard", "gru_seed1", "pesq").count() == 1


def test_the_file_tables_compare_the_models_on_typing_and_at_half_strength(study):
    results = Results(study / "data")
    tables = all_tables(results)
    rows = {row[0]: row for row in tables["validation"].rows}
    assert [rows[name][2] for name in ("TVF (paper)", "TVF (ahead, not causal)")] == ["yes", "no"]
    assert results.scores("typing", "ahead", "si_sdr").count() == 1
    assert [row[0] for row in tables["strengths"].rows][1:3] == ["TVF (paper)", "TVF (paper), alpha 0.5"]
    none, half, full = (
        results.scores("everyday", n, "si_sdr").item() for n in ("unprocessed", "paper_half", "paper")
    )
    assert len({none, half, full}) == 3
    before, after = (
        results.scores("everyday", n, "wer_vs_clean_toy").item() for n in ("unprocessed", "paper")
    )
    assert before != after and tables["strengths"].rows[1][-1].startswith(f"{after:.1f}, ")
