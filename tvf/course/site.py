"""A static site from the stored notebooks and the docs. It needs no network, to build or to read.

This is `make site`. Sphinx does the work: myst-nb reads the notebooks with the outputs stored in them, and
sphinx-book-theme gives the menu and the search. Nothing is run, so the site shows what the repository holds.

We copy the pages to a scratch folder in the project's own layout, so that every relative link means there
what it means on GitHub. Then we add a menu, call Sphinx, and check the links.
"""

import ast
import html
import inspect
import os
import re
import shutil
import subprocess
import sys
import textwrap
import unicodedata
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote, urlsplit

import nbformat
from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from pybtex.database import Entry, Person, parse_string
from pybtex.exceptions import PybtexError
from pybtex.richtext import Text
from traitlets.config import Config

import tvf
from tvf.course.student import BADGES, HIDE, MARK, NARRATION, SETUP, blanked, hint_of
from tvf.data.sample import sample_pair
from tvf.device.web import live_page
from tvf.errors import TvfError, naming, require
from tvf.files import read_text, write_text
from tvf.project import ASSETS, IN_CLONE, PROJECT
from tvf.runtime import explain

# Every link of a built site leads somewhere, and no page loads anything from another host. Sphinx reports a
# broken link that is written in Markdown. It does not look inside raw HTML, nor at what a theme adds. So the
# site is checked once more, as the finished files. Links to other sites are left alone, because the build
# uses no network.


def addresses(page: str) -> set[tuple[str, str]]:
    """The element's name and the address, for each `href` and `src` in some HTML.

    An address is either followed by the reader, in an `a` element, or loaded by the browser, in any other.
    Pictures and sounds that are embedded as `data:` need no check.
    """
    found = re.findall(r'<(\w+)\s(?:[^<>]*?\s)?(?:href|src)="(?!data:)([^"]+)"', page)
    return {(element, html.unescape(address)) for element, address in found}


def broken_links(folder: Path) -> Iterator[str]:
    """One line for each address under a folder that leads nowhere, or that would be loaded from elsewhere.

    A link must name a file inside the site, and its anchor an `id` in that file. Every page repeats the menu,
    so each file's anchors are read only once. The HTML files under `_static` are the theme's templates, not
    pages.
    """
    folder = folder.resolve()
    files = {str(path) for path in folder.rglob("*") if path.is_file()}
    anchors = cache(lambda file: {"", *re.findall(r'\sid="([^"]+)"', Path(file).read_text(encoding="utf-8"))})
    for page in sorted({*folder.rglob("*.html")} - {*folder.glob("_static/*.html")}):
        name = page.relative_to(folder).as_posix()
        for element, address in sorted(addresses(page.read_text(encoding="utf-8"))):
            url = urlsplit(address)
            target = os.path.normpath(os.path.join(page.parent, unquote(url.path) or page.name))
            if url.scheme or url.netloc:
                if element != "a":
                    yield f"{name} loads {address} from elsewhere"
            elif target not in files or (
                target.endswith(".html") and unquote(url.fragment) not in anchors(target)
            ):
                yield f"{name} links to {address}, which does not exist"


# What changes in a notebook on its way to the site. A page cannot run, and its reader did not come to see
# nbdev's directives. So the stored notebook is edited a little before Sphinx reads it. The file itself is
# never changed.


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


# Pages that tell Sphinx which docstrings to show. Sphinx's autodoc reads the signatures and the docstrings
# from the package itself, so the reference cannot fall behind. What is left to do here is to list the
# modules, and to link each one to the notebook that explains it.


def _autodoc(kind: str, name: str) -> str:
    """autodoc's directives are written in reStructuredText, which a Markdown page can hold in a fenced block.
    The option `members` adds a class's methods, or everything in a module's `__all__`.
    """
    members = "   :members:\n" if kind in ("class", "module") else ""
    return f"```{{eval-rst}}\n.. auto{kind}:: {name}\n{members}```\n\n"


def _packages() -> dict[str, list[Path]]:
    """Each package gets a page. The modules that lie directly under `tvf` share one more."""
    packages: dict[str, list[Path]] = {}
    for path in sorted((PROJECT / "tvf").rglob("[a-z]*.py")):
        packages.setdefault(".".join(path.parent.relative_to(PROJECT).parts), []).append(path)
    return dict(sorted(packages.items()))


def _module_section(package: str, path: Path) -> str:
    """nbdev writes the name of a module's notebook into its header."""
    notebook = re.findall(r"File to edit: [./]*(\S+ipynb)", path.read_text(encoding="utf-8"))[0]
    autodoc = _autodoc("module", f"{package}.{path.stem}")
    return f"## {path.stem}\n\n{autodoc}Defined and explained in [](../{notebook}).\n\n"


def package_pages() -> dict[str, str]:
    """The Markdown of each package's page, by its path in the site."""
    return {
        f"api/{package}.md": f"# {package}\n\n" + "".join(_module_section(package, path) for path in paths)
        for package, paths in _packages().items()
    }


def api_markdown() -> str:
    """The public names with their docstrings, and a menu of every package, in MyST Markdown.

    The front page of the reference holds the few names that stay compatible between releases, and leads on to
    the rest.
    """
    text = "# API reference\n\n## The public interface\n\nThese names stay compatible between releases.\n\n"
    for name in sorted(dir(tvf), key=str.lower):
        if callable(thing := getattr(tvf, name)):
            text += _autodoc("class" if isinstance(thing, type) else "function", f"tvf.{name}")
    text += "## Inside\n\nEvery module, with a link to the notebook that defines it.\n\n"
    return text + "```{toctree}\n:maxdepth: 2\n\n" + "\n".join(package_pages()) + "\n```\n"


