"""Audiograms: pyclarity's three, or one from a CSV or JSON file.

The ear model wants one ear's thresholds by air conduction, in dB HL. A file may hold much more, so we narrow
its readings down, and refuse what could still mean two things.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from clarity.utils import audiogram as clarity

from tvf.errors import TvfError, naming, suggestion
from tvf.files import key_of, read_text
from tvf.hearing import STANDARD_LOSSES
from tvf.hearing.audiogram_tables import BLANK, EARS, NO_THRESHOLD, NUMBER, ROUTES, Reading, readings, says

STANDARD = {name: getattr(clarity, f"AUDIOGRAM_{name.upper()}") for name in STANDARD_LOSSES}
SPL = "spl|dbspl|pressure|20 ?[µμu]pa"
SCALES = {"HL": "n?hl|dbn?hl|hearing level", "SPL": SPL, "SL": "sl", "FS": "dbfs|fs", "A": "dba|db a"}
NO_RESPONSE = re.compile(r"(?i)(?<![a-z])(n[./]?r\.?|no[ _-]?resp(onse)?|>=?|≥|[↓↘↙]|(?<=\d)\+$)")
HIGHEST_DB = 120.0
STEP_DB = 5.0  # of an audiometer


def _named(choices: dict[str, str], *texts: str) -> str | None:
    """The choice that is named, alone, by the first of the texts to name any."""
    for text in texts:
        if found := [choice for choice, words in choices.items() if says(text, words)]:
            return found[0] if len(found) == 1 else None
    return None


def _listed(names: Iterable[str]) -> str:
    different = [f"'{name}'" for name in dict.fromkeys(names)]
    return ", ".join(different[:6]) + (f" and {len(different) - 6} more" if different[6:] else "")


def _number(text: str, units: str, place: str) -> float:
    if not (found := re.fullmatch(rf"({NUMBER})\s*({units})?", text.lower())):
        raise TvfError(f"{place}: '{text}' is not a number")
    return float(found[1].replace(",", "."))


def _hertz(reading: Reading) -> float:
    """The frequency. With no unit in sight, one below 20 can only be in kilohertz."""
    text = reading.frequency.lower()
    value = _number(re.sub(r"(?<=\d)\s(?=\d{3})", "", reading.frequency), "k|khz|hz", reading.place)
    if "k" in text or ("hz" not in text and says(reading.axis, r"\w*k ?hz|kilohertz")):
        return round(1000 * value, 6)
    if re.match(r"[1-9]\d?[.,]\d{3}(?![\de])", text):
        raise TvfError(f"{reading.place}: '{text}' is ambiguous; write it without a thousands separator")
    return round(1000 * value, 6) if value < 20 and "hz" not in text + reading.axis.lower() else value


def _decibels(reading: Reading) -> float:
    """The level. With no response, one step above the loudest tone that was tried, or the top of the scale."""
    text, unheard = NO_RESPONSE.subn("", reading.level)
    if unheard and not (text := text.strip(" ()@")):
        return HIGHEST_DB
    level = _number(text, r"db|(db)?\s*hl", reading.place)
    return min(level + STEP_DB, HIGHEST_DB) if unheard else level


def _of_listener(found: list[Reading], listener: str | None) -> list[Reading]:
    names = [reading.listener for reading in found]
    if len({(r.listener, r.frequency) for r in found if r.listener}) == len(set(names) - {""}):
        return found  # no names, or only the numbers of rows
    if listener is None and len(set(names)) > 1:
        raise TvfError(f"holds several listeners; choose with --listener: {_listed(names)}")
    if listener is not None and listener not in names:
        raise TvfError(f"has no listener '{listener}'; it holds {_listed(names)}")
    return [reading for reading in found if listener in (None, reading.listener)]


def _thresholds(found: list[Reading]) -> list[Reading]:
    """Those by air conduction, in dB HL, without blanks and columns of marks such as `Masked: yes`."""
    found = [r for r in found if not re.fullmatch(BLANK, r.level.lower())]
    columns = {r.heading for r in found if re.search(r"\d", r.level) or NO_RESPONSE.search(r.level)}
    found = [r for r in found if r.heading in columns] or found
    by_air = [r for r in found if _named(ROUTES, r.heading, *r.titles) != "bone"]
    by_air = [r for r in by_air if not says(r.heading, NO_THRESHOLD)]
    if found and not by_air:
        headings = _listed(r.heading or " ".join(r.titles) for r in found)
        raise TvfError(f"holds no thresholds by air conduction, only {headings}")
    scales = [_named(SCALES, r.level, r.heading) or _named({"SPL": SPL}, *r.titles) or "HL" for r in by_air]
    if scales and "HL" not in scales:
        raise TvfError(f"the levels are in dB {scales[0]}; an audiogram must be in dB HL")
    return [r for r, scale in zip(by_air, scales) if scale == "HL" or says(r.level, SPL)]


def _of_ear(found: list[Reading], ear: str | None) -> list[Reading]:
    sides = [_named(EARS, reading.heading, *reading.titles) for reading in found]
    held = set(filter(None, sides))
    if ear is None and len(held) > 1:
        raise TvfError("holds both ears; choose with --ear left or --ear right (or tvf evaluate --binaural)")
    if ear and held and ear not in held:
        raise TvfError(f"has no thresholds for the {ear} ear, only for the {held.pop()}")
    return [reading for reading, side in zip(found, sides) if not (ear and held) or side == ear]


def _points(found: list[Reading]) -> list[tuple[float, float]]:
    points = sorted((_hertz(reading), _decibels(reading)) for reading in found)
    repeated = len(dict(points)) < len(points)
    if repeated and len({reading.heading for reading in found}) > 1:
        raise TvfError(
            f"the thresholds could be any of {_listed(r.heading for r in found)}; keep one of them"
        )
    if repeated or len(points) < 2:
        raise TvfError("an audiogram needs at least two frequencies, each given once")
    for hz, level in points:
        if not (50 <= hz <= 20_000 and -20 <= level <= HIGHEST_DB):
            raise TvfError(f"{level:g} dB at {hz:g} Hz is out of range (50 to 20000 Hz, -20 to 120 dB HL)")
    return points


def load_audiogram(
    source: str, ear: str | None = None, listener: str | None = None
) -> tuple[str, clarity.Audiogram]:
    """A standard audiogram by name, or one from a file, with a label that changes with its values.

    `ear` and `listener` choose, in a file that holds more than one. "No response" gives a warning.
    """
    if ear is not None and (ear := ear.lower()) not in EARS:
        raise TvfError(f"unknown ear '{ear}'; {suggestion(ear, EARS)}")
    if source in STANDARD:
        return source, STANDARD[source]
    if not Path(source).is_file():
        raise TvfError(f"no audiogram '{source}': give one of {', '.join(STANDARD)}, or a CSV or JSON file")
    with naming(source):
        found = readings(unicodedata.normalize("NFKC", read_text(Path(source))))
        found = _of_ear(_thresholds(_of_listener(found, listener)), ear)
        points = _points(found)
    if guessed := [
        f"{_decibels(r):g} dB HL at {_hertz(r):g} Hz" for r in found if NO_RESPONSE.search(r.level)
    ]:
        warnings.warn(f"{source}: no response is taken as {', '.join(guessed)}", stacklevel=2)
    frequencies, levels = np.transpose(points)
    return f"custom{key_of(points)[:6]}", clarity.Audiogram(levels, frequencies)
