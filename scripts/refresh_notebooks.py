"""Give each notebook of the course its set-up cell and its badges, and fold its hidden cells.

On Colab the first code cell has to install `tvf`, so each notebook needs its own copy. Binder runs `postBuild`
instead. The repository's address comes from `Repository` in `pyproject.toml`.
"""

import re
import tomllib
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from tvf.course.student import BADGES, HIDE, SETUP
from tvf.errors import TvfError
from tvf.files import write_text
from tvf.project import PROJECT

NOTEBOOKS = ("index.ipynb", "method/*.ipynb", "appendix/*.ipynb", "assignment/assignment.ipynb")

SETUP_CODE = 'if "google.colab" in str(get_ipython()):  # Colab starts without the course\n    '


def setup_code(repository: str) -> str:
    """The source of the set-up cell. Without an address, Colab's user is told what to do."""
    if not repository:
        return SETUP_CODE + """print("Upload tvf's wheel, and install it with its extra [reproduce].")"""
    return SETUP_CODE + f'%pip install --quiet "tvf[reproduce] @ git+{repository}"'


def badges(repository: str, notebook: str) -> str:
    """Markdown that opens a notebook, given by its path in the repository, in Colab and in Binder."""
    found = re.fullmatch(r"https://github\.com/([\w.-]+/[\w.-]+?)(?:\.git)?/?", repository)
    if not found:
        raise TvfError(f"Repository must be like https://github.com/OWNER/NAME, not {repository}")
    colab = "https://colab.research.google.com"
    binder = "https://mybinder.org"
    return (
        f"[![Open in Colab]({colab}/assets/colab-badge.svg)]({colab}/github/{found[1]}/blob/main/{notebook}) "
        f"[![Open in Binder]({binder}/badge_logo.svg)]({binder}/v2/gh/{found[1]}/main?labpath={notebook})"
    )


def refreshed(notebook: NotebookNode, name: str, repository: str) -> NotebookNode:
    """A copy with the badges and the set-up cell after its opening, and with hidden cells folded."""
    copy = nbformat.from_dict(notebook)
    others = (cell for cell in copy.cells if cell.id not in (SETUP, BADGES))
    # A set-up cell that was pasted from another notebook has a new id.
    opening, *rest = (cell for cell in others if not cell.source.startswith(SETUP_CODE))
    links = [new_markdown_cell(badges(repository, name), id=BADGES)] if repository else []
    copy.cells = [opening, *links, new_code_cell(setup_code(repository), id=SETUP), *rest]
    for cell in copy.cells:
        if cell.id == SETUP or cell.source.startswith(HIDE):
            cell.metadata["jupyter"] = {"source_hidden": True}
    return copy


def stale(root: Path = PROJECT) -> dict[Path, NotebookNode]:
    """Each notebook that is not as `refreshed` would make it, with its new form."""
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    repository = project.get("urls", {}).get("Repository", "")
    found = {}
    for pattern in NOTEBOOKS:
        for path in (root / "nbs").glob(pattern):
            old = nbformat.read(path, 4)
            new = refreshed(old, path.relative_to(root).as_posix(), repository)
            if new != old:
                found[path] = new
    return found


def refresh(root: Path = PROJECT) -> None:
    for path, notebook in stale(root).items():
        write_text(path, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    refresh()
