"""The page that the chapters cite is written from the BibTeX file that the report cites.

To add or correct a work, edit `paper/references.bib` and run `make export`, which rewrites the page. pybtex
parses the file, and this module lays each entry out in Markdown.
"""

import re
import unicodedata
from pathlib import Path

from pybtex.database import Entry, Person, parse_string
from pybtex.exceptions import PybtexError
from pybtex.richtext import Text

from tvf.errors import TvfError, naming
from tvf.files import write_text
from tvf.project import PROJECT
from tvf.text import read_text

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
