"""The student edition: the same chapters, with the solutions taken out.

An exercise is four cells. `tvf course` keeps the first, blanks the second, seals the third and drops the
fourth:

1. the prompt;
2. code with the mark `# Solution`, which ends in a function or an assignment;
3. code that calls one of the checks;
4. a paragraph that begins with Solution. in bold.
"""

import ast
import hashlib
import inspect
import json
import re
import textwrap
import tomllib
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from urllib.parse import unquote

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from tvf.course import exercises
from tvf.course.hidden_checks import seal
from tvf.errors import PathError, TvfError
from tvf.files import atomic, key_of, write_text
from tvf.project import PROJECT

# Writes the files of the student edition, and never over one that the student has changed. To tell a changed
# file from an older version of ours, the folder holds a record of a fingerprint for each file that we wrote.
# A file that no longer has its recorded fingerprint is the student's, and so is a file that we have no record
# of.


def fingerprint(contents: bytes, suffix: str) -> str:
    """A digest of what a student could have written in a file.

    Jupyter rewrites a notebook whenever it is run and saved. That is no change by the student, so a
    notebook's fingerprint covers only the text of its cells.
    """
    if suffix == ".ipynb":
        with suppress(ValueError, KeyError, TypeError):  # a damaged notebook counts as any other file
            return key_of(["".join(cell["source"]) for cell in json.loads(contents)["cells"]])
    return hashlib.sha256(contents).hexdigest()[:12]


RECORD = ".tvf-course.json"


