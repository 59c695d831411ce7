"""`tvf reproduce` and its notebooks: where they read and write, and the quick profile from end to end."""

import shutil
import sys
from dataclasses import replace

import nbformat
import pytest
from study_support import Killed, kill_at_second_validation, one_test_pair, use_quick_opinions
from support import ROOT

from tvf import TvfError
from tvf.files import write_text
from tvf.report import claims
from tvf.report.contents import TABLES
from tvf.study import runner
from tvf.study.experiments import Experiments
from tvf.study.results import Results
from tvf.study.runner import NOTEBOOKS, STAGES, OwnKernel, Stage, execute
from tvf.study.runs import train_all
from tvf.study.settings import load_profile

THEIRS = ("paper/report.tex", "paper/references.bib", "figures/training.png")
RELEASED_SETTINGS = ROOT / "tests/released/third/settings.ini"  # says out = .


def execute_here(notebook, folder, **parameters):
    """Run a notebook's cells in this process, which saves starting a kernel."""
    namespace = {}
    for cell in nbformat.read(NOTEBOOKS / f"{notebook}.ipynb", 4).cells:
        if cell.cell_type == "code":
            exec(cell.source, namespace)
            if "parameters" in cell.metadata.get("tags", ()):
                namespace |= parameters | {"out": str(folder)}


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """An installed package, run among someone's own files. The report's tests cover the drawing itself."""
    for name in THEIRS:
        write_text(tmp_path / name, "mine")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(runner, "IN_CLONE", False)
    monkeypatch.setattr(runner, "write_figures", lambda _, to: write_text(to / "training.png", "ours"))
    monkeypatch.setattr(runner, "write_tables", lambda _, to: write_text(to / "numbers.tex", "ours"))
    return tmp_path


def untouched(folder):
    return [name for name in THEIRS if (folder / name).read_bytes() == b"mine"]


@pytest.mark.parametrize("options", [[], ["--settings", RELEASED_SETTINGS]], ids=["ours", "released"])
def test_a_redraw_reads_the_committed_scores_and_writes_under_build(users_folder, tvf_command, options):
    write_text(users_folder / "build/committed/paper/report.tex", "of an earlier release")
    code, said, _ = tvf_command("reproduce", "--from-scores", *options)
    assert code == 0 and f"from the scores in {ROOT / 'data'}" in said
    assert untouched(users_folder) == list(THEIRS)
    assert (users_folder / "build/committed/figures/training.png").is_file()


def test_a_run_writes_under_build_whatever_its_settings_say(users_folder, tvf_command, monkeypatch):
    folders = set()
    monkeypatch.setattr(runner, "execute", lambda _, folder, **__: folders.add(folder))
    code, _, error = tvf_command("reproduce", "--profile=open", "--settings", RELEASED_SETTINGS)
    assert code == 0 and "give --out ." in error
    assert folders == {users_folder / "build/open"} and untouched(users_folder) == list(THEIRS)


def test_a_report_that_differs_from_ours_is_replaced_only_on_request(users_folder, tvf_command, refused):
    for options in (["--from-scores"], []):
        refused("report.tex: exists; add --overwrite", "reproduce", "--out", ".", *options)
    assert untouched(users_folder) == list(THEIRS) and not (users_folder / "build").exists()
    assert tvf_command("reproduce", "--from-scores", "--out", ".", "--overwrite")[0] == 0
    assert not untouched(users_folder)
    assert tvf_command("reproduce", "--from-scores", "--out", ".")[0] == 0


def test_the_notebooks_follow_the_same_rules(users_folder):
    execute_here("main", "", profile="open", from_scores=True)
    assert (users_folder / "build/committed/paper/report.tex").is_file()
    for notebook in ("main", "6_tables"):
        with pytest.raises(TvfError, match="report.tex: differs from ours"):
            execute_here(notebook, users_folder, profile="open")
    assert untouched(users_folder) == list(THEIRS)


def test_in_a_clone_the_open_profile_begins_from_a_copy_of_the_committed_results(tmp_path, monkeypatch):
    for name in ("data/models/short.safetensors", "data/downloads/corpus.wav"):
        write_text(tmp_path / name, "committed")
    shutil.copy(ROOT / "data/run.json", tmp_path / "data")
    monkeypatch.setattr(runner, "PROJECT", tmp_path)
    data = Stage({"profile": "open"}).folder / "data"
    assert data == tmp_path / "build/open/data" and not (data / "downloads").exists()
    assert {path.stem for path in (data / "models").iterdir()} > {"short", "paper", "studio"}
    write_text(data / "models/short.safetensors", "trained again")
    assert (
        Stage({"profile": "open"}).folder / "data/models/short.safetensors"
    ).read_bytes() == b"trained again"
    assert not (Stage({"profile": "open", "out": tmp_path / "afresh"}).folder / "data").exists()


