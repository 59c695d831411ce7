"""Every reading in a table or a JSON file, wherever it stands.

Frequencies run down a column or across the top, and ears have columns, rows or sections of their own. This
module only collects the readings, each with all that the file says about it. Another chooses among them.
"""

import csv
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from tvf.errors import TvfError
from tvf.files import check_digits, parse_json

# What the headings and the cells of an audiogram mean. A clinic records more than thresholds: the masking
# noise in the other ear, bone conduction, the level of discomfort. All are in decibels, so only the heading
# tells them apart.

EARS = {"left": "left|l|le|lt|links|gauche", "right": "right|r|re|rt|rechts|droite"}
ROUTES = {"air": "air|ac", "bone": "bone|bc"}
SCALES = {
    "HL": "n?hl|dbn?hl|hearing level",
    "SPL": "spl|dbspl|pressure|20 ?[µμu]pa",
    "SL": "sl",
    "FS": "dbfs|fs",
    "A": "dba|db a",
}
NO_THRESHOLD = (
    r"mask|mask(ing|er)\w*|noise|nbn|[um]cls?|ldls?|ulls?|\w*comfort\w*|aided|gap|abg|gain|srt|pta|average"
)
FREQUENCY, LEVEL = r"\w*freq\w*|fréq\w*|k?hz|cfs?", r"\w*(level|loss|threshold)\w*|db\w*|hl|spl|air|ac"


def says(text: str, words: str) -> bool:
    """Whether a heading holds one of these words, however it joins and capitalises them."""
    spaced = re.sub(r"[\W_]+|(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    spaced = re.sub(r"\b(db|hl|spl) re\b", r"\1", spaced)  # "dB re 20 µPa" is no right ear
    return bool(re.search(rf"\b({words})\b", spaced))


def named(choices: dict[str, str], *texts: str) -> str | None:
    """The choice that is named, alone, by the first of the texts to name any."""
    for text in texts:
        if found := [choice for choice, words in choices.items() if says(text, words)]:
            return found[0] if len(found) == 1 else None
    return None


class Reading(NamedTuple):
    """One level at one frequency, as the file has them."""

    place: str  # for messages
    frequency: str
    level: str
    heading: str = ""  # all that is said of this level
    axis: str = ""  # the heading of the frequency
    title: str = ""  # what is said above it, of many levels
    listener: str = ""


NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"


def _number(text: str, units: str, place: str) -> float:
    """A number as typed: with a decimal comma or a unit."""
    if not (found := re.fullmatch(rf"({NUMBER})\s*({units})?", text.lower())):
        raise TvfError(f"{place}: '{text}' is not a number")
    return float(found[1].replace(",", "."))


def hertz(reading: Reading) -> float:
    """The frequency. With no unit in sight, one below 20 can only be in kilohertz."""
    text, place = reading.frequency.lower(), reading.place
    value = _number(re.sub(r"(?<=\d)\s(?=\d{3})", "", reading.frequency), "k|khz|hz", place)
    if "k" in text or ("hz" not in text and says(reading.axis, r"\w*k ?hz|kilohertz")):
        return round(1000 * value, 6)
    if re.match(r"[1-9]\d?[.,]\d{3}(?![\de])", text):
        raise TvfError(f"{place}: '{text}' is ambiguous; write it without a thousands separator")
    return round(1000 * value, 6) if value < 20 and "hz" not in text + reading.axis.lower() else value


# A blank was not measured. "No response" was: the threshold lies somewhere above the loudest tone that was
# tried. We take one step of the audiometer above that tone if the cell gives it, and otherwise the top of the
# scale.
HIGHEST_DB, STEP_DB = 120.0, 5.0
BLANK = r"[-–—.?]*|#?n/?a|nan|null|none|[dc]?nt|not (tested|measured)"
NO_RESPONSE = r"n[./]?r\.?|no[ _-]?resp(onse)?|>=?|≥|[↓↘↙]|(?<=\d)\+$"


def unheard(reading: Reading) -> bool:
    """Whether the listener gave no response."""
    return bool(re.search(rf"(?<![a-z])({NO_RESPONSE})", reading.level.lower()))


def decibels(reading: Reading) -> float:
    """The level of a reading that is not blank."""
    if not unheard(reading):
        return _number(reading.level, r"db|(db)?\s*hl", reading.place)
    tried = re.sub(NO_RESPONSE, "", reading.level.lower()).strip(" ()@")
    return min(decibels(reading._replace(level=tried)) + STEP_DB, HIGHEST_DB) if tried else HIGHEST_DB


DESCRIPTION = (
    "ear|side|type|kind|test|conduction|route|transducer|mode|condition|measure|measurement|units?|scale"
)
LISTENER, REMARK = "listener|patient|subject|participant|name|id", "notes?|comments?|remarks?"


class Line(NamedTuple):
    """A row of a table."""

    place: str
    cells: list[str]


def _lines(text: str) -> list[Line]:
    """The rows that hold anything. A comment is one cell; a spreadsheet's #REF! is no comment."""
    lines = [(n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1) if line.strip(' ,;|\t"')]
    data = [line for _, line in lines if line[0] != "#" and re.search(r"\d", line)]
    delimiter = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in data) > len(data)), None)

    def split(line: str) -> list[str]:
        if line[0] == "#" and not says(line, FREQUENCY) and not re.match(r"#N/A|#[A-Z/0]+[!?]", line):
            return [line]
        if delimiter:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return re.split(r"(?i)(?<=^db) +| +(?![ (\[]|(?:k?hz|db|hl|spl|ear)\b)", line)

    return [Line(f"line {n}", [cell.strip() for cell in split(line)]) for n, line in lines]