class Destination:
    """A folder that takes the course's files. `kept` maps each changed file to our version beside it, if any."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.kept, self.written = folder, dict[Path, Path | None](), dict[str, str]()
        with suppress(FileNotFoundError, ValueError, TypeError):
            self.written = dict(json.loads((folder / RECORD).read_bytes()))

    def put(self, name: Path, contents: bytes) -> None:
        """Write a file under its name, or as NAME-new, NAME-new2 and so on if that would lose a change."""
        ours = fingerprint(contents, name.suffix)
        for attempt in count():
            place = name.with_stem(f"{name.stem}-new{attempt if attempt > 1 else ''}") if attempt else name
            path, recorded = self.folder / place, self.written.get(place.as_posix())
            found = fingerprint(path.read_bytes(), name.suffix) if path.exists() else None
            if found not in (None, recorded, ours):
                self.kept[name] = None
                if recorded == ours:  # the student started from this very version, so there is nothing new
                    return
                continue
            if found != ours:
                with atomic(path) as temporary:
                    temporary.write_bytes(contents)
            self.written[place.as_posix()] = ours
            self.kept |= {name: place} if attempt else {}
            return

    def close(self) -> None:
        """Store the record for the next time."""
        write_text(self.folder / RECORD, json.dumps(self.written, indent=1, sort_keys=True) + "\n")


# The set-up cell and the badges with which each chapter opens, and the folding of its hidden cells. Colab and
# Binder run a notebook in a browser, with nothing installed on the student's machine. There the first code
# cell has to install `tvf`, so that cell cannot import anything of ours, and each chapter needs its own copy.
# All the copies come from this notebook, and the repository's address comes from `Repository` in
# `pyproject.toml`.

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


MARK = "# Solution"
NARRATION = "**Solution.**"
_CHECK_IMPORT = "from tvf.course.exercises import *"
_SEALED_IMPORT = "from tvf.course.hidden_checks import check_exercise"


def blanked(source: str) -> str:
    """A solution cell up to its mark, then `...` in place of what the function returns or the cell assigns."""
    given, last = source[: source.index(MARK)], ast.parse(source).body[-1]
    blank = f"{ast.unparse(last.targets[0])} = ..." if isinstance(last, ast.Assign) else "return ..."
    return f"{given}{blank}  # your answer"


def hint_of(source: str) -> str:
    """The hint that a cell gives to its check. It must be a plain string.

    Of a check, the student sees only the hint.
    """
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and (check := getattr(exercises, ast.unparse(node.func), None)):
            keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
            return ast.literal_eval(inspect.signature(check).bind(*node.args, **keywords).arguments["hint"])
    raise ValueError(f"a solution must be followed by a check, not by: {source}")


def check_cells(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """The cell after each solution."""
    pairs = zip(notebook.cells, notebook.cells[1:])
    return [after for cell, after in pairs if cell.cell_type == "code" and MARK in cell.source]


def _student_code(source: str) -> str:
    """A code cell without what is meant for nbdev, and without its solution."""
    source = re.sub(r"^#\|.*\n?|\n*^_all_ = .*|  # noqa.*", "", source, flags=re.MULTILINE)
    source = re.sub(r"^from tvf.course.exercises import .*", _SEALED_IMPORT, source, flags=re.MULTILINE)
    return blanked(source) if MARK in source else source


def student_notebook(notebook: nbformat.NotebookNode, chapter: str = "") -> nbformat.NotebookNode:
    """A copy with blanks for solutions, sealed checks, and no narration, exercise output or hidden cell."""
    copy, in_exercises = nbformat.from_dict(notebook), False
    copy.cells = [cell for cell in copy.cells if not cell.source.startswith(HIDE)]
    for number, cell in enumerate(check_cells(copy), 1):
        hint = "\n# ".join(textwrap.wrap(f"Hint: {hint_of(cell.source)}", 100, break_on_hyphens=False))
        cell.source, cell.outputs = f'# {hint}\ncheck_exercise("{chapter}", {number})', []
    for cell in copy.cells:
        in_exercises |= cell.source.startswith("## Exercises")
        if cell.cell_type == "code":
            cell.outputs = [] if in_exercises or MARK in cell.source else cell.outputs
            cell.source = _student_code(cell.source)
    cells = [cell for cell in copy.cells if cell.source and not cell.source.startswith(NARRATION)]
    return nbformat.v4.new_notebook(cells=cells, metadata=notebook.metadata)


def links_in(path: Path) -> list[tuple[Path, str]]:
    """The file and the anchor of each local link in a notebook or a Markdown page.

    The edition holds the chapters and whatever they link to, and whatever that links to, so that no link is
    dead.
    """
    if path.suffix == ".ipynb":
        text = "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "markdown")
    else:
        text = path.read_text(encoding="utf-8") if path.suffix == ".md" else ""
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)
    links = [unquote(link).partition("#") for link in re.findall(r"\]\(([^):\s]+)\)", prose)]
    return [((path.parent / name).resolve() if name else path, anchor) for name, _, anchor in links]


def _reachable(start: list[Path]) -> set[Path]:
    found: set[Path] = set()
    while start:
        if (path := start.pop()) not in found and path.exists():
            found.add(path)
            start += path.glob("[!._]*") if path.is_dir() else [target for target, _ in links_in(path)]
    return {path for path in found if path.is_file()}


def _summary(destination: Destination) -> str:
    lines = [
        f"Kept your changes to {name}."
        + (f" The course's version is beside it, as {new.name}." if new else "")
        for name, new in destination.kept.items()
    ]
    return "\n".join(
        [
            *lines,
            f"The student edition starts at {destination.folder / 'nbs' / 'index.ipynb'}. To open it, run:",
            f'    cd "{destination.folder}"',
            "    jupyter lab nbs/index.ipynb",
        ]
    )


def build_edition(folder: Path | str) -> str:
    """Write the student edition, keeping any file that a student has changed, and say how to open it."""
    folder, checks = Path(folder), dict[Path, dict[str, list[str]]]()
    if folder.exists() and not folder.is_dir():
        raise PathError(folder, "is a file, not a folder")
    if folder.resolve() == PROJECT.resolve():
        raise PathError(folder, "holds the course's own sources; choose another folder")
    with closing(Destination(folder)) as destination:
        for path in sorted(_reachable([PROJECT / "nbs" / "index.ipynb", PROJECT / "nbs" / "method"])):
            name, contents = path.relative_to(PROJECT), path.read_bytes()
            if path.suffix == ".ipynb" and not name.is_relative_to("nbs/tools"):
                notebook = nbformat.read(path, 4)
                sources = [f"{_CHECK_IMPORT}\n{cell.source}" for cell in check_cells(notebook)]
                chapter = f"{path.stem}-{key_of(sources)[:6]}"
                contents = nbformat.writes(student_notebook(notebook, chapter)).encode()
                if sources:
                    checks.setdefault(folder / name.parent, {})[chapter] = sources
            destination.put(name, contents)
    for place, sealed in checks.items():
        seal(sealed, place)
    return _summary(destination)
