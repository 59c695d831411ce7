"""Audiograms: pyclarity's three, or one from a CSV or JSON file.

The ear model wants one ear's thresholds by air conduction, in dB HL. A file may hold much more, so we narrow
its readings down, and refuse what could still mean two things.
"""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from clarity.utils import audiogram as clarity

from tvf.errors import TvfError, naming, suggestion
from tvf.files import key_of, read_text
from tvf.hearing.audiogram_tables import (
    BLANK,
    EARS,
    HIGHEST_DB,
    NO_THRESHOLD,
    ROUTES,
    SCALES,
    Reading,
    decibels,
    hertz,
    named,
    readings,
    says,
    unheard,
)

STANDARD = {
    "mild": clarity.AUDIOGRAM_MILD,
    "moderate": clarity.AUDIOGRAM_MODERATE,
    "moderate_severe": clarity.AUDIOGRAM_MODERATE_SEVERE,
}


def _listed(names: Iterable[str]) -> str:
    """The first few different names."""
    different = [f"'{name}'" for name in dict.fromkeys(names)]
    return ", ".join(different[:6]) + (f" and {len(different) - 6} more" if different[6:] else "")


def _of_listener(found: list[Reading], listener: str | None) -> list[Reading]:
    names = [reading.listener for reading in found]
    if not any(len({r.frequency for r in found if r.listener == name}) > 1 for name in set(names) - {""}):
        return found  # no names, or only the numbers of rows
    if listener is None and len(set(names)) > 1:
        raise TvfError(f"holds several listeners; choose with --listener: {_listed(names)}")
    if listener is not None and listener not in names:
        raise TvfError(f"has no listener '{listener}'; it holds {_listed(names)}")
    return [reading for reading in found if listener in (None, reading.listener)]


def _thresholds(found: list[Reading]) -> list[Reading]:
    """Those by air conduction, in dB HL."""
    by_air = [
        r for r in found if not says(r.heading, NO_THRESHOLD) and named(ROUTES, r.heading, r.title) != "bone"
    ]
    if found and not by_air:
        headings = _listed(r.heading or r.title.strip() for r in found)
        raise TvfError(f"holds no thresholds by air conduction, only {headings}")
    scales = [
        named(SCALES, r.level, r.heading) or ("SPL" if says(r.title, SCALES["SPL"]) else "HL") for r in by_air
    ]
    if scales and "HL" not in scales:
        raise TvfError(f"the levels are in dB {scales[0]}; an audiogram must be in dB HL")
    return [
        reading
        for reading, scale in zip(by_air, scales)
        if scale == "HL" or says(reading.level, SCALES["SPL"])
    ]


def _of_ear(found: list[Reading], ear: str | None) -> list[Reading]:
    sides = [named(EARS, reading.heading, reading.title) for reading in found]
    held = set(filter(None, sides))
    if ear is None and len(held) > 1:
        raise TvfError(
            "holds both ears; choose with --ear left or --ear right (tvf evaluate scores both with --binaural)"
        )
    if ear and held and ear not in held:
        raise TvfError(f"has no thresholds for the {ear} ear, only for the {held.pop()}")
    return [reading for reading, side in zip(found, sides) if not (ear and held) or side == ear]


def _points(found: list[Reading]) -> list[tuple[float, float]]:
    """(Hz, dB HL), in order."""
    points = sorted((hertz(reading), decibels(reading)) for reading in found)
    if len(dict(points)) < len(points) and len({reading.heading for reading in found}) > 1:
        raise TvfError(
            f"the thresholds could be any of {_listed(r.heading for r in found)}; keep one of them"
        )
    if len(points) < 2 or len(dict(points)) < len(points):
        raise TvfError("an audiogram needs at least two frequencies, each given once")
    for freq, level in points:
        if not (50 <= freq <= 20_000 and -20 <= level <= HIGHEST_DB):
            raise TvfError(f"{level:g} dB at {freq:g} Hz is out of range (50 to 20000 Hz, -20 to 120 dB HL)")
    return points


def _measured(found: list[Reading]) -> list[Reading]:
    """Without the blanks, and without columns of marks such as `Masked: yes` beside columns of levels."""
    found = [reading for reading in found if not re.fullmatch(BLANK, reading.level.lower())]
    levels = {reading.heading for reading in found if re.search(r"\d", reading.level) or unheard(reading)}
    return [reading for reading in found if reading.heading in levels] or found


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
        found = _of_listener(readings(read_text(Path(source))), listener)
        found = _of_ear(_thresholds(_measured(found)), ear)
        points = _points(found)
    if guessed := [f"{decibels(r):g} dB HL at {hertz(r):g} Hz" for r in found if unheard(r)]:
        warnings.warn(f"{source}: no response is taken as {', '.join(guessed)}", stacklevel=2)
    frequencies, levels = np.transpose(points)
    return f"custom{key_of(points)[:6]}", clarity.Audiogram(levels, frequencies)
