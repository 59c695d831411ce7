"""The student edition of the real course: every notebook runs once, and every link leads somewhere."""

import re
from decimal import Decimal

import nbformat
import pytest
from course_support import APPENDICES, CHAPTERS, execute, jupyter_server
from support import ROOT

from tvf.course.student import HIDE, MARK, NARRATION, build_edition, check_cells, hint_of, links, markdown_of

NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|\bnan\b|\binf\b))")


@pytest.fixture(scope="session")
def edition(tmp_path_factory):
    folder = tmp_path_factory.mktemp("student")
    build_edition(folder)
    return folder


def text_of(cell):
    """What a cell printed or showed. A picture, a player or a widget counts as one word."""
    parts = []
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if kinds := [kind for kind in data if kind.startswith(("image/", "application/"))]:
            parts.append(f"{min(kinds)}\n")
        else:
            parts.append(output.get("text") or data.get("text/markdown") or data.get("text/plain", ""))
    return re.sub(r" at 0x\w+", "", "".join(parts))


def same_number(stored, fresh):
    """Whole numbers must be equal. Another processor's rounding may move the last digit of the others by one."""
    stored, fresh = Decimal(stored), Decimal(fresh)
    if not (stored.is_finite() and fresh.is_finite()):
        return stored.is_finite() == fresh.is_finite()
    digit = min(stored.as_tuple().exponent, fresh.as_tuple().exponent)
    return abs(stored - fresh) <= (Decimal(10) ** digit if digit else 0)


def same_text(stored, fresh, varies=False):
    """In a cell tagged `varies`, for a timing or a long training run, only the words are compared."""
    stored, fresh = NUMBER.split(stored), NUMBER.split(fresh)
    words = [[part.split() for part in parts[::2]] for parts in (stored, fresh)]
    return words[0] == words[1] and (varies or all(map(same_number, stored[1::2], fresh[1::2])))


def test_stale_text_is_told_from_rounding():
    assert same_text("PESQ 2.21, -0.00, nan", "PESQ 2.22, 0.00, inf")
    for fresh in ("PESQ 2.23 of 8", "PESQ 2.21 of 9", "PESQ nan of 8", "eSTOI 2.21 of 8", "PESQ 2.21", ""):
        assert not same_text("PESQ 2.21 of 8", fresh)
    assert same_text("took 3.1 s", "took 12 s", varies=True)
    assert not same_text("took 3.1 s", "failed after 3.1 s", varies=True)


@pytest.mark.parametrize(
    "path", [ROOT / "nbs/index.ipynb", *CHAPTERS, *APPENDICES], ids=lambda path: path.stem
)
def test_a_notebook_shows_what_a_fresh_run_does_and_each_check_fails_until_it_is_solved(path, edition):
    """One run of the student edition: each exercise is checked blank, then solved and checked again."""
    stored, copy = nbformat.read(path, 4), edition / path.relative_to(ROOT)
    before = {cell.id: earlier for earlier, cell in zip(stored.cells, stored.cells[1:])}
    checks = {cell.id for cell in check_cells(stored)}
    notebook, cells, blanks = nbformat.read(copy, 4), [], []
    shown = {cell.id: cell for cell in notebook.cells}
    for cell in stored.cells:  # with the hidden cells, which the edition leaves out
        if not (cell := nbformat.from_dict(cell) if cell.source.startswith(HIDE) else shown.get(cell.id)):
            continue
        if cell.id in checks:
            blanks.append(nbformat.v4.new_code_cell(cell.source, metadata={"tags": ["raises-exception"]}))
            cells[-1].id += "-blank"
            cells += [blanks[-1], nbformat.from_dict(before[cell.id])]
        cells.append(cell)
    execute(cells, copy.parent)

    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    assert len(checks) >= 2 or path not in CHAPTERS
    assert [cell.outputs[-1].get("ename") for cell in blanks] == ["NotYet"] * len(checks)
    fresh = {cell.id: text_of(cell) for cell in cells}
    assert [fresh[name] for name in checks] == ["Correct.\n"] * len(checks)
    for cell in stored.cells:
        old, new = text_of(cell), fresh.get(cell.id, "")
        assert same_text(old, new, "varies" in cell.metadata.get("tags", [])), (
            f"run: make notebooks\nStored:\n{old}\nFresh:\n{new}"
        )


def test_stored_notebooks_are_small_and_each_chapter_shows_or_plays_something():
    for path in [*CHAPTERS, *APPENDICES]:
        assert path.stat().st_size < 600_000, path.name
    for path in CHAPTERS:
        assert re.search('"image/png"|<audio', path.read_text(encoding="utf-8")), path.name


