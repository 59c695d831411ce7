import csv
import shutil
import sys

import matplotlib.pyplot as plt
import nbformat
import pytest
import torch
from support import ROOT, run

from tvf.course import marking
from tvf.course.assignment import BANDS_HZ, FRAMES, _sentences, band_levels, distance_db, examples
from tvf.course.gradebook import mark_class
from tvf.course.marking import Marks, mark
from tvf.errors import TvfError
from tvf.filters.bands import FRAME, SAMPLE_RATE

FOLDER = ROOT / "nbs/assignment"
TEMPLATE = """import torch
from tvf.filters.rbj import peaking
class Equaliser(torch.nn.Module):
    def forward(self, x):
        flat = torch.tensor([1.0, 0, 0, 1, 0, 0]).repeat(len(x), 128, 1, 1)
        return {}
"""


@pytest.fixture
def few_clips(monkeypatch):
    monkeypatch.setattr(marking, "MARKED_CLIPS", 6)


def code_cells(name):
    return [cell.source for cell in nbformat.read(FOLDER / name, 4).cells if cell.cell_type == "code"]


def test_the_examples_are_boosted_and_follow_their_seed():
    assert (len(_sentences(held_out=False)), len(_sentences(held_out=True))) == (42, 6)
    coloured, original = examples(4, seed=0)
    assert coloured.shape == (4, FRAMES * FRAME) and (coloured.std(dim=1) > original.std(dim=1)).all()
    assert torch.equal(coloured, examples(4, seed=0)[0]) and not torch.equal(coloured, examples(4, seed=1)[0])


def test_a_tone_lies_in_its_band_and_doubling_a_sound_is_6_db_away():
    tone = torch.sin(2 * torch.pi * BANDS_HZ[12] * torch.arange(8 * FRAME) / SAMPLE_RATE)
    assert band_levels(tone[None])[0, -1].argmax() == 12
    _, original = examples(2, seed=0)
    assert torch.allclose(distance_db(2 * original, original), torch.tensor(6.02), atol=0.01)


def test_the_score_is_the_share_of_the_distance_that_has_gone():
    assert [Marks(4, after_db).score for after_db in (0, 1, 4, 9)] == [100, 75, 0, 0]


def test_a_plain_attempt_scores_partly_and_the_model_solution_well():
    printed = run(sys.executable, "-m", "tvf.course.marking", FOLDER / "solution/model", "--seed", 5).decode()
    assert printed.startswith("Score: ") and int(printed.split()[1]) >= 75
    assert 35 < mark(FOLDER / "solution/plain", seed=5).score < 65
    for name in ("plain", "model"):
        code = (FOLDER / f"solution/{name}/equaliser.py").read_text(encoding="utf-8")
        assert f"%%writefile solution/{name}/equaliser.py\n{code.rstrip()}" in code_cells("solution.ipynb")


@pytest.mark.parametrize(
    "result", ["flat", "flat * torch.tensor([0.0, 0, 0, 1, 0, 0])", "(x.zero_(), flat)[1]"]
)
def test_doing_nothing_or_muting_scores_zero(tmp_path, few_clips, result):
    (tmp_path / "equaliser.py").write_text(TEMPLATE.format(result), encoding="utf-8")
    assert mark(tmp_path).score == 0


def test_the_seed_chooses_the_clips(few_clips):
    first, again, other = (mark(FOLDER / "solution/plain", seed) for seed in (1, 1, 2))
    assert first == again and first.before_db != other.before_db


