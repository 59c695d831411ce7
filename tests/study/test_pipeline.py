import shutil
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
import soundfile
from support import ROOT, TVF, run

from tvf import TvfError
from tvf.data.download import adopt, select
from tvf.data.sample import sample_pair
from tvf.data.testsets import write_tests
from tvf.media.reading import read_mono
from tvf.models.weights import read_weights
from tvf.report import claims, paper_tables
from tvf.report.contents import TABLES, all_tables
from tvf.study.collecting import record
from tvf.study.experiments import Experiments
from tvf.study.results import Results
from tvf.study.runs import ensure_trained, runs, weights_file
from tvf.study.settings import load_profile
from tvf.training.keys import stored_recipe


def test_the_quick_profile_resumes_after_a_kill_and_goes_through_every_stage(tmp_path):
    out, settings = tmp_path / "out", tmp_path / "settings.ini"
    for side, audio in zip(
        ("noisy", "clean"), sample_pair()
    ):  # one test file, since scoring is most of the time
        (tmp_path / "test" / side).mkdir(parents=True)
        soundfile.write(tmp_path / "test" / side / "a.wav", audio[:100_000], 48_000)
    usual = (ROOT / "settings.ini").read_text(encoding="utf-8")
    settings.write_text(usual.replace("[quick]", f"[quick]\ntest = {tmp_path / 'test'}"), encoding="utf-8")
    command = [
        sys.executable,
        "-m",
        "papermill",
        ROOT / "nbs/reproduce/2_train.ipynb",
        tmp_path / "2_train.ipynb",
        *("-p", "out", out),
        *("-p", "settings", settings),
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not (out / "data/models/paper.checkpoint").exists():
            assert process.poll() is None
            time.sleep(0.05)
        for child in [*psutil.Process(process.pid).children(recursive=True), process]:
            child.kill()
    said = run(TVF, "reproduce", "--out", out, "--settings", settings).decode()
    assert "paper: resumed" in said and "gtcrn is left out" in said and str(out / "figures") in said
    assert {path.stem for path in (out / "paper/tables").glob("*.tex")} >= {
        *(entry.name for entry in TABLES if not entry.needs),
        "claims",
        "counts",
    }
    assert len(list((out / "figures").glob("*.png"))) >= 4
    assert (out / "paper/report.pdf").exists() == bool(shutil.which("latexmk"))
    results = Results(out / "data")
    assert (
        results.scores("standard", "paper", "si_sdr").mean()
        > results.scores("standard", "unprocessed", "si_sdr").mean()
    )
    assert {claim.verdict for claim in claims.claims(results) if "[" in claim.ours} == {"not testable"}

    changed = replace(load_profile("quick", settings), loss_weights=(1e3, 5e4, 9e4), jobs=1)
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
    rows = {row[0]: row[1:] for row in paper_tables.hard(results).rows}
    assert rows["retrained"] == rows["Unprocessed"] != rows["TVF (paper)"]
    assert results.record.training["wide"].corpus.endswith("valentini-train, dns")

    retrained = replace(profile, recipes={"paper": replace(small, seed=1)})
    assert ensure_trained(retrained, tmp_path, "paper") == "trained"
    assert len(list((tmp_path / "build/replaced").iterdir())) == 1
    assert all(Experiments(retrained, tmp_path).score().values())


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
    done = subprocess.run([*command, "-p", "out", tmp_path], capture_output=True, text=True, encoding="utf-8")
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
        ("[mine]\nremix = peek\n[mine.paper]", "unknown remix 'peek'; did you mean 'peak'"),
        ("[mine]\nrivals = adam\n[mine.paper]\n[mine.adam]", "need dev_clips"),
        ("[mine]\nseeds = 0\n[mine.paper]", "seeds must be one or more"),
    ],
)
def test_bad_settings_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "settings.ini").write_text(text, encoding="utf-8")
    with pytest.raises(TvfError, match=cause):
        load_profile("mine", tmp_path / "settings.ini")


def test_an_earlier_stage_is_trained_first_and_must_come_first(tmp_path):
    tiny = "steps = 1\nbatch = 2\nseconds = 0.5\nvalidation_clips = 2\n"
    path = tmp_path / "settings.ini"
    path.write_text(f"[mine]\n[mine.early]\n{tiny}[mine.paper]\nstart = early\n{tiny}", encoding="utf-8")
    profile = load_profile("mine", path)
    assert [ensure_trained(profile, tmp_path, name) for name in ("paper", "early")] == [
        "trained",
        "up to date",
    ]

    path.write_text("[mine]\n[mine.paper]\nstart = later\n[mine.later]\n", encoding="utf-8")
    with pytest.raises(TvfError, match="not an earlier recipe"):
        load_profile("mine", path)


def test_a_finishing_recipe_starts_from_the_shipped_weights(tvf_command, tmp_path):
    changes = [f"--set={change}" for change in ("steps=1", "batch=2", "validation_clips=2")]
    out = tmp_path / "mine.safetensors"
    assert tvf_command("train", out, "--recipe=plus", "--speech=sample", "--noise=sample", *changes)[0] == 0
    mine, shipped = (read_weights(model).tensors["embed.weight"] for model in (out, "plus"))
    assert 0 < np.abs(mine - shipped).max() < 0.01


def test_the_settings_record_and_scores_of_the_first_release_open_whole():
    released = ROOT / "tests/released"
    profile, results = load_profile("open", released / "settings.ini"), Results(released)
    for name, story in results.run["training"].items():
        assert name.startswith("ablation") or stored_recipe(story["recipe"]) == runs(profile)[name].recipe
    assert paper_tables.cell(results, "hard_-5", "paper", "haspi") == "0.629 (0.690)"
    assert len(all_tables(results)) == 13


def test_a_finishing_recipe_takes_the_shape_of_released_weights(tvf_command, tmp_path):
    changes = [f"--set={change}" for change in ("steps=1", "batch=2", "validation_clips=2")]
    out, start = tmp_path / "mine.safetensors", ROOT / "tests/released/plus.safetensors"
    code, _, said = tvf_command(
        "train", out, "--recipe=live", "--start", start, "--speech=sample", "--noise=sample", *changes
    )
    assert code == 0 and "without singing" in said
    assert read_weights(out).architecture == replace(read_weights(start).architecture, live=True)
