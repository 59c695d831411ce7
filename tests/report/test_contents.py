"""The committed tables follow from the committed scores, and the prose about them is true."""

import re
import subprocess
import sys
import tarfile
from io import BytesIO

import nbformat
import pytest
from nbclient import NotebookClient
from report_support import committed
from support import ROOT, needs, run

from tvf.errors import TvfError
from tvf.evaluation.scores import Estimate
from tvf.report.contents import SOURCE, Prose, conditions_in
from tvf.report.table import Table


@pytest.fixture(scope="module")
def prose():
    return Prose(committed())


def test_the_committed_tables_follow_from_the_committed_scores(tvf_command, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    code, said, _ = tvf_command("reproduce", "--from-scores", "--out", tmp_path)
    assert code == 0 and "Skipped the PDF" in said and "open profile" in said
    for path in [*(ROOT / "paper/tables").iterdir(), ROOT / "paper/numbers.tex"]:
        written = tmp_path / path.relative_to(ROOT)
        assert written.read_text(encoding="utf-8") == path.read_text(encoding="utf-8"), path.name
    drawn = {path.name for path in (tmp_path / "figures").iterdir()}
    assert drawn == {path.name for path in (ROOT / "figures").iterdir()} - {"README.md"}


@needs("git", "latexmk", "pdftotext")
def test_the_first_releases_results_give_a_report_that_says_what_they_lack(tvf_command, tmp_path):
    archive = subprocess.run(["git", "archive", "58901d8", "data"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this clone lacks the history back to the first release")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as tar:
        tar.extractall(tmp_path, filter="data")
    code, said, error = tvf_command("reproduce", "--profile", "open", "--from-scores", "--out", tmp_path)
    assert code == 0 and "report.pdf" in said, error
    text = " ".join(run("pdftotext", tmp_path / "paper/report.pdf", "-").decode().split())
    assert "This run lacks some experiments" in text and "everyday" in text.split("This run lacks")[1]
    assert "??" not in text and "LibriSpeech" not in text


def test_the_report_needs_no_pytorch():
    run(sys.executable, "-c", "import sys, tvf.report.contents; assert 'torch' not in sys.modules")


def test_every_remark_still_holds_and_every_number_exists(prose):
    report = SOURCE.read_text(encoding="utf-8")
    docs = [path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md")]
    assert len(conditions_in(report)) > 20
    remarks = conditions_in("\n".join([report, *docs]))
    assert not [
        condition for remark in remarks for condition in remark.split(";") if not prose.holds(condition)
    ]
    keys = set(re.findall(r"\\result\{([^{}#]+)\}", report)) - {"lapsed", "lacking"}
    assert not [key for key in keys if prose.quote(key).text == "–"]


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("published/standard/paper/pesq", "2.06"),
        ("standard/nobody/pesq", "–"),
        ("standard/nobody-paper/pesq", "–"),
        ("standard/live/haspi", "0.878‡"),
        ("sections/paper", "35"),
        ("sections/sections_9", "9"),
        ("sections/plus", "16"),
    ],
)
def test_a_key_is_printed(prose, key, text):
    assert prose.quote(key).text == text


def test_conditions_are_found_and_weighed_unrounded(prose):
    assert conditions_in("\\given{a < 1}{Yes.} <!-- given: b > 2 -->") == ["a < 1", "b > 2"]
    assert prose.holds("standard/gtcrn-unprocessed/pesq/low > 0; profile = open")
    assert prose.holds("macs/plus = 11.3; macs/plus < 11.29")
    assert not prose.holds("profile = open; standard/gtcrn/pesq < standard/unprocessed/pesq")
    assert not prose.holds("standard/nobody/pesq < 9")
    with pytest.raises(TvfError, match="cannot read the condition 'a is b'"):
        prose.holds("a is b")


def test_a_cell_is_escaped_for_latex_and_a_lagging_mark_is_explained():
    table = Table("Scores.", ["", ""], [["a_b", "1.5‡ (2.0)"]])
    assert r"a\_b & 1.5$^\ddagger$ {\scriptsize (2.0)} \\" in table.to_latex("toy")
    assert table.caption.startswith("Scores. ‡ This model's gain lags")


def test_a_number_that_rounds_to_zero_has_no_sign():
    assert Estimate(-0.004, -0.02, 0.001).text("+.2f") == "0.00 [−0.02, 0.00]"
    assert not re.search(r"[−+]0\.0+\b", (ROOT / "paper/tables/README.md").read_text(encoding="utf-8"))


def test_every_result_names_the_commit_that_made_it():
    record = committed().record.provenance
    assert all(re.fullmatch(r"[0-9a-f]{10}", origin["commit"]) for origin in record["origins"])
    assert all(work["origins"] and work["cpu_seconds"] for work in record["models"].values())
    assert set(record["scores"]) == {
        f"{path.parent.name}/{path.stem}" for path in ROOT.glob("data/scores/*/*.csv")
    }


def test_the_stages_are_stored_with_todays_results():
    def texts(cells):
        outputs = (output for cell in cells for output in cell.get("outputs", []))
        return [output.get("text") or output.data.get("text/markdown", "a picture") for output in outputs]

    cells = [
        cell
        for path in sorted((ROOT / "nbs/reproduce").glob("*.ipynb"))
        for cell in nbformat.read(path, 4).cells
    ]
    stored = texts(cells)
    for cell in cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source = f'%reset -f\n{cell.source}\nprofile, from_scores = "open", True'
    notebook = nbformat.v4.new_notebook(
        cells=[
            nbformat.v4.new_code_cell(c.source)
            for c in cells
            if c.cell_type == "code" and "writes" not in c.metadata.get("tags", ())
        ]
    )
    assert texts(NotebookClient(notebook).execute().cells) == stored, "run: make notebooks"
    assert stored.count("a picture") >= 8