def test_the_handout_runs_and_leaves_a_submission_that_scores_a_little(tmp_path, monkeypatch, few_clips):
    monkeypatch.chdir(tmp_path)
    names = {"get_ipython": lambda: None}
    with plt.rc_context():
        for source in code_cells("assignment.ipynb"):
            first, _, rest = source.partition("\n")
            if first.startswith("%%writefile"):
                (tmp_path / first.split()[1]).write_text(rest, encoding="utf-8")
            else:
                exec(source, names)
    plt.close("all")
    assert 0 < mark("submission").score < 30


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (None, "there is no equaliser.py"),
        ("def broken(:", "SyntaxError: .*line 1"),
        ("\nimport no_such_thing", "line 2 of equaliser.py: ModuleNotFoundError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("Equaliser = 3", "must define a class called Equaliser"),
        ("from torch.nn import Linear as Equaliser", "with no arguments"),
        (TEMPLATE.format("x @ x"), "line 6 of equaliser.py: RuntimeError"),
        (TEMPLATE.format("flat.numpy()"), "not ndarray"),
        (TEMPLATE.format("x"), r"must have shape \(batch, frames, sections, 6\)"),
        (TEMPLATE.format("flat.repeat(1, 1, 9, 1)"), "9 sections"),
        (TEMPLATE.format("flat / 0"), "NaN"),
        (TEMPLATE.format("peaking(6 * flat[..., 0], 500, torch.tensor(-1))"), "blew up"),
    ],
    ids=lambda value: value[-25:] if value else None,
)
def test_broken_code_gets_one_line_that_names_the_cause(tmp_path, few_clips, code, cause):
    if code:
        (tmp_path / "equaliser.py").write_text(code, encoding="utf-8")
    with pytest.raises(TvfError, match=f"^.*{cause}.*$"):
        mark(tmp_path)


def test_weights_that_are_missing_damaged_or_of_another_model_are_refused(tmp_path):
    shutil.copy(FOLDER / "solution/model/equaliser.py", tmp_path)
    with pytest.raises(TvfError, match="no weights.safetensors"):
        mark(tmp_path)
    for content in (b"not weights", (FOLDER / "solution/plain/weights.safetensors").read_bytes()):
        (tmp_path / "weights.safetensors").write_bytes(content)
        with pytest.raises(TvfError, match="loading weights.safetensors.*$"):
            mark(tmp_path)


def test_a_class_is_marked_and_a_broken_submission_costs_only_itself(tmp_path, few_clips):
    handed_in = tmp_path / "class"
    files = {
        "=Ann, B/equaliser.py": "while True: print(1)",
        "Cy/equaliser.py": "import os; os._exit(0)",
        "Di/old/equaliser.py": "",
        "Di/new/equaliser.py": "",
        "Ed.rar": "",
        ".DS_Store": "",
    }
    for name, text in files.items():
        (handed_in / name).parent.mkdir(parents=True, exist_ok=True)
        (handed_in / name).write_text(text, encoding="utf-8")
    shutil.make_archive(handed_in / "Zoë/upload", "zip", FOLDER / "solution", "plain")
    assert "1 of 5" in mark_class(handed_in, tmp_path / "marks.csv", seed=7, limit_s=3)
    *broken, good = csv.DictReader((tmp_path / "marks.csv").read_text(encoding="utf-8").splitlines())
    causes = {"'=Ann, B": "stopped after 3 s", "Cy": "crashed", "Di": "2 files", "Ed.rar": "not a zip"}
    assert [row["name"] for row in broken] == list(causes)
    assert all(causes[row["name"]] in row["problem"] and not row["score"] + row["points"] for row in broken)
    score = mark(FOLDER / "solution/plain", seed=7).score
    assert good == {"name": "Zoë", "score": f"{score:.1f}", "points": f"{0.8 * score:.1f}", "problem": ""}


def test_marking_needs_a_seed_and_a_class_and_keeps_an_earlier_file(refused, tmp_path):
    refused("--seed", "mark", tmp_path, tmp_path / "marks.csv")
    refused("for each student", "mark", FOLDER / "solution/plain", tmp_path / "marks.csv", "--seed", 7)
    (tmp_path / "marks.csv").touch()
    refused("exists", "mark", tmp_path, tmp_path / "marks.csv", "--seed", 7)
    with pytest.raises(TvfError, match="no such folder"):
        mark(tmp_path / "submission")
