"""What the headings and the cells of an audiogram mean.

A clinic records more than thresholds: the masking noise in the other ear, bone conduction, the level of
discomfort. All are in decibels, so only the heading tells them apart.
"""

import re
from typing import NamedTuple

from tvf.errors import TvfError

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
