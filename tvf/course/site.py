"""A static site from the stored notebooks and the docs. It needs no network, to build or to read.

This is `make site`. Sphinx does the work: myst-nb reads the notebooks with the outputs stored in them, and
sphinx-book-theme gives the menu and the search. Nothing is run, so the site shows what the repository holds.

We copy the pages to a scratch folder in the project's own layout, so that every relative link means there
what it means on GitHub. Then we add a menu, call Sphinx, and check the links.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from traitlets.config import Config

from tvf.course.links import addresses, broken_links
from tvf.course.pages import page_notebook
from tvf.course.reference import api_markdown, package_pages
from tvf.data.sample import sample_pair
from tvf.device.web import export_web
from tvf.errors import TvfError, require
from tvf.files import write_text
from tvf.project import ASSETS, IN_CLONE, PROJECT
from tvf.runtime.explain import page


def _found(*patterns: str) -> list[str]:
    """Pages are found by their file names, so a new one needs no entry here."""
    paths = (path.relative_to(PROJECT) for pattern in patterns for path in sorted(PROJECT.glob(pattern)))
    return list(dict.fromkeys(path.as_posix() for path in paths if ".ipynb_checkpoints" not in path.parts))


def parts() -> dict[str, list[str]]:
    """The chapters of each part of the course, in order.

    The course's index already groups the chapters: in its table, a bold word in the first column starts a
    part. A chapter that the table does not list joins the part of the one before it.
    """
    index = "\n".join(cell.source for cell in nbformat.read(PROJECT / "nbs/index.ipynb", 4).cells)
    rows = re.findall(r"^\| \*\*(.+?)\*\* \|.*?\]\((method/\S+?ipynb)\)", index, flags=re.MULTILINE)
    starts, part = {f"nbs/{chapter}": name for name, chapter in rows}, "Chapters"
    grouped: dict[str, list[str]] = {}
    for chapter in _found("nbs/method/*.ipynb"):
        grouped.setdefault(part := starts.get(chapter, part), []).append(chapter)
    return grouped


def menu() -> dict[str, list[str]]:
    """The pages under each heading of the menu.

    The tool notebooks are on the site too, but would swamp the menu. The API reference leads to them. The
    assignment's model solution is left out altogether.
    """
    return {
        "Start here": _found("nbs/index.ipynb"),
        **{f"Part {number}: {name}": pages for number, (name, pages) in enumerate(parts().items(), 1)},
        "After the course": _found("nbs/assignment/assignment.ipynb", "nbs/[!i]*.ipynb", "nbs/*.md"),
        "Results": [
            "paper/tables/README.md",
            "report.md",
            *_found("nbs/reproduce/main.*", "nbs/reproduce/*.ipynb"),
        ],
        "Manual": _found("docs/denoising.md", "docs/*.md"),
        "Reference": ["api.md"],
    }


# The README is the first page. It gains links to the two pages that play sound, and the menu, which Sphinx
# wants as hidden tables of contents.
TRY_IT = """
:::{tip}
<a href="live/index.html">Try it live in your browser</a>, on your microphone or a file: the sound never leaves
your machine. Or <a href="demo.html">watch the equaliser at work</a> on one clip.
:::
"""


def _first_page() -> str:
    title, opening, rest = (PROJECT / "README.md").read_text(encoding="utf-8").split("\n\n", 2)
    tables = [
        f"```{{toctree}}\n:hidden:\n:caption: {heading}\n\n" + "\n".join(pages) + "\n```"
        for heading, pages in menu().items()
        if pages
    ]
    return "\n\n".join([title, opening, TRY_IT, rest, *tables])


def _report_page() -> str:
    """The report is a PDF, so its page offers the file, and shows the figures with their captions from
    `figures/README.md`.
    """
    figures = (PROJECT / "figures" / "README.md").read_text(encoding="utf-8").split("\n\n", 1)[1]
    opening = "[The report (PDF)](paper/report.pdf) discusses [the results](paper/tables/README.md)."
    return f"# The report\n\n{opening} " + re.sub(r"\]\((\w+\.png)\)", r"](figures/\1)", figures)


# A page may show a picture, or link to a file that is no page, such as `settings.ini`. Those files must come
# along. To find them we render the Markdown and read the addresses, which passes over anything in code or
# maths that only looks like a link.
MARKDOWN = MarkdownIt().enable("table").use(dollarmath_plugin)


def _linked_files(markdown: str, source: str) -> set[str]:
    names = (address.partition("#")[0] for _, address in addresses(MARKDOWN.render(markdown)))
    paths = {Path(os.path.normpath(Path(source).parent / name)) for name in names}
    return {
        path.as_posix()
        for path in paths
        if path.suffix not in (".md", ".ipynb") and path.parts[:1] != ("..",) and (PROJECT / path).is_file()
    }


def _staged(markdown: str, source: str, scratch: Path) -> str:
    """Copy the files that some Markdown links to, and point its links to the README at the first page.

    The README becomes `index.html`, so links to it are the only ones that have to change.
    """
    for name in _linked_files(markdown, source):
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(PROJECT / name, scratch / name)
    up = "../" * source.count("/")
    return markdown.replace(f"]({up}README.md", f"]({up}index.md")


def _write_sources(scratch: Path) -> None:
    made = {
        "index.md": _first_page(),
        "report.md": _report_page(),
        "api.md": api_markdown(),
        **package_pages(),
    }
    listed = [source for pages in menu().values() for source in pages]
    for source in {*made, *listed, *_found("nbs/tools/**/*.ipynb")}:
        if source.endswith(".md"):
            text = made.get(source) or (PROJECT / source).read_text(encoding="utf-8")
            write_text(scratch / source, _staged(text, source, scratch))
            continue
        notebook = page_notebook(PROJECT / source)
        if source not in listed:
            notebook.metadata["orphan"] = True
        for cell in notebook.cells:
            if cell.cell_type == "markdown":
                cell.source = _staged(cell.source, source, scratch)
        write_text(scratch / source, nbformat.writes(notebook))


# These are Sphinx's settings. MathJax and its fonts are copied into the site, where Sphinx would link to
# another host. The search shows no excerpts, because a browser would refuse to fetch them when the site is
# opened from disk.
SPHINX = {
    "project": "tvf",
    "extensions": [
        "myst_nb",
        "sphinx.ext.autodoc",
        "sphinx.ext.napoleon",
        "sphinx_copybutton",
        "sphinx-mathjax-offline",
        "tvf.course.reference",
    ],
    "nb_execution_mode": "off",
    "nb_merge_streams": True,
    "nb_render_markdown_format": "myst",
    "myst_enable_extensions": ["colon_fence", "dollarmath", "html_image"],
    "myst_heading_anchors": 4,
    "smartquotes": False,
    "default_role": "literal",  # a docstring puts code between single backticks
    "autodoc_member_order": "bysource",
    "autodoc_preserve_defaults": True,
    "autodoc_inherit_docstrings": False,
    "toc_object_entries": False,  # they would slow the menu of every page
    "python_maximum_signature_line_length": 90,
    "python_use_unqualified_type_names": True,
    "suppress_warnings": ["ref.python"],  # two modules may each have a class of one name
    "html_title": "tvf",
    "html_theme": "sphinx_book_theme",
    "html_theme_options": {
        "use_download_button": False,
        "footer_content_items": [],
        "max_navbar_depth": 2,
        "navbar_persistent": [],
    },
    "html_static_path": [str(ASSETS / "site")],
    "html_css_files": ["site.css"],
    "html_copy_source": False,
    "html_show_search_summary": False,
}


def _sphinx_warnings(scratch: Path, built: Path) -> list[str]:
    """Sphinx runs in a process of its own, since it imports every module and changes global state. Whatever it
    warns of is a fault in some page.
    """
    write_text(scratch / "conf.py", "".join(f"{name} = {value!r}\n" for name, value in SPHINX.items()))
    quiet = [] if sys.stdout.isatty() else ["--quiet"]
    options = ["--no-color", *quiet, "--doctree-dir", str(scratch.with_name("doctrees"))]
    done = subprocess.run(
        [sys.executable, "-m", "sphinx", *options, scratch, built],
        stderr=subprocess.PIPE,
        text=True,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        raise RuntimeError(f"Sphinx failed:\n{done.stderr}")
    return [line for line in done.stderr.replace(f"{scratch}{os.sep}", "").splitlines() if line]


def build_site(folder: Path | str) -> str:
    """Write the whole site, check its links, and say where it starts.

    A site with faults is still written, so that they can be looked at, and then the build fails.
    """
    if not IN_CLONE:
        raise TvfError("the site is built from the notebooks, so it needs a clone of tvf")
    require("course")
    with TemporaryDirectory() as temporary:
        scratch, built = Path(temporary).resolve() / "source", Path(temporary).resolve() / "site"
        _write_sources(scratch)
        faults = _sphinx_warnings(scratch, built)
        write_text(built / "demo.html", page(sample_pair()[0], "A synthetic voice in synthetic traffic"))
        export_web(built / "live")
        faults += broken_links(built)
        shutil.copytree(built, folder, dirs_exist_ok=True)
    if faults:
        print(*faults, sep="\n", file=sys.stderr)
        raise TvfError(f"the site has faults, which are listed above; the first is: {faults[0]}")
    return f"The site starts at {Path(folder) / 'index.html'}"


def notebook_html(path: Path) -> str:
    """A notebook's prose, code and stored outputs, as a piece of HTML. Each solution is folded away.

    To put one notebook into a page of your own, without the theme, nbconvert renders the same cells.
    """
    from nbconvert import MarkdownExporter

    exporter = MarkdownExporter(config=Config({"ExtractOutputPreprocessor": {"enabled": False}}))
    return MARKDOWN.render(exporter.from_notebook_node(page_notebook(path))[0])
