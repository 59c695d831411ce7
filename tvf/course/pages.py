"""What changes in a notebook on its way to the site.

A page cannot run, and its reader did not come to see nbdev's directives. So the stored notebook is edited a
little before Sphinx reads it. The file itself is never changed.
"""

import re
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tvf.course.student import MARK, NARRATION, blanked, hint_of
from tvf.course.upkeep import BADGES, HIDE, SETUP


def _still(output: NotebookNode) -> NotebookNode:
    """A widget needs a running kernel, and myst-nb would fetch its scripts from another host. A note takes its
    place.
    """
    if "application/vnd.jupyter.widget-view+json" not in output.get("data", {}):
        return output
    return new_output("display_data", {"text/markdown": "*In a running notebook, the controls appear here.*"})


def _folded(label: str, *cells: NotebookNode) -> list[NotebookNode]:
    """The reader should be able to try an exercise before seeing its answer. HTML's `details` element folds away
    whatever lies between its two tags, without a script.
    """
    return [
        new_markdown_cell(f"<details><summary>{label}</summary>"),
        *cells,
        new_markdown_cell("</details>"),
    ]


def _exercise(
    solution: NotebookNode, check: NotebookNode, reasoning: list[NotebookNode]
) -> list[NotebookNode]:
    """An exercise is stored as its solution, a check, and the reasoning. The page shows the blank that a student
    gets, then the check's hint in one fold, and the rest in another.
    """
    hint = hint_of(check.source)
    as_text = re.sub(r"([\\*_<\[$])", r"\\\1", hint[:1].upper() + hint[1:])  # a hint is no Markdown
    return [
        new_code_cell(blanked(solution.source)),
        *_folded("Hint", new_markdown_cell(as_text)),
        *_folded("Solution", solution, *reasoning),
    ]


def _with_folds(cells: list[NotebookNode]) -> list[NotebookNode]:
    waiting, shown = list(cells), []
    while waiting:
        cell = waiting.pop(0)
        if cell.cell_type == "code" and MARK in cell.source:
            check = waiting.pop(0)
            reasoning = [waiting.pop(0)] if waiting and waiting[0].source.startswith(NARRATION) else []
            shown += _exercise(cell, check, reasoning)
        else:
            shown.append(cell)
    return shown


# The set-up cell gives way to a note on how to run the chapter. The badges become plain links, since their
# pictures would come from another host.
HOW_TO_RUN = (
    ":::{note}\nThis page is for reading. To run the code and have your answers to the exercises checked, "
    "[install the course](../../docs/teaching.md#installing-the-course) and open this chapter in Jupyter.\n:::"
)


def _for_reading(cell: NotebookNode, chapter: bool) -> NotebookNode:
    if cell.id == SETUP:
        return new_markdown_cell(HOW_TO_RUN if chapter else "")
    if cell.id == BADGES:
        return new_markdown_cell(re.sub(r"!\[(.*?)\]\(.*?\)", r"\1", cell.source).replace(") [", ") · ["))
    return cell


def page_notebook(path: Path) -> NotebookNode:
    """A stored notebook as the site shows it: no directives, no widgets, and each solution folded away.

    Only chapters have exercises. A tool notebook may well mention the mark of a solution, as this one does.
    """
    chapter, stored = path.parent.name == "method", nbformat.read(path, 4).cells
    cells = [_for_reading(cell, chapter) for cell in stored if not cell.source.startswith(HIDE)]
    for cell in cells:
        cell.source = re.sub(r"^#\|.*\n?", "", cell.source, flags=re.MULTILINE)
        if cell.cell_type == "code":
            cell.outputs = [_still(output) for output in cell.outputs]
    cells = [cell for cell in cells if cell.source]
    language = {"language_info": {"name": "python", "pygments_lexer": "ipython3"}}
    return new_notebook(cells=_with_folds(cells) if chapter else cells, metadata=language)
