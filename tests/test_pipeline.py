import shutil
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest
import soundfile
from conftest import ROOT, TVF, run

from tvf import TvfError, denoise
from tvf.data.download import adopt, select
from tvf.data.sample import sample_pair
from tvf.data.testsets import write_tests
from tvf.evaluation.metrics import si_sdr
from tvf.evaluation.scores import read_scores
from tvf.io.audio import read_mono
from tvf.io.weights import read_weights
from tvf.pipeline import claims, tables
from tvf.pipeline.experiments import Experiments
from tvf.pipeline.record import record
from tvf.pipeline.results import Results
from tvf.pipeline.runs import ensure_trained, runs, weights_file
from tvf.pipeline.settings import load_profile


def test_the_quick_profile_resumes_after_a_kill_and_goes_through_every_stage(tmp_path):
    out = tmp_path / "out"
    command = [
        sys.executable,
        "-m",
        "papermill",
        ROOT / "nbs/reproduce/main.ipynb",
        tmp_path / "main.ipynb",
        "-p",
        "out",
        out,
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not (out / "data/models/paper.checkpoint").exists():
            assert process.poll() is None
            time.sleep(0.05)
        for child in [*psutil.Process(process.pid).children(recursive=True), process]:
            child.kill()
    said = run(TVF, "reproduce", "--out", out).decode()
    assert "paper: resumed" in said and "gtcrn is left out" in said and str(out / "figures") in said
    assert {path.stem for path in (out / "paper/tables").glob("*.tex")} == {*tables.TABLES, "claims"}
    assert len(list((out / "figures").glob("*.png"))) >= 4
    assert (out / "paper/report.pdf").exists() == bool(shutil.which("latexmk"))
    results = Results(out / "data")
    assert (
        results.scores("standard", "paper", "si_sdr").mean()
        > results.scores("standard", "unprocessed", "si_sdr").mean()
    )
    assert {claim.verdict for claim in claims.claims(results) if "[" in claim.ours} == {"not testable"}

    changed = replace(load_profile("quick"), loss_weights=(1e3, 5e4, 9e4), jobs=1)
    assert [name for name in runs(changed) if ensure_trained(changed, out, name) != "up to date"] == [
        "weight_90000"
    ]
    experiments = Experiments(changed, out)
    assert not any(experiments.score().values())
    assert {test for test, count in experiments.score(sweeps=True).items() if count} == {"hard_-5"}


def test_the_paper_profile_on_a_miniature_valentini(tmp_path):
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
    write_tests(str(tmp_path / "test"), tmp_path / "theirs")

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
    assert [ensure_trained(profile, tmp_path, name) for name in runs(profile)].count("trained") == 2
    assert read_weights(weights_file(profile, tmp_path, "paper")).training["steps"] == 2 * 3
    narrow = runs(profile)["narrow"].corpus
    assert (len(narrow.train.speech.groups), len(narrow.validation.speech.groups)) == (4, 1)
    noisy, clean = (
        read_mono(corpus / f"{side}_trainset_56spk_wav/{narrow.validation.noise.groups[0]}_001.wav")
        for side in ("noisy", "clean")
    )
    assert np.corrcoef(narrow.validation.noise.draw(rng, 60_000), noisy - clean)[0, 1] > 0.999

    experiments = Experiments(profile, tmp_path)
    experiments.score()
    experiments.score(sweeps=True)
    record(experiments)
    results = Results(tmp_path / "data")
    rows = {row[0]: row[1:] for row in tables.hard(results).rows}
    assert rows["retrained"] == rows["Unprocessed"] != rows["TVF (paper)"]
    assert "valentini-train, dns" in tables.training_data(results).caption

    retrained = replace(profile, recipes={"paper": replace(small, seed=1)})
    assert ensure_trained(retrained, tmp_path, "paper") == "trained"
    assert len(list((tmp_path / "build/replaced").iterdir())) == 1
    assert all(Experiments(retrained, tmp_path).score().values())


def test_the_committed_tables_follow_from_the_committed_scores(tvf_command, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    code, said, _ = tvf_command("reproduce", "--profile", "open", "--from-scores", "--out", tmp_path)
    assert code == 0 and "Skipped the PDF" in said
    for path in [*(ROOT / "paper/tables").iterdir(), ROOT / "paper/numbers.tex"]:
        assert (tmp_path / path.relative_to(ROOT)).read_text() == path.read_text(), path.name
    assert {path.name for path in (tmp_path / "figures").iterdir()} == {
        path.name for path in (ROOT / "figures").iterdir()
    }
    assert tables.standard(Results(ROOT / "data")).to_markdown() in (ROOT / "README.md").read_text()


def test_the_committed_scores_are_those_of_the_shipped_weights(real_pairs):
    for model in load_profile("open").models:
        rows = read_scores(ROOT / f"data/scores/standard/{model}.csv")
        assert len(rows) == 824 and not any(row.problems for row in rows.values())
        for noisy, clean in real_pairs[::10]:
            output = denoise(read_mono(noisy), 48_000, model=model)
            assert si_sdr(read_mono(clean), output) == pytest.approx(
                rows[noisy.stem].values["si_sdr"], abs=0.01
            )


def missed(*target):
    return pytest.param(
        *target, marks=pytest.mark.xfail(strict=True, reason="the shipped weights miss this target")
    )


@pytest.mark.parametrize(
    ("model", "metric", "least"),
    [
        missed("paper", "pesq", 2.03),
        missed("paper", "estoi", 0.78),
        ("paper", "si_sdr", 12.1),
        ("plus", "pesq", 2.35),
        ("plus", "estoi", 0.80),
        ("plus", "si_sdr", 8.4),
    ],
)
def test_the_shipped_weights_reach_their_targets(model, metric, least):
    assert Results(ROOT / "data").scores("standard", model, metric).mean(skipna=False) >= least


def test_plus_beats_paper_and_ignores_the_level():
    def mean(system, metric, subset=True):
        return results.scores("standard", system, metric, subset).mean(skipna=False)

    results = Results(ROOT / "data")
    assert mean("plus", "hasqi_calibrated") > mean("paper", "hasqi_calibrated")
    assert mean("plus", "mos", subset=False) > mean("paper", "mos", subset=False)
    assert np.ptp([mean(name, "pesq") for name in ("plus_quiet", "plus", "plus_loud")]) <= 0.08


@pytest.mark.xfail(strict=True, reason="the shipped weights miss this target")
def test_plus_passes_clean_speech():
    assert Results(ROOT / "data").scores("standard", "plus_clean", "pesq", subset=True).mean() >= 4


def test_verdict_rules():
    mean, low, high = claims.interval(pd.Series(np.random.default_rng(0).normal(1, 1, 400)))
    assert low < mean < high and high - low == pytest.approx(2 * 1.96 / 20, rel=0.15)
    assert claims.holds("V", 2.06, (2.0, 1.9, 2.1), 0.1) and not claims.holds("V", 2.06, (1.9, 1.8, 2.1), 0.1)
    assert claims.holds("G", 0.02, (0.01, 0.0, 0.02), 0) and not claims.holds(
        "G", 0.02, (0.02, 0.01, 0.03), 0
    )
    assert claims.holds("D", -1, (-2, -3, -1), 0) and not claims.holds("D", 1, (1, -0.1, 2), 0)


def test_a_misspelt_parameter_is_refused(tmp_path):
    command = [
        sys.executable,
        "-m",
        "papermill",
        ROOT / "nbs/reproduce/main.ipynb",
        tmp_path / "out.ipynb",
        "-p",
        "profle",
        "open",
    ]
    done = subprocess.run([*command, "-p", "out", tmp_path], capture_output=True, text=True)
    assert done.returncode and "unknown parameter 'profle'; did you mean 'profile'?" in done.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[mine]\nsubest = 3\n[mine.paper]", "unknown setting 'subest'; did you mean 'subset'"),
        ("[mine]\n[mine.paper]\nbatch = 0", "batch must be a positive"),
        ("[mine]\n[mine.paper]\n[mien.paper]", "unknown profile 'mien'"),
        ("[mine]\nbaselines = gtcnr\n[mine.paper]", "unknown baseline 'gtcnr'"),
        ("[mine]\nseed = 1\nseed = 2", "line 3"),
        ("[mine]", r"no section \[mine.paper\]"),
        ("[tvf]\nformat = 99", "newer"),
    ],
)
def test_bad_settings_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "settings.ini").write_text(text)
    with pytest.raises(TvfError, match=cause):
        load_profile("mine", tmp_path / "settings.ini")


def test_an_earlier_stage_is_trained_first_and_must_come_first(tmp_path):
    tiny = "steps = 1\nbatch = 2\nseconds = 0.5\nvalidation_clips = 2\n"
    path = tmp_path / "settings.ini"
    path.write_text(f"[mine]\n[mine.early]\n{tiny}[mine.paper]\nstart = early\n{tiny}")
    profile = load_profile("mine", path)
    assert [ensure_trained(profile, tmp_path, name) for name in ("paper", "early")] == [
        "trained",
        "up to date",
    ]

    path.write_text("[mine]\n[mine.paper]\nstart = later\n[mine.later]\n")
    with pytest.raises(TvfError, match="not an earlier recipe"):
        load_profile("mine", path)


def test_a_finishing_recipe_starts_from_the_shipped_weights(tvf_command, tmp_path):
    changes = [f"--set={change}" for change in ("steps=1", "batch=2", "validation_clips=2")]
    out = tmp_path / "mine.safetensors"
    assert tvf_command("train", out, "--recipe=plus", "--speech=sample", "--noise=sample", *changes)[0] == 0
    mine, shipped = (read_weights(model).tensors["embed.weight"] for model in (out, "plus"))
    assert 0 < np.abs(mine - shipped).max() < 0.01