def _numeric(cell: str) -> bool:
    return bool(re.match(NUMBER, cell))


def _describes(heading: str) -> bool:
    """Whether a column says what the levels beside it are, as `Ear` does and `Right ear` does not."""
    both_ears = all(says(heading, words) for words in EARS.values())
    return (both_ears or says(heading, DESCRIPTION)) and not (
        named(EARS, heading) or says(heading, "db|level|threshold")
    )


def _listener(headings: list[str], cells: list[str]) -> str:
    names = (
        cell for heading, cell in zip(headings, cells) if says(heading, LISTENER) and not _describes(heading)
    )
    return next(names, "")


def _level_columns(headings: list[str], axis: int) -> list[int]:
    others = [
        i for i, name in enumerate(headings) if i != axis and not _describes(name) and not says(name, REMARK)
    ]
    likely = [
        i
        for i in others
        if says(headings[i], "|".join([LEVEL, NO_THRESHOLD, *EARS.values(), *ROUTES.values()]))
    ]
    unnamed = [i for i in others if i not in likely and headings[i] and not says(headings[i], LISTENER)]
    return likely if any(not says(headings[i], NO_THRESHOLD) for i in likely) else likely + unnamed


def _down(headings: list[str], line: Line, title: str) -> Iterator[Reading]:
    if any(map(_numeric, line.cells[len(headings) :])):
        raise TvfError(f"{line.place}: there are more numbers than headings")
    cells = line.cells + [""] * len(headings)
    axis = next(i for i, heading in enumerate(headings) if says(heading, FREQUENCY))
    described = [cell for heading, cell in zip(headings, cells) if _describes(heading)]
    flags = [cell for heading, cell in zip(headings, cells) if says(heading, "nr|no ?response")]
    mark = " NR" if any(says(flag, "1|y|yes|true|x|nr") for flag in flags) else ""
    for i in _level_columns(headings, axis):
        heading, level = " ".join([*described, headings[i]]), (cells[i] + mark).strip()
        yield Reading(
            line.place, cells[axis], level, heading, headings[axis], title, _listener(headings, cells)
        )


