import re
import sys

import nbformat
import pytest
from course_support import APPENDICES, CHAPTERS
from support import ROOT

from tvf.course.student import WIDGET
from tvf.errors import TvfError

sys.path.append(str(ROOT / "scripts"))
import build_site as builder


# One test, so that the site is built once however the tests are shared among processes.
def test_the_site(tmp_path, request):
    builder.build_site(tmp_path)  # it fails on any broken link, and on anything loaded from elsewhere
    holds_every_page(tmp_path)
    page = request.getfixturevalue("browser_page")
    ranks_the_course_first(page, tmp_path)
    reads_and_plays(page, tmp_path)
    fits_a_phone(page, tmp_path)


def holds_every_page(site):
    first, api = (
        (site / "index.html").read_text(encoding="utf-8"),
        (site / "api.html").read_text(encoding="utf-8"),
    )
    listed = [*CHAPTERS, *APPENDICES, *ROOT.glob("docs/*.md"), *ROOT.glob("nbs/reproduce/*.ipynb")]
    for path in [*listed, ROOT / "paper/tables/README.md"]:
        assert f'href="{path.relative_to(ROOT).with_suffix(".html").as_posix()}"' in first, path
    assert len(re.findall(r'caption-text">Part \d', first)) >= 4
    assert [path.read_bytes() for path in site.rglob("report.pdf")] == [
        (ROOT / "paper/report.pdf").read_bytes()
    ]
    assert not list(site.rglob("solution*"))
    report = (site / "report.html").read_text(encoding="utf-8")
    assert all(f"/{figure.name}" in report for figure in ROOT.glob("figures/*.png"))
    for name in ("denoise", "Stream", "Stream.process", "load_model", "filter_cascade", "TvfError"):
        assert f'id="tvf.{name}"' in api
    assert "_SupportsArray" not in api
    assert (
        "01_biquads.html" in (site / "api/tvf.filters.html").read_text(encoding="utf-8").split("<article")[1]
    )
    handout = (site / "nbs/assignment/assignment.html").read_text(encoding="utf-8")
    assert "api/tvf.course.html#tvf-course-assignment-py" in handout and "This page is for reading" in handout


def ranks_the_course_first(page, site):
    for word, first in {"verdicts": "paper/", "stability": "05_", "biquad": "01_"}.items():
        page.goto((site / "search.html").as_uri() + f"?q={word}")
        page.get_by_text("Search finished").wait_for()
        found = page.eval_on_selector_all(
            "#search-results li > a", "all => all.map(a => a.getAttribute('href'))"
        )
        assert found[0].startswith(("nbs/method/", "paper/")) and first in "".join(found[:2]), word
        for_developers = [address.startswith(("api/", "docs/development", "CHANGELOG")) for address in found]
        assert any(for_developers) and for_developers == sorted(for_developers), word


def reads_and_plays(page, site):
    page.goto((site / "search.html").as_uri() + "?q=knobs+coefficients+bilinear")
    page.click("#search-results a:has-text('Three knobs')")
    assert page.locator("mjx-container[display] mjx-mfrac").first.bounding_box()["height"] > 25
    assert not page.locator("mjx-merror").count()
    page.wait_for_function("document.querySelector('audio').duration > 1")

    solution = page.locator("details:has(> summary:text-is('Solution'))").first
    assert not solution.locator("pre").first.is_visible()
    solution.locator("summary").click()
    assert solution.locator("pre").first.is_visible()

    page.goto((site / "index.html").as_uri())
    page.click("article a[href='live/index.html']")
    assert page.locator("input[type=file]").count() == 1
    page.go_back()
    page.click("article a[href='demo.html']")
    page.click("#play")
    page.wait_for_function("$('time').value > 0.2")


