"""Every reading in a table or a JSON file, with all that the file says about it.

Frequencies run down a column or across the top, and ears have columns, rows or sections of their own. A
clinic also records masking noise, bone conduction and discomfort, which only the headings tell apart.
"""

import csv
import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from tvf.errors import TvfError

EARS = {"left": "left|l|le|lt|links|gauche", "right": "right|r|re|rt|rechts|droite"}
ROUTES = {"air": "air|ac", "bone": "bone|bc"}
NO_THRESHOLD = (
    r"mask(ing\w*|er\w*)?|noise|nbn|([um]cl|ldl|ull)s?|\w*comfort\w*|aided|gap|abg|gain|srt|pta|average"
)
FREQUENCY = r"\w*freq\w*|fréq\w*|k?hz|cfs?"
LEVEL = "|".join([r"\w*(level|loss|threshold)\w*|db\w*|hl|spl", NO_THRESHOLD, *(EARS | ROUTES).values()])
DESCRIPTION = "ear|side|type|kind|test|conduction|route|transducer|mode|condition|measure(ment)?|units?|scale"
LISTENER = "listener|patient|subject|participant|name|id"
REMARK = "notes?|comments?|remarks?"
NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
BLANK = r"[-–—.?]*|#?n/?a|nan|null|none|[dc]?nt|not (tested|measured)"
MOST_TITLES = 50

Fields = list[tuple[str, str]]  # the headings and the cells of a row


class Reading(NamedTuple):
    """One level at one frequency, as the file has them."""

    place: str = ""  # for messages
    frequency: str = ""
    level: str = ""
    heading: str = ""  # all that is said of this level
    axis: str = ""  # the heading of the frequency
    titles: tuple[str, ...] = ()  # what is said above it, the nearest first
    listener: str = ""

    def under(self, *words: str) -> "Reading":
        return self._replace(heading=" ".join(filter(None, [self.heading, *words])))


@lru_cache(maxsize=4096)
def says(text: str, words: str) -> bool:
    """Whether a heading holds one of these words, however it joins and capitalises them."""
    spaced = re.sub(r"[\W_]+|(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    spaced = re.sub(r"\b(db|hl|spl) re\b", r"\1", spaced)  # "dB re 20 µPa" is no right ear
    return bool(re.search(rf"\b({words})\b", spaced))


def _numbers_in(cells: list[str]) -> bool:
    return any(re.match(NUMBER, cell) for cell in cells)


def _describes(heading: str) -> bool:
    """Whether a column says what the levels beside it are, as `Ear` and `L/R` do and `Right ear` does not."""
    ears = sum(says(heading, words) for words in EARS.values())
    return (ears == 2 or (ears == 0 and says(heading, DESCRIPTION))) and not says(
        heading, "db|level|threshold"
    )


def _beside(above: Reading, fields: Fields) -> Reading:
    """Add what the cells of a row say about its levels."""
    words = [cell for heading, cell in fields if _describes(heading)]
    names = (cell for heading, cell in fields if says(heading, LISTENER) and not _describes(heading))
    return above.under(*words)._replace(listener=above.listener or next(names, ""))


def _names_axis(cells: list[str]) -> bool:
    """Whether these are the headings of a table with a column of frequencies."""
    one_axis = sum(says(cell, FREQUENCY) for cell in cells) == 1
    return one_axis and sum(map(bool, cells)) > 1 and not _numbers_in(cells)


def _down(fields: Fields, above: Reading) -> Iterator[Reading]:
    axis, frequency = next(field for field in fields if says(field[0], FREQUENCY))
    others = [(name, cell) for name, cell in fields if not (name in ("", axis) or _describes(name))]
    levels = [(name, cell) for name, cell in others if says(name, LEVEL) and not says(name, REMARK)]
    if all(says(name, NO_THRESHOLD) for name, _ in levels):
        levels = [(name, cell) for name, cell in others if not says(name, f"{LISTENER}|{REMARK}")]
    unheard = any(says(name, "nr|no ?response") and says(cell, "1|y|yes|true|x|nr") for name, cell in fields)
    for name, cell in levels:
        yield above.under(name)._replace(
            frequency=frequency, axis=axis, level=f"{cell} NR" if unheard else cell
        )


def _frequencies(headings: list[str]) -> dict[int, re.Match[str]]:
    """By column, the words before the frequency, the frequency, and the words after, as in `Left 4 kHz`."""
    pattern = r"(?i)(\D*?)((?:\d*[.,]|\d\s)?\d+(?:e[-+]?\d+)?\s*(?:khz|hz|k)?)(\D*)"
    found = {n: match for n, heading in enumerate(headings) if (match := re.fullmatch(pattern, heading))}
    texts = [match[2].lower().replace(",", ".") for match in found.values()]
    values = [float(re.sub(r"[\skhz]", "", text)) for text in texts]
    clear = [hz >= 125 or bool(re.search(r"k|^[1-9]\d?\.\d00$", text)) for hz, text in zip(values, texts)]
    in_kilohertz = len(values) > 2 and values[0] <= 1 and max(values) < 20
    return found if len(values) > 1 and (all(clear) or sum(clear) > 2 or in_kilohertz) else {}


def _across(fields: Fields, above: Reading) -> Iterator[Reading]:
    columns = _frequencies([name for name, _ in fields])
    labels = fields[: min(columns)]
    corner = " ".join(name for name, _ in labels)
    above = above.under(*(cell for name, cell in labels if not (_describes(name) or says(name, REMARK))))
    above = above._replace(axis=corner, titles=(corner, *above.titles))
    for n, (name, cell) in enumerate(fields):
        if match := columns.get(n):
            yield above.under(match[1], match[3])._replace(frequency=match[2], level=cell)
        elif n and _numbers_in([cell]) and re.fullmatch(rf"(?i)[\d\W]*|inf|{BLANK}", name):
            raise TvfError(f"{above.place}: {cell} stands under '{name}', which is no frequency")


def _table(rows: list[tuple[str, list[str]]], above: Reading) -> Iterator[Reading]:
    """The readings in (place, cells). Titles may stand above the headings, and units below them."""
    headed = any(_names_axis(cells) or _frequencies(cells) for _, cells in rows)
    headings: list[str] = []
    begun = False
    for place, cells in rows:
        text = " ".join(cells).strip()
        words = not _numbers_in(cells)
        merged = [f"{heading} {cell}".strip() for heading, cell in zip(headings, cells)]
        if words and not begun and len(cells) == len(headings) and _names_axis(merged):
            headings = merged
        elif _names_axis(cells) or (_frequencies(cells) and (not headings or cells[1:] == headings[1:])):
            headings = cells
            begun = False
        elif (words and text in cells) or (not headings and (words or headed)):
            above = above._replace(titles=(text, *above.titles[:MOST_TITLES]))
        elif not headings:
            if len(cells) < 2 or len(given := list(filter(None, cells))) > 2:
                raise TvfError(
                    f"{place}: expected one frequency and one level, or headings such as Hz,left,right"
                )
            axis = " ".join(above.titles)
            yield above._replace(place=place, frequency=given[0], level="".join(given[1:]), axis=axis)
        elif _numbers_in(cells[len(headings) :]):
            raise TvfError(f"{place}: there are more numbers than headings")
        else:
            begun = True
            fields = list(zip(headings, cells + [""] * len(headings)))
            columns = _frequencies(headings)
            years = 0 not in columns and says(headings[0], FREQUENCY) and _numbers_in(cells[:1])  # Hz,2023
            read = _across if columns and not years else _down
            yield from read(fields, _beside(above._replace(place=place), fields))


def _rows(text: str) -> Iterator[tuple[str, list[str]]]:
    """The lines that hold anything. A comment is one cell; a spreadsheet's #REF! is no comment."""
    lines = {n: line.strip(" ") for n, line in enumerate(text.splitlines(), 1) if line.strip(' ,;|\t"')}
    data = [line for line in lines.values() if line[0] != "#" and re.search(r"\d", line)]
    delimiter = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in data) > len(data)), None)
    for number, line in lines.items():
        if line[0] == "#" and not says(line, FREQUENCY) and not re.match(r"#N/A|#[A-Z/0]+[!?]", line):
            cells = [line]
        elif delimiter:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:  # at spaces, but not before a unit
            cells = re.split(r"(?i)(?<=^db) +|(?<! ) +(?![ (\[]|(?:k?hz|db|hl|spl|ear)\b)", line)
        yield f"line {number}", [cell.strip() for cell in cells]