def _frequencies(headings: list[str]) -> dict[int, re.Match[str]]:
    """By column, the heading's words before the frequency, the frequency, and the words after. Empty if no such row.

    A heading may say more than its frequency, as `R500` and `Left 4 kHz` do.
    """
    pattern = r"(?i)(\D*?)((?:\d*[.,]|\d\s)?\d+(?:e[-+]?\d+)?\s*(?:khz|hz|k)?)(\D*)"
    found = {i: match for i, heading in enumerate(headings) if (match := re.fullmatch(pattern, heading))}
    values = [float(re.sub(r"[^\d.e+-]", "", m[2].lower().replace(",", "."))) for m in found.values()]
    in_hertz = [
        value >= 125 or bool(re.search(r"(?i)k|^[1-9]\d?[.,]\d00$", m[2]))
        for value, m in zip(values, found.values())
    ]
    in_kilohertz = len(values) > 2 and values[0] <= 1 and max(values) < 20
    return found if len(values) > 1 and (all(in_hertz) or sum(in_hertz) > 2 or in_kilohertz) else {}


def _across(headings: list[str], line: Line, title: str) -> Iterator[Reading]:
    columns, cells = _frequencies(headings), line.cells + [""] * len(headings)
    if any(map(_numeric, cells[len(headings) :])):
        raise TvfError(f"{line.place}: there are more numbers than headings")
    for i, name in enumerate(headings[1:], 1):
        if i not in columns and _numeric(cells[i]) and re.fullmatch(rf"(?i)[\d\W]*|inf|{BLANK}", name):
            raise TvfError(f"{line.place}: {cells[i]} stands under '{name}', which is no frequency")
    labels = [i for i, name in enumerate(headings) if i not in columns and not says(name, REMARK)]
    described = [cells[i] for i in labels if i < min(columns) or _describes(headings[i])]
    corner = " ".join(headings[: min(columns)])
    for i, (before, frequency, after) in ((i, match.groups()) for i, match in columns.items()):
        heading = " ".join(filter(None, [*described, before, after]))
        yield Reading(
            line.place, frequency, cells[i], heading, corner, f"{title} {corner}", _listener(headings, cells)
        )


def _is_header(cells: list[str]) -> bool:
    """Titles may stand above the headings, units below them, and each ear may have a section. With no headings,
    a row is a frequency and a level.
    """
    one_axis = sum(says(cell, FREQUENCY) for cell in cells) == 1
    return one_axis and sum(map(bool, cells)) > 1 and not any(map(_numeric, cells))


def _bare(line: Line, title: str) -> Reading:
    cells = [cell for cell in line.cells if cell]
    if len(cells) > 2 or len(line.cells) < 2:
        raise TvfError(
            f"{line.place}: expected one frequency and one level, or headings such as frequency_hz,left,right"
        )
    return Reading(line.place, cells[0], "".join(cells[1:]), axis=title, title=title)


def _retitled(title: str, text: str) -> str:
    """The title with one more line. A newly named ear or route takes the place of the last."""
    for choices in (EARS, ROUTES):
        if named(choices, text):
            title = re.sub(rf"(?i)\b({'|'.join(choices.values())})\b", "", title)
    return f"{title[-2000:]} {text}"  # a long run of titles must not take quadratic time


def _table(lines: list[Line]) -> Iterator[Reading]:
    headed = any(_is_header(line.cells) or _frequencies(line.cells) for line in lines)
    headings, title, begun = list[str](), "", False
    for line in lines:
        cells, text = line.cells, " ".join(line.cells).strip()
        words = not any(map(_numeric, cells))
        merged = [f"{above} {cell}".strip() for above, cell in zip(headings, cells)]
        if words and not begun and len(cells) == len(headings) and _is_header(merged):
            headings = merged
        elif _is_header(cells) or (_frequencies(cells) and (not headings or cells[1:] == headings[1:])):
            headings, begun = cells, False
        elif (words and (text in cells or not headings)) or (headed and not headings):
            title = _retitled(title, text)
        elif not headings:
            yield _bare(line, title)
        else:
            begun, columns = True, _frequencies(headings)
            years = (
                0 not in columns and says(headings[0], FREQUENCY) and _numeric(cells[0])
            )  # as in Hz,2023,2024
            yield from (_across if columns and not years else _down)(headings, line, title)


