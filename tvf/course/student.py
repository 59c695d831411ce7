"""The student edition: the chapters without their solutions, and every file that they link to.

An exercise is four cells. `tvf course` keeps the first, blanks the second, seals the third and drops the fourth:

1. the prompt;
2. code with the mark `# Solution`, which ends in a function or an assignment;
3. code that calls one of the checks;
4. a paragraph that begins with `**Solution.**`.

The edition's folder holds a record of a fingerprint for each file that we wrote. A file that no longer has its
recorded fingerprint, or has no record, is the student's, and is never replaced.
"""

import ast
import hashlib
import inspect
import json
import os
import re
import shlex
import textwrap
from contextlib import suppress
from itertools import count, pairwise
from pathlib import Path
from urllib.parse import unquote

import nbformat
from nbformat import NotebookNode

from tvf.course import exercises
from tvf.course.hidden_checks import seal
from tvf.errors import PathError
from tvf.files import atomic, key_of, write_text
from tvf.project import ASSETS, PROJECT

PACKAGE_PARENT = ASSETS.parents[1]  # the same as PROJECT in a clone, but not in a wheel
RECORD = ".tvf-course.json"
MARK = "# Solution"
NARRATION = "**Solution.**"
HIDE = "#| hide"  # the first line of a cell that only the tests need
SETUP = "setup"  # the id of the cell that installs the course on Colab and Binder
BADGES = "badges"  # the id of the cell that links to them
WIDGET = "application/vnd.jupyter.widget-view+json"
CHECK_IMPORT = "from tvf.course.exercises import *"
SEALED_IMPORT = "from tvf.course.hidden_checks import check_exercise"


def without_directives(source: str) -> str:
    """Code without what is meant for nbdev and the linter."""
    return re.sub(r"^(#\||# ruff:).*\n?|\n*^_all_ = .*|  # noqa.*", "", source, flags=re.MULTILINE)


def note_widgets(cell: NotebookNode) -> None:
    """A stored widget has no kernel behind it, and would show as its `repr`."""
    for output in cell.get("outputs", []):
        if WIDGET in output.get("data", {}):
            output.data = {"text/markdown": "*When this cell is run, the controls appear here.*"}


def blanked(source: str) -> str:
    """A solution cell up to its mark, then `...` in place of what the function returns or the cell assigns."""
    last = ast.parse(source).body[-1]
    blank = f"{ast.unparse(last.targets[0])} = ..." if isinstance(last, ast.Assign) else "return ..."
    return f"{source[: source.index(MARK)]}{blank}  # your answer"


