"""Which system made each stimulus, and what our metrics say of it.

Listeners and their browsers see only codes. The key turns the codes back into systems, and it is all that the
analysis needs besides the ratings.
"""

from dataclasses import dataclass
from pathlib import Path

import msgspec

from tvf.errors import PathError
from tvf.files import write_text
from tvf.text import read_text

FORMAT = 1
REFERENCE, ANCHOR = "reference", "anchor"  # webMUSHRA gives the hidden reference the first of these names


@dataclass(frozen=True)
class Stimulus:
    """One version of a clip."""

    system: str
    file: str  # relative to webMUSHRA's folder
    delay_ms: float  # that was removed
    scores: dict[str, float]  # by metric, before loudness was matched; none for the reference and the anchor


@dataclass(frozen=True)
class Trial:
    """One page of the test: every version of one clip, by the code that the results call it."""

    clip: str
    stimuli: dict[str, Stimulus]


@dataclass(frozen=True)
class Key:
    """One prepared test."""

    test_id: str
    seed: int
    systems: list[str]  # the reference and the anchor among them
    training: Trial
    trials: dict[str, Trial]  # by the name that the results call it
    amplified: bool  # by NAL-R
    attenuation_db: float  # of every stimulus, to keep the peak limit
    format: int = FORMAT


def write_key(key: Key, path: Path) -> None:
    """Write a key as JSON."""
    write_text(path, msgspec.json.format(msgspec.json.encode(key), indent=1).decode() + "\n")


def read_key(path: Path) -> Key:
    """The key in a file, or in a folder that `tvf listen prepare` wrote."""
    path = path / "key.json" if path.is_dir() else path
    try:
        stored = msgspec.json.decode(read_text(path), type=dict)
        if isinstance(version := stored.get("format"), int) and version > FORMAT:
            raise PathError(path, f"format {version} is newer than this tvf reads ({FORMAT}); upgrade tvf")
        return msgspec.convert(stored, Key)
    except msgspec.DecodeError as error:
        raise PathError(path, f"damaged, or not the key of a listening test ({error})") from error
