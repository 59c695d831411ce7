"""Write `docs/bibliography.md`, which the chapters cite, from `paper/references.bib`, which the report cites."""

import re
import sys
import unicodedata
from pathlib import Path

from pybtex.database import Entry, Person, parse_string
from pybtex.exceptions import PybtexError
from pybtex.richtext import Text

from tvf.errors import TvfError, naming
from tvf.files import read_text, write_text
from tvf.project import PROJECT

REFERENCES = PROJECT / "paper" / "references.bib"
PAGE = PROJECT / "docs" / "bibliography.md"
INTRODUCTION = """# Bibliography

The works that the chapters and the report cite, by first author and year. To read on, start with \
[Smith](#smith-2007) for filters, and with [the review by Hayes and others](#hayes-2024) for differentiable DSP.

`make export` writes this page from `paper/references.bib`, so make any change there.
"""


def markdown(latex: str) -> str:
    """A field in Unicode. The address of an `\\href` is kept from pybtex, which would read a tilde as a space."""
    if link := re.fullmatch(r"(.*)\\href\{(.*?)\}\{(.*?)\}(.*)", latex):
        before, address, label, after = link.groups()
        return f"{markdown(before)}[{markdown(label)}]({address}){markdown(after)}"
    return str(Text.from_latex(latex))


def heading(entry: Entry) -> str:
    """The first author and the year. Chapters link to its anchor and the report cites the key, so the two agree."""
    first = entry.persons["author"][0]
    surname = markdown(" ".join(first.prelast_names + first.last_names))
    plain = unicodedata.normalize("NFKD", surname).encode("ascii", "ignore").decode("ascii")
    text = f"{plain} {entry.fields['year']}"
    anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
    if entry.key != anchor:
        raise TvfError(f"the key {entry.key} must be {anchor}, after its first author and year")
    return text


def full_name(person: Person) -> str:
    given = person.first_names + person.middle_names
    return markdown(" ".join(given + person.prelast_names + person.last_names + person.lineage_names))


def venue_of(fields: dict[str, str]) -> str:
    venue = fields.get("journal") or fields.get("booktitle")
    if not venue:
        names = ("howpublished", "type", "institution", "publisher")
        return ", ".join(fields[name] for name in names if name in fields)
    issue = fields.get("volume", "") + (f"({fields['number']})" if "number" in fields else "")
    return f"*{venue}* {issue}".strip() + (f", {fields['pages']}" if "pages" in fields else "")


def section(entry: Entry) -> str:
    """The authors, the title with its link, where the work appeared, and our remark from the field `annote`."""
    fields = {name.lower(): markdown(value) for name, value in entry.fields.items() if name.lower() != "url"}
    names = [full_name(person) for person in entry.persons.get("author", [])]
    venue = venue_of(fields)
    needed = {"author": names, "title": fields.get("title"), "year": fields.get("year"), "venue": venue}
    if missing := [name for name, value in needed.items() if not value]:
        raise TvfError(f"{entry.key} has no {missing[0]}")
    authors = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    title = f"[{fields['title']}]({entry.fields['url']})" if "url" in entry.fields else fields["title"]
    stop = "" if fields["title"].endswith("?") else "."
    text = f"{authors}. {title}{stop} {venue}. {fields.get('annote', '')}"
    return f"## {heading(entry)}\n\n{text.strip()}\n"


def page(references: Path = REFERENCES) -> str:
    """Every entry of a BibTeX file, in the order of their keys."""
    with naming(references):
        try:
            entries = parse_string(read_text(references), "bibtex").entries
            if not entries:
                raise TvfError("it has no BibTeX entry")
            return "\n".join([INTRODUCTION, *(section(entries[key]) for key in sorted(entries))])
        except PybtexError as error:
            raise TvfError(str(error)) from error


if __name__ == "__main__":
    try:
        write_text(PAGE, page())
    except TvfError as error:
        sys.exit(str(error))