def hint_of(source: str) -> str:
    """The hint that a cell gives to its check. It must be a plain string."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in exercises.__all__:
            keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
            call = inspect.signature(getattr(exercises, name)).bind(*node.args, **keywords)
            return ast.literal_eval(call.arguments["hint"])
    raise ValueError(f"a solution must be followed by a check, not by: {source}")


def check_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """The cell after each solution."""
    pairs = pairwise(notebook.cells)
    return [after for cell, after in pairs if cell.cell_type == "code" and MARK in cell.source]


def _student_code(source: str) -> str:
    source = re.sub(r"^from tvf.course.exercises import .*", SEALED_IMPORT, source, flags=re.MULTILINE)
    source = without_directives(source)
    return blanked(source) if MARK in source else source


def _student_notebook(path: Path, folder: Path) -> bytes:
    """A notebook with no solution, output of an exercise or hidden cell. Its checks are sealed in `folder`."""
    notebook = nbformat.read(path, 4)
    checks = [f"{CHECK_IMPORT}\n{cell.source}" for cell in check_cells(notebook)]
    chapter = f"{path.stem}-{key_of(checks)[:6]}"
    if checks:
        seal({chapter: checks}, folder)
    for number, cell in enumerate(check_cells(notebook), 1):
        hint = "\n# ".join(textwrap.wrap(f"Hint: {hint_of(cell.source)}", 100, break_on_hyphens=False))
        cell.update(source=f'# {hint}\ncheck_exercise("{chapter}", {number})', outputs=[])
    cells = [cell for cell in notebook.cells if not cell.source.startswith((HIDE, NARRATION))]
    in_exercises = False
    for cell in cells:
        in_exercises |= cell.source.startswith("## Exercises")
        if cell.cell_type == "code":
            if in_exercises or MARK in cell.source:
                cell.outputs = []
            cell.source = _student_code(cell.source)
            note_widgets(cell)
    notebook.cells = [cell for cell in cells if cell.source]
    return nbformat.writes(notebook).encode()


def markdown_of(path: Path) -> str:
    """The prose of a notebook or a Markdown page. Other files have none."""
    if path.suffix != ".ipynb":
        return path.read_text(encoding="utf-8") if path.suffix == ".md" else ""
    cells = json.loads(path.read_bytes())["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def links(markdown: str, page: Path) -> list[tuple[Path, str]]:
    """The file and the anchor of each local link or picture in the Markdown of a page."""
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", markdown, flags=re.DOTALL)
    found = [unquote(link).partition("#") for link in re.findall(r'(?:\]\(|src=")([^)":\s]+)[)"]', prose)]
    return [(Path(os.path.normpath(page.parent / (name or page.name))), anchor) for name, _, anchor in found]


def _reachable() -> dict[Path, Path]:
    """Where to read each file of the edition, by its name there: the course, and whatever its links lead to."""
    found: dict[Path, Path] = {}
    waiting = [Path("nbs/index.ipynb"), Path("nbs/method"), Path("nbs/appendix")]
    while waiting:
        name = waiting.pop()
        source = (PACKAGE_PARENT if name.is_relative_to("tvf") else PROJECT) / name
        if source.is_dir():
            waiting += [name / inside.name for inside in source.glob("[!._]*")]
        elif source.is_file() and name not in found and ".." not in name.parts:
            found[name] = source
            waiting += [target for target, _ in links(markdown_of(source), name)]
    return dict(sorted(found.items()))


def _fingerprint(contents: bytes, suffix: str) -> str:
    """Running and saving a notebook is no change by the student, so only the text of its cells counts."""
    if suffix == ".ipynb":
        with suppress(ValueError, KeyError, TypeError):  # a damaged notebook counts as any other file
            return key_of(["".join(cell["source"]) for cell in json.loads(contents)["cells"]])
    return hashlib.sha256(contents).hexdigest()[:12]


def _put(folder: Path, name: Path, contents: bytes, record: dict[str, str]) -> str:
    """Write a file under its name, or as NAME-new, NAME-new2 and so on. Says so if the student's was kept."""
    ours = _fingerprint(contents, name.suffix)
    place = name
    for attempt in count(1):
        path = folder / place
        recorded = record.get(place.as_posix())
        found = _fingerprint(path.read_bytes(), name.suffix) if path.exists() else None
        if found in (None, recorded, ours):
            break
        if recorded == ours:  # the student started from this very version, so there is nothing new
            return f"Kept your changes to {name}.\n"
        place = name.with_stem(f"{name.stem}-new{attempt if attempt > 1 else ''}")
    if found != ours:
        with atomic(path) as temporary:
            temporary.write_bytes(contents)
    record[place.as_posix()] = ours
    if place == name:
        return ""
    return f"Kept your changes to {name}. The course's version is beside it, as {place.name}.\n"


def build_edition(folder: Path | str) -> str:
    """Write the student edition, keeping any file that a student has changed, and say how to open it."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise PathError(folder, "is a file, not a folder")
    if folder.resolve() in (PROJECT.resolve(), PACKAGE_PARENT.resolve()):
        raise PathError(folder, "holds the course's own sources; choose another folder")
    record: dict[str, str] = {}
    with suppress(FileNotFoundError, ValueError, TypeError):
        record = dict(json.loads((folder / RECORD).read_bytes()))
    notes = ""
    try:
        for name, source in _reachable().items():
            if name.suffix == ".ipynb":
                contents = _student_notebook(source, folder / name.parent)
            else:
                contents = source.read_bytes()
            notes += _put(folder, name, contents, record)
    finally:
        write_text(folder / RECORD, json.dumps(record, indent=1, sort_keys=True) + "\n")
    quoted = f'"{folder}"' if os.name == "nt" else shlex.quote(str(folder))
    return (
        f"{notes}The student edition starts at {folder / 'nbs' / 'index.ipynb'}. To open it, run:\n"
        f"    cd {quoted}\n"
        "    jupyter lab --notebook-dir=. nbs/index.ipynb"  # or its root is nbs, and links out of there are dead
    )
