"""The student edition: the same chapters, with the solutions taken out.

An exercise is four cells. `tvf course` keeps the first, blanks the second, seals the third and drops the
fourth:

1. the prompt;
2. code with the mark `# Solution`, which ends in a function or an assignment;
3. code that calls one of the checks;
4. a paragraph that begins with Solution. in bold.
"""

import ast
import inspect
import re
import textwrap
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

import nbformat

from tvf.course import exercises
from tvf.course.copying import Destination
from tvf.course.hidden_checks import seal
from tvf.course.upkeep import HIDE
from tvf.errors import PathError
from tvf.files import key_of
from tvf.project import PROJECT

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
