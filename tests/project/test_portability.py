"""What differs on other people's machines: paths, locales, line endings and Jupyter's kernels."""

import ast
import json
import os
import shutil
import tomllib

import nbformat
import pytest
import yaml
from packaging.requirements import Requirement
from support import ROOT, needs, run

from tvf.study import runner

STAND_IN = """#!/bin/sh
echo "$(basename "$0") $*" >> calls
[ "$2" != venv ] || { mkdir -p .venv/bin; for name in python uv tvf; do cp "$0" .venv/bin/$name; done; }
"""


@needs("make")
def test_make_works_in_a_folder_with_spaces_and_brackets(tmp_path):
    (clone := tmp_path / "Year 2 (DSP)").mkdir()
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, clone)
    (python := tmp_path / "stand-in").write_text(STAND_IN, encoding="utf-8")
    python.chmod(0o755)
    run("make", "student", f"PYTHON={python}", cwd=clone)
    calls = (clone / "calls").read_text(encoding="utf-8")
    assert "\nuv pip install" in calls and "\ntvf course" in calls


def names_no_encoding(call):
    name, keywords = getattr(call.func, "attr", ""), {keyword.arg for keyword in call.keywords}
    is_text = (name, len(call.args)) in (("read_text", 0), ("write_text", 1)) or any(
        keyword.arg == "text" and ast.unparse(keyword.value) == "True" for keyword in call.keywords
    )
    return is_text and "encoding" not in keywords


def test_every_read_and_write_of_text_names_its_encoding():
    """Ruff checks this too, but only where it can tell that the object is a path."""
    faults = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in [*ROOT.glob("tvf/**/*.py"), *ROOT.glob("tests/**/*.py")]
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and names_no_encoding(node)
    ]
    assert not faults


@needs("git")
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_a_checkout_with_windows_line_endings_changes_no_byte(tmp_path):
    names = ["data/manifest.toml", "data/scores/standard/paper.csv", "paper/report.pdf"]
    names += [path.relative_to(ROOT).as_posix() for path in (ROOT / "tvf/assets/c").iterdir()]
    run("git", "-c", "core.autocrlf=true", "checkout-index", f"--prefix={tmp_path}/", *names, cwd=ROOT)
    for name in names:
        assert (tmp_path / name).read_bytes() == run("git", "show", f":{name}", cwd=ROOT), name


def test_another_kernel_called_python3_does_not_run_the_stages(tmp_path, monkeypatch):
    (other := tmp_path / "kernels/python3").mkdir(parents=True)
    spec = {"argv": [str(tmp_path / "another-python")], "display_name": "other", "language": "python"}
    (other / "kernel.json").write_text(json.dumps(spec), encoding="utf-8")
    monkeypatch.setenv("JUPYTER_PATH", os.fspath(tmp_path))
    notebook = nbformat.read(runner.NOTEBOOKS / "main.ipynb", 4)
    notebook.cells = [nbformat.v4.new_code_cell("open(out + '/ran', 'wb').close()")]
    nbformat.write(notebook, tmp_path / "stage.ipynb")
    monkeypatch.setattr(runner, "NOTEBOOKS", tmp_path)
    runner.execute("stage", tmp_path)
    assert (tmp_path / "ran").exists()


def test_the_conda_environment_asks_for_the_versions_that_pip_does():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = [*project["dependencies"], *sum(project["optional-dependencies"].values(), [])]
    wanted = {each.name: each.specifier for each in map(Requirement, listed)}
    _, *conda, _, pip = yaml.safe_load((ROOT / "environment.yml").read_bytes())["dependencies"]
    on_pypi = {
        "pytorch-cpu": "torch",
        "matplotlib-base": "matplotlib",
        "pysoundfile": "soundfile",
        "soxr-python": "soxr",
    }
    found = {
        on_pypi.get(each.name, each.name): each.specifier for each in map(Requirement, conda + pip["pip"])
    }
    assert found.items() <= wanted.items()
    assert {Requirement(each).name for each in project["dependencies"]} <= found.keys()
