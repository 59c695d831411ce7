"""The ratings in a results file, also after a spreadsheet has saved it again.

webMUSHRA appends a row to `mushra.csv` for each stimulus that a listener rated. Columns are found by name, so
their order and any others do not matter.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tvf.errors import PathError
from tvf.text import read_text

NEEDED = ("session_uuid", "trial_id", "rating_stimulus", "rating_score")


class Rated(NamedTuple):
    """A stimulus, as the results name it."""

    trial: str
    code: str


@dataclass
class Session:
    """One sitting of one listener."""

    uuid: str
    listener: str  # the code that they typed, if any
    ratings: dict[Rated, float] = field(default_factory=dict)
    places: dict[Rated, str] = field(default_factory=dict)  # the file and the line of each rating


def _text(path: Path) -> str:
    """A spreadsheet may change the encoding and the separator, and its user may add a title. The columns that we
    need are plain ASCII, so a file in an old Windows encoding is safe to read.
    """
    if path.is_file() and path.read_bytes().startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PathError(path, "is a spreadsheet's own format; save it as CSV")
    try:
        return read_text(path)
    except PathError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return "\n".join(path.read_bytes().decode("cp1252", "replace").splitlines())


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]


def _separator(path: Path, text: str) -> str:
    for line in text.splitlines():
        for separator in ",;\t|":
            names = _names(line.replace('"', "").split(separator))
            if NEEDED[0] in names and len(names) > 1:
                return separator
            if set(NEEDED[1:]) <= set(names):
                raise PathError(
                    path, f"lacks the column {NEEDED[0]}, which tells one listener's session from another's"
                )
    raise PathError(path, f"is not webMUSHRA's mushra.csv: no row names the columns {', '.join(NEEDED)}")


def _rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """The place and the cells of each row. A header may come again, as when two files were joined."""
    text, header = _text(path), list[str]()
    reader = csv.reader(io.StringIO(text), delimiter=_separator(path, text), skipinitialspace=True)
    try:
        for cells in reader:
            place = f"{path}, line {reader.line_num}"
            if NEEDED[0] in _names(cells):
                header = _names(cells)
                for name in (name for name in NEEDED if header.count(name) != 1):
                    raise PathError(place, f"needs one column {name}, and has {header.count(name)}")
            elif 0 < len(header) < len(cells) and "".join(cells).strip():
                raise PathError(place, "has more cells than the header has names")
            elif header:
                row = dict(zip(header, map(str.strip, cells)))
                if "rating_time" in header[header.index("rating_score") :] and "rating_time" not in row:
                    row["rating_score"] = ""  # the row was cut short, perhaps in the middle of its rating
                yield place, row
    except csv.Error as error:
        raise PathError(path, f"is damaged near line {reader.line_num} ({error})") from error


def _rating(text: str, place: str) -> float:
    if not re.fullmatch(r"\d+([.,]\d+)?(e[+-]\d+)?", text) or (rating := float(text.replace(",", "."))) > 100:
        raise PathError(place, f"the rating '{text}' is not a number from 0 to 100")
    return rating


def read_sessions(paths: Iterable[Path]) -> list[Session]:
    """The sessions of some results files, in the order of their first rows. A blank rating counts as not given.

    A listener who presses the last button twice sends every row twice, which does no harm. Two *different*
    ratings of one stimulus in one session mean that the file was edited, and we cannot know which is right.
    """
    sessions: dict[str, Session] = {}
    for place, row in (found for path in paths for found in _rows(path)):
        uuid, trial, code, text = (row.get(name, "").lower() for name in NEEDED)
        if not (trial and code) and not (uuid and text):  # an empty row, a note, or a sum
            continue
        for name in (name for name in NEEDED[:3] if not row.get(name)):
            raise PathError(place, f"has no {name}")
        session, rated = sessions.setdefault(uuid, Session(uuid, row.get("listener", ""))), Rated(trial, code)
        if text and session.ratings.setdefault(rated, rating := _rating(text, place)) != rating:
            raise PathError(place, f"contradicts the rating of the same stimulus in {session.places[rated]}")
        session.places.setdefault(rated, place)
    return list(sessions.values())