def _cell(value: Any) -> str:
    """Lists of levels stand beside a list of frequencies, or below one. A list of flat records is a table by
    another name. The keys on the way down are the heading, and the first that means nothing else names the
    listener.
    """
    return "" if value is None else str(value).strip()


def _flat(value: Any) -> bool:
    parts = value.values() if isinstance(value, dict) else value
    return isinstance(value, dict | list) and not any(isinstance(part, dict | list) for part in parts)


def _records(rows: list[Any], above: Reading) -> Iterator[Reading]:
    if all(isinstance(row, dict) for row in rows):
        keys = list(dict.fromkeys(key for row in rows for key in row))
        rows = [keys, *([row.get(key) for key in keys] for row in rows)]
    for reading in _table([Line(above.place, list(map(_cell, row))) for row in rows if row]):
        heading = f"{above.heading} {reading.heading}".strip()
        yield reading._replace(
            heading=heading, title=above.title, listener=reading.listener or above.listener
        )


def _below(above: Reading, key: str, value: Any) -> Reading:
    """What is known of the levels under this key."""
    plain = "|".join(
        [LEVEL, NO_THRESHOLD, *EARS.values(), *ROUTES.values(), "audiograms?|listeners|ears|data"]
    )
    if isinstance(value, dict) and not says(key, plain):
        return above._replace(place=key, listener=key)
    return above._replace(place=key, heading=f"{above.heading} {key}".strip())


def _object(data: dict[str, Any], above: Reading, frequencies: list[Any]) -> Iterator[Reading]:
    texts = {key: str(value) for key, value in data.items() if isinstance(value, str | int)}
    above = above._replace(
        heading=" ".join([above.heading, *(text for key, text in texts.items() if _describes(key))]).strip(),
        title=" ".join(
            [above.title, *(text for key, text in texts.items() if says(key, "title|description"))]
        ),
        listener=above.listener or _listener(list(texts), list(texts.values())),
    )
    axis = next((key for key in data if says(key, FREQUENCY) and isinstance(data[key], list)), None)
    if axis:
        above, frequencies = above._replace(axis=axis), data[axis]
    for key, value in data.items():
        if key != axis and not says(key, REMARK):
            yield from _walk(value, _below(above, key, value), frequencies)


def _walk(data: Any, above: Reading, frequencies: list[Any]) -> Iterator[Reading]:
    if isinstance(data, dict):
        yield from (
            _records([data], above)
            if _flat(data) and _frequencies(list(data))
            else _object(data, above, frequencies)
        )
    elif not isinstance(data, list):
        return
    elif not _flat(data) and all(map(_flat, data)):
        yield from _records(data, above)
    elif not _flat(data):
        for part in data:
            yield from _walk(part, above, frequencies)
    elif frequencies and any(_numeric(_cell(level)) for level in data):
        if len(data) != len(frequencies):
            raise TvfError(f"{above.axis} and {above.place} must be two lists of equal length")
        yield from (
            above._replace(frequency=_cell(f), level=_cell(level)) for f, level in zip(frequencies, data)
        )


MAX_ENTRIES = 50_000  # of lines, and of numbers: room for a thousand listeners


def readings(text: str) -> list[Reading]:
    """All the readings in the text of a CSV or JSON file."""
    text = unicodedata.normalize("NFKC", text)  # full-width digits and the like
    check_digits(text)
    if max(text.count("\n"), len(re.findall(r"\d[\d.]*", text))) > MAX_ENTRIES:
        raise TvfError(f"too long: the limit is {MAX_ENTRIES:,} lines or numbers")
    try:
        if not re.search(r'(?m)^[^\S\n]*(\{|\[\s*[\[{\]\d"])', text):
            return list(_table(_lines(text)))
        found = list(_walk(parse_json(text), Reading("the list", "", ""), []))
    except (json.JSONDecodeError, csv.Error) as error:
        raise TvfError(f"not valid {'CSV' if isinstance(error, csv.Error) else 'JSON'} ({error})") from error
    if not found:
        raise TvfError('expected {"frequencies": [...], "levels": [...]}, two lists of equal length')
    return found
