from tvf.course.site import _first_page, _found, _linked_files, notebook_html, parts
from tvf.project import PROJECT


def test_site():
    assert _found("docs/teaching.md", "docs/*.md").count("docs/teaching.md") == 1

    assert "nbs/method/05_stability.ipynb" in parts()["Filters"] and len(parts()) > 3

    assert ":caption: Part 1: Filters" in _first_page()

    assert _linked_files("[a](../settings.ini), [b](data.md), `[c](../LICENSE)`", "docs/x.md") == {
        "settings.ini"
    }

    piece = notebook_html(PROJECT / "nbs/method/00_one_filter.ipynb")
    assert all(
        part in piece for part in ("<h1>0. ", "<audio", '<img src="data:image/png', "<summary>Solution")
    )