def test_the_student_edition_has_the_hints_and_no_answers(edition):
    for path in CHAPTERS:
        teacher, student = (
            path.read_text(encoding="utf-8"),
            (edition / path.relative_to(ROOT)).read_text(encoding="utf-8"),
        )
        nbformat.validate(notebook := nbformat.reads(student, 4))
        assert student.count("# your answer") == teacher.count(MARK) == teacher.count(NARRATION) > 0
        assert not any(
            text in student for text in (MARK, NARRATION, "Correct.", "#| export", HIDE, "VBox(", "noqa")
        ), path.name
        shown = {cell.id: cell.source for cell in notebook.cells}
        for number, cell in enumerate(check_cells(nbformat.reads(teacher, 4)), 1):
            *comment, call = shown[cell.id].splitlines()
            assert re.fullmatch(rf'check_exercise\("{path.stem}-\w+", {number}\)', call)
            assert " ".join(line.removeprefix("# ") for line in comment) == f"Hint: {hint_of(cell.source)}"
    assert not list(edition.rglob("solution*"))


def test_students_get_the_appendices_and_the_handout_without_its_solution(edition):
    assert APPENDICES and all((edition / path.relative_to(ROOT)).is_file() for path in APPENDICES)
    assert [path.name for path in (edition / "nbs/assignment").iterdir()] == ["assignment.ipynb"]


def links_in(page):
    return links(markdown_of(page), page)


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", markdown_of(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_student_edition_has_no_dead_link(edition):
    found = [(page, *link) for page in edition.rglob("*.*") for link in links_in(page)]
    assert len(found) > 200
    dead = [
        f"{page.relative_to(edition)} links to {target.name}#{anchor}"
        for page, target, anchor in found
        if not (target.exists() and target.is_relative_to(edition))
        or (anchor and anchor not in anchors_in(target))
    ]
    assert not dead


def test_the_modules_that_students_get_to_read_do_not_hide_the_installed_package(edition):
    assert (edition / "tvf/course/assignment.py").is_file() and not (edition / "tvf/__init__.py").exists()


def test_the_printed_command_starts_a_server_that_serves_every_link(tmp_path):
    edition = tmp_path / "it's $mine"
    command = " && ".join(build_edition(edition).splitlines()[-2:])
    with jupyter_server(command, tmp_path) as exists:
        targets = {target for page in edition.rglob("*.ipynb") for target, _ in links_in(page)}
        assert edition / "figures/architecture.png" in targets
        assert not [
            target for target in targets if target.exists() and not exists(target.relative_to(edition))
        ]


def test_the_index_lists_every_notebook_and_each_chapter_leads_to_the_next():
    assert {*CHAPTERS, *APPENDICES} <= {target for target, _ in links_in(ROOT / "nbs/index.ipynb")}
    for chapter, following in zip(CHAPTERS, CHAPTERS[1:]):
        assert f"({following.name})" in nbformat.read(chapter, 4).cells[-1].source, chapter.name


def test_every_work_in_the_bibliography_is_cited():
    bibliography = ROOT / "docs/bibliography.md"
    pages = [*(ROOT / "nbs").rglob("*.ipynb"), *(ROOT / "docs").glob("*.md")]
    cited = {anchor for page in pages for target, anchor in links_in(page) if target == bibliography}
    report = re.sub(r"(?<!\\)%.*", "", (ROOT / "paper/report.tex").read_text(encoding="utf-8"))
    for keys in re.findall(r"\\cite(?:\[[^]]*\])?\{([^}]*)\}", report):
        cited |= {key.strip() for key in keys.split(",")}
    assert cited - {""} == anchors_in(bibliography) - {"bibliography"}


def test_no_chapter_of_the_core_path_looks_back_to_one_that_is_off_it():
    rows = re.findall(r"\]\(method/(\d+)_.*\| \d \|$", markdown_of(ROOT / "nbs/index.ipynb"), re.MULTILINE)
    core = {int(number) for number in rows}
    assert 10 < len(core) < len(CHAPTERS)
    for number in core:
        prose = markdown_of(CHAPTERS[number])
        named = re.findall(r"[Cc]hapters? (\d+)|\((\d\d)_\w+\.ipynb", prose)
        earlier = {other for pair in named if (other := int("".join(pair))) < number}
        assert earlier <= core, CHAPTERS[number].name