def _as_written(app: Any, kind: str, name: str, thing: Any, *rest: Any) -> tuple[str, str] | None:
    """autodoc spells out every alias, so that NumPy's `ArrayLike` alone takes three lines. We give it each
    function's signature as the source has it, less the help texts of the command line.
    """
    function = inspect.unwrap(thing) if kind in ("function", "method") else None
    if not inspect.isfunction(function):
        return None
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    if not isinstance(definition, ast.FunctionDef) or not definition.returns:
        return None
    for node in ast.walk(definition.args):
        if (
            isinstance(node, ast.arg)
            and (hint := node.annotation)
            and ast.unparse(hint).startswith("Annotated[")
        ):
            node.annotation = hint.slice.elts[0]  # type: ignore[attr-defined]
    parameters = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(definition.args))
    return f"({parameters})", ast.unparse(definition.returns)


def _tidy_code(app: Any, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Docstrings put code between backticks, as Markdown does. reStructuredText reads those too, unless the code
    begins or ends with a space.
    """
    lines[:] = [re.sub(r"`([^`]+)`", lambda code: f"`{code[1].strip()}`", line) for line in lines]


def setup(app: Any) -> None:
    """Sphinx calls this when it loads the module as an extension."""
    app.connect("autodoc-process-signature", _as_written)
    app.connect("autodoc-process-docstring", _tidy_code)


# The page that the chapters cite is written from the BibTeX file that the report cites. To add or correct a
# work, edit `paper/references.bib` and run `make export`, which rewrites the page. pybtex parses the file,
# and this module lays each entry out in Markdown.

REFERENCES = PROJECT / "paper" / "references.bib"
PAGE = PROJECT / "docs" / "bibliography.md"


def _markdown(latex: str) -> str:
    """The fields are written in LaTeX. pybtex turns accents and dashes into Unicode, and drops the braces that
    protect capitals. A link in a remark is written with `\\href`. Its address is kept away from pybtex, which
    would read a tilde as a space.
    """
    if link := re.fullmatch(r"(.*)\\href\{(.*?)\}\{(.*?)\}(.*)", latex):
        before, address, label, after = link.groups()
        return f"{_markdown(before)}[{_markdown(label)}]({address}){_markdown(after)}"
    return str(Text.from_latex(latex))


def _heading(entry: Entry) -> str:
    """An entry's heading is its first author's surname, without accents, and its year. Chapters link to the
    anchor of that heading and the report cites the BibTeX key, so the two must be the same.
    """
    first = entry.persons["author"][0]
    surname = _markdown(" ".join(first.prelast_names + first.last_names))
    plain = unicodedata.normalize("NFKD", surname).encode("ascii", "ignore").decode("ascii")
    heading = f"{plain} {entry.fields['year']}"
    anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
    if entry.key != anchor:
        raise TvfError(f"the key {entry.key} must be {anchor}, after its first author and year")
    return heading


def _name(person: Person) -> str:
    """Below the heading come the authors, the title with its link, where the work appeared, and our remark from
    the field `annote`.
    """
    given = person.first_names + person.middle_names
    return _markdown(" ".join(given + person.prelast_names + person.last_names + person.lineage_names))


def _venue(fields: dict[str, str]) -> str:
    venue = fields.get("journal") or fields.get("booktitle")
    if not venue:
        names = ("howpublished", "type", "institution", "publisher")
        return ", ".join(fields[name] for name in names if name in fields)
    issue = fields.get("volume", "") + (f"({fields['number']})" if "number" in fields else "")
    return f"*{venue}* {issue}".strip() + (f", {fields['pages']}" if "pages" in fields else "")


def _section(entry: Entry) -> str:
    fields = {name.lower(): _markdown(value) for name, value in entry.fields.items() if name.lower() != "url"}
    names = [_name(person) for person in entry.persons.get("author", [])]
    venue = _venue(fields)
    needed = {"author": names, "title": fields.get("title"), "year": fields.get("year"), "venue": venue}
    if missing := [name for name, value in needed.items() if not value]:
        raise TvfError(f"{entry.key} has no {missing[0]}")
    authors = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    title = f"[{fields['title']}]({entry.fields['url']})" if "url" in entry.fields else fields["title"]
    stop = "" if fields["title"].endswith("?") else "."
    text = f"{authors}. {title}{stop} {venue}. {fields.get('annote', '')}"
    return f"## {_heading(entry)}\n\n{text.strip()}\n"


# The page lists the entries in the order of their keys, whatever their order in the file.
INTRODUCTION = """# Bibliography

The works that the chapters and the report cite, by first author and year. To read on, start with \
[Smith](#smith-2007) for filters, and with [the review by Hayes and others](#hayes-2024) for differentiable DSP.

`make export` writes this page from `paper/references.bib`, so make any change there.
"""


def bibliography_page(references: Path = REFERENCES) -> str:
    """The Markdown page that lists every entry of a BibTeX file."""
    with naming(references):
        try:
            entries = parse_string(read_text(references), "bibtex").entries
            if not entries:
                raise TvfError("it has no BibTeX entry")
            return "\n".join([INTRODUCTION, *(_section(entries[key]) for key in sorted(entries))])
        except PybtexError as error:
            raise TvfError(str(error)) from error


def write_bibliography() -> None:
    """Rewrite `docs/bibliography.md` from `paper/references.bib`."""
    write_text(PAGE, bibliography_page())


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
        "tvf.course.site",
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
        write_text(
            built / "demo.html", explain.page(sample_pair()[0], "A synthetic voice in synthetic traffic")
        )
        write_text(built / "live/index.html", live_page())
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