def fits_a_phone(page, site):
    page.set_viewport_size({"width": 375, "height": 700})
    for name in (
        "paper/tables/README.html",
        "api.html",
        "docs/listening.html",
        "nbs/method/05_stability.html",
    ):
        page.goto((site / name).as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 375, name
    for equation in page.locator("mjx-container[display]").all():  # the shadow of one that scrolls
        assert "gradient" in equation.evaluate("e => getComputedStyle(e).backgroundImage")
    clipped = "[...document.querySelectorAll('.cell_input pre')].map(e => e.scrollWidth > e.clientWidth + 1)"
    assert set(page.evaluate(clipped)) == {False}
    page.goto((site / "paper/tables/README.html").as_uri() + "#claims")
    verdict = page.locator("#claims th:last-child").bounding_box()
    assert verdict["x"] + verdict["width"] <= 375
    page.goto((site / "nbs/method/09_model.html").as_uri())
    assert page.locator("article img[src$='architecture.png']").bounding_box()["width"] > 600
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.goto((site / "nbs/method/00_one_filter.html").as_uri())
    assert page.locator("mjx-container[display]").first.evaluate("e => e.scrollWidth <= e.clientWidth + 1")
    page.click("button.primary-toggle:visible")
    page.click("a:visible:text-is('API reference')")
    assert page.inner_text("article h1").startswith("API reference")


def test_a_broken_link_fails_the_build(tmp_path, monkeypatch, capsys):
    def one_page(scratch):
        scratch.mkdir()
        (scratch / "index.md").write_text(
            '# Title\n\n[a](gone.md)\n\n<script src="absent.js"></script>\n', encoding="utf-8"
        )

    monkeypatch.setattr(builder, "_write_sources", one_page)
    (tmp_path / "conf.py").write_text('extensions = ["myst_parser"]\nhtml_theme = "basic"', encoding="utf-8")
    monkeypatch.setattr(builder, "CONFIGURATION", tmp_path)
    with pytest.raises(TvfError, match="gone.md"):
        builder.build_site(tmp_path)
    assert "index.html links to absent.js" in capsys.readouterr().err


def test_a_new_chapter_joins_the_part_of_the_one_before_it(tmp_path, monkeypatch):
    (tmp_path / "nbs/method").mkdir(parents=True)
    table = "| **One** | [a](method/1.ipynb) |\n| **Two** | [b](method/2.ipynb) |"
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(table)]), tmp_path / "nbs/index.ipynb"
    )
    for name in ("1", "1b", "2"):
        (tmp_path / f"nbs/method/{name}.ipynb").touch()
    monkeypatch.setattr(builder, "PROJECT", tmp_path)
    assert builder.parts() == {
        "Part 1: One": ["nbs/method/1.ipynb", "nbs/method/1b.ipynb"],
        "Part 2: Two": ["nbs/method/2.ipynb"],
    }


def test_a_link_needs_its_file_and_its_anchor_and_nothing_is_loaded_from_elsewhere(tmp_path):
    (tmp_path / "a.html").write_text(
        '<h1 id="top"></h1> <a class="x" href="#top"></a> <a href="https://example.org"></a> <img src="data:,">'
        '<a href="a.html#end"></a> <a href="b.html"></a> <script src="//example.org/c.js"></script>',
        encoding="utf-8",
    )
    assert list(builder.broken_links(tmp_path)) == [
        "a.html links to a.html#end, which does not exist",
        "a.html links to b.html, which does not exist",
        "a.html loads //example.org/c.js from elsewhere",
    ]


def test_a_page_shows_no_directive_widget_or_set_up_and_folds_each_solution_away():
    cells = builder.page_notebook(ROOT / "nbs/method/01_biquads.ipynb").cells
    text = "\n".join(cell.source for cell in cells)
    assert (
        "# Solution" in text
        and builder.HOW_TO_RUN in text
        and "#|" not in text
        and "google.colab" not in text
    )
    assert "# Solution" not in re.sub(r"<details>.*?</details>", "", text, flags=re.DOTALL)
    assert WIDGET not in str(cells) and "the controls appear here" in str(cells)
