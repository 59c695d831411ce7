import re
from decimal import Decimal

import nbformat
import numpy as np
import pytest
import soundfile
from nbclient import NotebookClient
from support import ROOT

from tvf.course.student import HIDE, MARK, NARRATION, build_edition, check_cells, hint_of, links_in
from tvf.study.runner import OwnKernel

CHAPTERS = sorted((ROOT / "nbs/method").glob("*.ipynb"))
NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|\bnan\b|\binf\b))")


class Client(NotebookClient):
    kernel_manager_class = OwnKernel

    def register_output_hook(self, msg_id, hook):
        raise AssertionError("a widget captures output in the front end, which can hang nbclient")


@pytest.fixture(scope="session")
def edition(tmp_path_factory):
    build_edition(folder := tmp_path_factory.mktemp("student"))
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


@pytest.mark.parametrize("path", [ROOT / "nbs/index.ipynb", *CHAPTERS], ids=lambda path: path.stem)
def test_a_chapter_shows_what_a_fresh_run_does_and_each_check_fails_until_it_is_solved(path, edition):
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
    notebook.cells = cells
    Client(notebook, resources={"metadata": {"path": copy.parent}}, shutdown_kernel="immediate").execute()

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


def test_a_widget_redraws_when_its_control_moves():
    code = """
from tvf.course.widgets import explore, schedule_picture
slider, shown = explore(schedule_picture).children
(before,) = shown.outputs
slider.value = 7
(after,) = shown.outputs
print(before["data"]["image/png"] != after["data"]["image/png"])
"""
    notebook = Client(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])).execute()
    assert [output.get("text") for output in notebook.cells[0].outputs] == ["True\n"]


def test_the_lab_takes_a_large_recording_and_recovers_from_a_wrong_name(tmp_path):
    soundfile.write(
        tmp_path / "long.wav", np.random.default_rng(0).normal(0, 0.1, (29 * 48_000, 2)), 48_000, "FLOAT"
    )
    code = """
from tvf.course.widgets import own_recording
controls, shown = own_recording().children
name, button = controls.children
for name.value in ("gone.wav", "long.wav"):
    button.click()
    print(*(output["data"]["text/plain"][:16] for output in shown.outputs), sep="|")
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    Client(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert re.fullmatch(r"There is no file\n<Figure.*\|<IPython.*\n", text_of(notebook.cells[0]))


def test_stored_chapters_are_small_and_show_their_plots():
    for path in CHAPTERS:
        assert path.stat().st_size < 600_000, path.name
        assert '"image/png"' in path.read_text(encoding="utf-8") or "<audio" in path.read_text(
            encoding="utf-8"
        ), path.name


def test_the_student_edition_has_the_hints_and_no_answers(edition):
    for path in CHAPTERS:
        teacher, student = (
            path.read_text(encoding="utf-8"),
            (edition / path.relative_to(ROOT)).read_text(encoding="utf-8"),
        )
        nbformat.validate(notebook := nbformat.reads(student, 4))
        assert student.count("# your answer") == teacher.count(MARK) == teacher.count(NARRATION) > 0
        assert not any(text in student for text in (MARK, NARRATION, "Correct.", "#| export", HIDE)), (
            path.name
        )
        shown = {cell.id: cell.source for cell in notebook.cells}
        for number, cell in enumerate(check_cells(nbformat.reads(teacher, 4)), 1):
            *comment, call = shown[cell.id].splitlines()
            assert re.fullmatch(rf'check_exercise\("{path.stem}-\w+", {number}\)', call)
            assert " ".join(line.removeprefix("# ") for line in comment) == f"Hint: {hint_of(cell.source)}"
    assert not list(edition.rglob("solution*"))


def anchors_in(path):
    cells = nbformat.read(path, 4).cells if path.suffix == ".ipynb" else []
    text = "\n".join(cell.source for cell in cells) if cells else path.read_text(encoding="utf-8")
    headings = re.findall(r"^#+ (.*)", text, flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_student_edition_has_no_dead_link(edition):
    links = [(page, *link) for page in edition.rglob("*.*") for link in links_in(page)]
    assert len(links) > 200
    for page, target, anchor in links:
        assert target.exists() and target.is_relative_to(edition), f"{page.name} links to {target}"
        assert not anchor or anchor in anchors_in(target), f"{page.name} links to {target.name}#{anchor}"


def test_the_index_lists_every_chapter_and_each_leads_to_the_next():
    listed = [target for target, _ in links_in(ROOT / "nbs/index.ipynb")]
    assert set(CHAPTERS) <= set(listed)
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
