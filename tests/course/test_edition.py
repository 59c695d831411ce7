"""Handing the course out: a student's work is never lost, and each chapter can set itself up when hosted."""

import json
import shutil
import subprocess
import zlib
from importlib import util

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from support import ROOT

from tvf.course import student
from tvf.course import student as upkeep
from tvf.course.exercises import NotYet
from tvf.course.hidden_checks import SEALED, check_exercise
from tvf.errors import TvfError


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


def test_every_chapter_has_its_set_up_cell():
    assert not upkeep.stale_chapters(), "run: make export"


def test_the_badges_and_colabs_address_follow_the_one_setting(tmp_path):
    (tmp_path / "nbs").mkdir()
    shutil.copy(ROOT / "nbs/index.ipynb", index := tmp_path / "nbs")
    for address, links in (("https://github.com/a/b.git", 3), ("", 0)):
        (tmp_path / "pyproject.toml").write_text(
            f'[project.urls]\nRepository = "{address}"', encoding="utf-8"
        )
        upkeep.refresh_chapters(tmp_path)
        assert (index / "index.ipynb").read_text(encoding="utf-8").count("/a/b") == links
    with pytest.raises(TvfError, match="OWNER/NAME"):
        upkeep.badges("git@example.org:a/b", "nbs/index.ipynb")


@pytest.mark.parametrize(
    ("variable", "installs"),
    [
        ("UNRELATED", []),
        ("COLAB_RELEASE_TAG", ["tvf[reproduce] @ git+https://github.com/a/b"]),
        ("BINDER_LAUNCH_HOST", ["--no-deps", "clone", "pyclarity==0.9.*"]),
    ],
)
def test_the_set_up_cell_installs_only_where_it_is_hosted(variable, installs, monkeypatch):
    commands, code = [], upkeep.setup_code("https://github.com/a/b")
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.extend(command[5:]))
    monkeypatch.setenv(variable, "1")
    monkeypatch.setenv("REPO_DIR", "clone")
    exec(code, {})
    assert not commands  # tvf is installed
    monkeypatch.setattr(util, "find_spec", lambda name: None)
    exec(code, {})
    assert commands == installs