@pytest.mark.parametrize("left", ["build/unfinished", "data/models/short.safetensors"])
def test_a_killed_rerun_is_not_redrawn_from_the_committed_scores(users_folder, refused, left):
    write_text(users_folder / "rerun" / left, "")
    refused("finish", "reproduce", "--from-scores", "--out", "rerun")
    assert not (users_folder / "rerun/paper").exists()


def test_a_folder_of_another_profile_or_of_no_run_is_refused(tmp_path, refused):
    refused("holds no run with its weights", "reproduce", "--verify", "--out", tmp_path)
    write_text(tmp_path / "data/run.json", (ROOT / "data/run.json").read_text(encoding="utf-8"))
    refused("holds a run of the profile 'open'", "reproduce", "--profile=quick", "--out", tmp_path)


def test_a_misspelt_parameter_is_refused(tmp_path):
    assert OwnKernel(kernel_name="python3").kernel_spec.argv[0] == sys.executable
    with pytest.raises(TvfError, match="unknown parameter 'profle'; did you mean 'profile'"):
        execute("main", tmp_path, profle="open")


def test_a_tests_recordings_are_replaced_only_on_request(tmp_path, tvf_command, refused):
    command = ("data", "tests", tmp_path / "inputs", "--source", one_test_pair(tmp_path))
    write_text(mine := tmp_path / "inputs/hard_0/a.wav", "mine")
    refused("left 1 file", *command)
    assert mine.read_bytes() == b"mine" and len(list(tmp_path.glob("inputs/*/a.wav"))) == 4
    assert tvf_command(*command, "--overwrite")[0] == 0 and mine.read_bytes()[:4] == b"RIFF"


def test_the_quick_profile_resumes_after_a_kill_and_goes_through_every_stage(
    tmp_path, tvf_command, monkeypatch
):
    text = (ROOT / "settings.ini").read_text(encoding="utf-8")
    for usual, smaller in {
        "subset = 2\nshort_steps = 15": f"short_steps = 1\njobs = 1\ntest = {one_test_pair(tmp_path)}",
        "seconds = 1\nsteps = 100": "seconds = 0.5\nsteps = 80",
        "validate_every = 25\nvalidation_clips = 14": "validate_every = 10\nvalidation_clips = 2",
    }.items():
        assert usual in text
        text = text.replace(usual, smaller)
    write_text(settings := tmp_path / "settings.ini", text)
    out = tmp_path / "out"
    command = ("reproduce", "--out", out, "--settings", settings)

    def execute_last_in_a_kernel(notebook, folder, **parameters):
        (execute if notebook == STAGES[-1] else execute_here)(notebook, folder, **parameters)

    use_quick_opinions(monkeypatch)
    monkeypatch.setattr(runner, "execute", execute_last_in_a_kernel)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_at_second_validation(patch)
        tvf_command(*command)
    code, _, error = tvf_command(*command, "--from-scores")
    assert code == 1 and "did not finish" in error

    write_text(out / "data/source.txt", "of other code")
    code, said, error = tvf_command(*command)
    assert code == 0, error
    assert all(words in said for words in ("verified first", "paper: resumed", "gtcrn is left out", str(out)))
    tables = {path.stem for path in (out / "paper/tables").glob("*.tex")}
    assert tables >= {"claims", *(entry.name for entry in TABLES if not entry.needs)}
    assert len(list((out / "figures").glob("*.png"))) >= 4
    assert (out / "paper/report.pdf").exists() == bool(shutil.which("latexmk"))
    results = Results(out / "data")
    before, after = (results.scores("standard", name, "si_sdr").mean() for name in ("unprocessed", "paper"))
    losses = [validation for _, _, validation in results.record.training["paper"].curve]
    assert abs(after - before) > 0.01 and min(losses) < 0.6 * losses[0]
    assert {claim.verdict for claim in claims.claims(results) if claim.ours and not claim.exact} == {
        "not tested"
    }

    changed = replace(load_profile("quick", settings), loss_weights=(1e3, 5e4, 9e4))
    outcomes = train_all(replace(changed, jobs=2), out)
    assert [name for name, outcome in outcomes if outcome != "up to date"] == ["weight_90000"]
    study = Experiments(changed, out)
    scored = study.score([*study.comparisons(), *study.sweeps()])
    assert [test for test, count in scored.items() if count] == ["hard_-5"]
