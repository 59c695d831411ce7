"""Handing the course out: a student's work is never lost."""

import json
import zlib

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from support import ROOT

from tvf.course import student
from tvf.course.exercises import NotYet
from tvf.course.hidden_checks import SEALED, check_exercise


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Publishes a course of one exercise, whose answer is given, and hands it out to `tmp_path / "mine"`."""
    (sources := tmp_path / "project/nbs/method").mkdir(parents=True)
    monkeypatch.setattr(student, "PROJECT", tmp_path / "project")

    def with_answer(answer):
        cells = [
            new_markdown_cell("# Sums"),
            new_code_cell(f"# Solution\ntotal = {answer}"),
            new_code_cell(f"check(total, {answer}, 'count.')"),
        ]
        nbformat.write(new_notebook(cells=cells), sources / "00_sums.ipynb")
        return student.build_edition(tmp_path / "mine")

    return with_answer


def marked(path, total):
    """Whether the notebook's own check accepts this answer."""
    try:
        exec(nbformat.read(path, 4).cells[-1].source, {"check_exercise": check_exercise, "total": total})
    except NotYet as error:
        assert "The answer is" in str(error)
        return False
    return True


def test_a_changed_notebook_is_kept_with_its_own_checks(publish, tmp_path, monkeypatch):
    publish(4)
    monkeypatch.chdir(folder := tmp_path / "mine/nbs/method")
    mine, beside = folder / "00_sums.ipynb", folder / "00_sums-new.ipynb"
    mine.write_bytes(answered := mine.read_bytes().replace(b"total = ...", b"total = 2 + 2"))
    assert "Kept your changes" in publish(4) and not beside.exists()
    assert beside.name in publish(5)
    assert mine.read_bytes() == answered
    assert [marked(path, total) for path in (mine, beside) for total in (4, 5)] == [True, False, False, True]


def test_a_notebook_that_was_only_run_is_updated_in_place(publish, tmp_path, monkeypatch):
    publish(4)
    monkeypatch.chdir(folder := tmp_path / "mine/nbs/method")
    notebook = nbformat.read(mine := folder / "00_sums.ipynb", 4)
    notebook.cells[1].execution_count = 1
    nbformat.write(notebook, mine)
    assert "Kept" not in publish(5)
    assert [*folder.glob("*.ipynb")] == [mine] and marked(mine, 5)


def test_an_edition_of_a_release_has_no_record_and_is_kept_too(publish, tmp_path, monkeypatch):
    (folder := tmp_path / "mine/nbs/method").mkdir(parents=True)
    monkeypatch.chdir(folder)
    checks = {"00_sums": ["from tvf.course.exercises import *\ncheck(total, 3, 'count.')"]}
    (folder / SEALED).write_bytes(zlib.compress(json.dumps(checks).encode()))
    nbformat.write(new_notebook(cells=[new_code_cell('check_exercise("00_sums", 1)')]), "00_sums.ipynb")
    publish(4)
    assert marked("00_sums.ipynb", 3) and marked("00_sums-new.ipynb", 4)


def test_the_sources_and_a_file_are_refused(refused):
    refused("own sources", "course", ROOT)
    refused("is a file", "course", ROOT / "README.md")


def test_a_page_is_updated_until_the_student_changes_it_and_then_ours_goes_beside_it(publish, tmp_path):
    mine = tmp_path / "mine/nbs/method"

    def hand_out(text):
        (tmp_path / "project/nbs/method/notes.md").write_bytes(text)
        publish(4)
        return {path.name: path.read_bytes() for path in mine.glob("*.md")}

    hand_out(b"first")
    assert hand_out(b"second") == {"notes.md": b"second"}
    (mine / "notes.md").write_bytes(b"mine")
    assert hand_out(b"second") == {"notes.md": b"mine"}
    assert hand_out(b"third") == {"notes.md": b"mine", "notes-new.md": b"third"}
    (mine / "notes-new.md").write_bytes(b"mine too")
    assert hand_out(b"fourth") == {
        "notes.md": b"mine",
        "notes-new.md": b"mine too",
        "notes-new2.md": b"fourth",
    }


def test_a_linked_module_comes_from_the_package_wherever_the_project_is(publish, tmp_path):
    page = '[a](../../tvf/errors.py), <img src="../../b.png">, `[c](../../c.txt)`, [d](../../../d.txt)'
    (tmp_path / "project/nbs/method/notes.md").write_text(page, encoding="utf-8")
    for name in ("project/b.png", "project/c.txt", "d.txt"):
        (tmp_path / name).touch()
    publish(4)
    assert (tmp_path / "mine/tvf/errors.py").read_bytes() == (ROOT / "tvf/errors.py").read_bytes()
    record = json.loads((tmp_path / "mine" / student.RECORD).read_bytes())
    assert list(record) == ["b.png", "nbs/method/00_sums.ipynb", "nbs/method/notes.md", "tvf/errors.py"]


def test_a_solution_is_blanked_from_its_mark():
    assert student.blanked("x = 1\n# Solution\ny = x + 1") == "x = 1\ny = ...  # your answer"
    assert (
        student.blanked("def f():\n    # Solution\n    return 1") == "def f():\n    return ...  # your answer"
    )


def test_the_hint_is_found_among_other_calls():
    assert (
        student.hint_of("n = len(chain(a))\ncheck(total, n, 'count.', mistakes={5: 'Too many.'})") == "count."
    )