def _cells(values: object) -> list[str] | None:
    """A JSON list as a row of a table, unless it holds lists or objects."""
    if isinstance(values, list) and not any(isinstance(value, dict | list) for value in values):
        return ["" if value is None else str(value).strip() for value in values]
    return None


def _object(data: dict[str, object], above: Reading, frequencies: list[str]) -> Iterator[Reading]:
    """The keys on the way down make the heading. One that means nothing else names the listener."""
    fields = [(key, str(value)) for key, value in data.items() if isinstance(value, str | int)]
    titles = [text for key, text in fields if says(key, "title|description")]
    above = _beside(above, fields)._replace(titles=(*titles, *above.titles))
    if axis := next((key for key in data if says(key, FREQUENCY) and _cells(data[key])), None):
        above = above._replace(axis=axis)
        frequencies = _cells(data[axis]) or []
    for key, value in data.items():
        if isinstance(value, dict) and not says(key, f"{LEVEL}|{REMARK}|audiograms?|listeners|ears|data"):
            yield from _tree(value, above._replace(place=key, listener=key), frequencies)
        elif key != axis and not says(key, REMARK):
            yield from _tree(value, above.under(key)._replace(place=key), frequencies)


def _tree(data: object, above: Reading, frequencies: list[str]) -> Iterator[Reading]:
    """The readings in JSON. A flat record is a table of one row, and so are levels below their frequencies."""
    if isinstance(data, dict):
        record = _cells(list(data.values()))
        if record and (_names_axis(list(data)) or _frequencies(list(data))):
            yield from _table([(above.place, list(data)), (above.place, record)], above)
        else:
            yield from _object(data, above, frequencies)
    elif frequencies and _numbers_in(levels := _cells(data) or []):
        if len(levels) != len(frequencies):
            raise TvfError(f"{above.axis} and {above.place} must be two lists of equal length")
        yield from (above._replace(frequency=hz, level=level) for hz, level in zip(frequencies, levels))
    elif isinstance(data, list) and all(map(_cells, data)):
        yield from _table([(above.place, row) for row in map(_cells, data) if row and any(row)], above)
    elif isinstance(data, list):
        for part in data:
            yield from _tree(part, above, frequencies)


def readings(text: str) -> list[Reading]:
    """All the readings in the text of a CSV or JSON file."""
    is_json = re.search(r'(?m)^[^\S\n]*(\{|\[\s*[\[{\]\d"])', text)
    try:
        if not is_json:
            return list(_table(list(_rows(text)), Reading()))
        found = list(_tree(json.loads(text), Reading("the list"), []))
    except TvfError:
        raise
    except (ValueError, RecursionError, csv.Error) as error:
        raise TvfError(f"not valid {'JSON' if is_json else 'CSV'} ({error})") from error
    if not found:
        raise TvfError('expected {"frequencies": [...], "levels": [...]}, two lists of equal length')
    return found
