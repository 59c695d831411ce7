"""Each notebook can set itself up where it is hosted."""

import runpy
import shutil
import subprocess
from importlib import util
from types import SimpleNamespace

import pytest
from support import ROOT

from tvf.errors import TvfError

script = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/refresh_notebooks.py")))


def test_every_notebook_has_its_set_up_cell():
    assert not script.stale(), "run: make export"


def test_the_badges_and_colabs_address_follow_the_one_setting(tmp_path):
    (tmp_path / "nbs").mkdir()
    shutil.copy(ROOT / "nbs/index.ipynb", index := tmp_path / "nbs")
    for address, links in (("https://github.com/a/b.git", 3), ("", 0)):
        (tmp_path / "pyproject.toml").write_text(
            f'[project.urls]\nRepository = "{address}"', encoding="utf-8"
        )
        script.refresh(tmp_path)
        assert (index / "index.ipynb").read_text(encoding="utf-8").count("/a/b") == links
    with pytest.raises(TvfError, match="OWNER/NAME"):
        script.badges("git@example.org:a/b", "nbs/index.ipynb")


@pytest.mark.parametrize(
    ("variable", "installs"),
    [
        ("UNRELATED", []),
        ("COLAB_RELEASE_TAG", ["tvf[reproduce] @ git+https://github.com/a/b"]),
        ("BINDER_LAUNCH_HOST", ["--no-deps", "clone", "pyclarity==0.9.*"]),
    ],
)
def test_the_set_up_cell_installs_only_where_it_is_hosted(variable, installs, monkeypatch):
    commands, code = [], script.setup_code("https://github.com/a/b")
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.extend(command[5:]))
    monkeypatch.setenv(variable, "1")
    monkeypatch.setenv("REPO_DIR", "clone")
    exec(code, {})
    assert not commands  # tvf is installed
    monkeypatch.setattr(util, "find_spec", lambda name: None)
    exec(code, {})
    assert commands == installs
