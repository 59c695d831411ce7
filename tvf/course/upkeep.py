"""The set-up cell and the badges with which each chapter opens, and the folding of its hidden cells.

Colab and Binder run a notebook in a browser, with nothing installed on the student's machine. There the first
code cell has to install `tvf`, so that cell cannot import anything of ours, and each chapter needs its own
copy. All the copies come from this notebook, and the repository's address comes from `Repository` in
`pyproject.toml`.
"""

import re
import tomllib
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from tvf.errors import TvfError
from tvf.files import write_text
from tvf.project import PROJECT

# Binder builds `environment.yml` and clones the repository, so only `tvf` and pyclarity are left to install.
# Colab has its own PyTorch and no clone, so there `tvf` comes from the repository's address.
SETUP, BADGES, HIDE = "setup", "badges", "#| hide"  # the ids of two cells, and the first line of a hidden one
_SETUP_CODE = """# On Colab or Binder, this cell installs the course. Anywhere else it does nothing.
import os
import subprocess
import sys
from importlib.util import find_spec

PIP = [sys.executable, "-m", "pip", "install", "--quiet"]
if "BINDER_LAUNCH_HOST" in os.environ and not find_spec("tvf"):
    subprocess.run([*PIP, "--no-deps", os.environ["REPO_DIR"], "pyclarity==0.9.*"], check=True)
if "COLAB_RELEASE_TAG" in os.environ and not find_spec("tvf"):
    {on_colab}"""


def setup_code(repository: str) -> str:
    """The source of the set-up cell. Without an address, Colab's user is told what to do."""
    if not repository:
        return _SETUP_CODE.format(
            on_colab="""sys.exit("Upload tvf's wheel, install it with its extra [reproduce], and run this again.")"""
        )
    return _SETUP_CODE.format(
        on_colab=f'REPOSITORY = "{repository}"\n'
        '    subprocess.run([*PIP, f"tvf[reproduce] @ git+{REPOSITORY}"], check=True)'
    )


def badges(repository: str, notebook: str) -> str:
    """Markdown that opens a notebook, given by its path in the repository, in Colab and in Binder."""
    if not (found := re.fullmatch(r"https://github\.com/([\w.-]+/[\w.-]+?)(?:\.git)?/?", repository)):
        raise TvfError(
            f"Colab and Binder need a Repository such as https://github.com/OWNER/NAME, not {repository}"
        )
    colab, binder = "https://colab.research.google.com", "https://mybinder.org"
    return (
        f"[![Open in Colab]({colab}/assets/colab-badge.svg)]({colab}/github/{found[1]}/blob/main/{notebook}) "
        f"[![Open in Binder]({binder}/badge_logo.svg)]({binder}/v2/gh/{found[1]}/main?labpath={notebook})"
    )


def refreshed(notebook: NotebookNode, name: str, repository: str) -> NotebookNode:
    """A copy of a chapter with the set-up cell and the badges after its opening, and hidden cells folded.

    A cell that begins with `#| hide` holds assertions that keep a remark in step with the results. Only the
    tests need it, so JupyterLab shows it folded, and the student edition and the site leave it out.
    """
    copy = nbformat.from_dict(notebook)
    opening, *rest = (cell for cell in copy.cells if cell.id not in (SETUP, BADGES))
    setup = new_code_cell(setup_code(repository), id=SETUP)
    links = [new_markdown_cell(badges(repository, name), id=BADGES)] if repository else []
    copy.cells = [opening, *links, setup, *rest]
    for cell in copy.cells:
        if cell is setup or cell.source.startswith(HIDE):
            cell.metadata["jupyter"] = {"source_hidden": True}
    return copy


def stale_chapters(root: Path = PROJECT) -> dict[Path, NotebookNode]:
    """Each notebook for students that is not as `refreshed` would make it, with its new form."""
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    repository, stale = project.get("urls", {}).get("Repository", ""), {}
    for pattern in ("index.ipynb", "method/*.ipynb", "assignment/assignment.ipynb"):
        for path in root.glob(f"nbs/{pattern}"):
            old = nbformat.read(path, 4)
            if (new := refreshed(old, path.relative_to(root).as_posix(), repository)) != old:
                stale[path] = new
    return stale


def refresh_chapters(root: Path = PROJECT) -> None:
    """Rewrite the notebooks that are stale."""
    for path, notebook in stale_chapters(root).items():
        write_text(path, nbformat.writes(notebook) + "\n")
