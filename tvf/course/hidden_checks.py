"""Where the student edition keeps each check, out of sight.

A check holds the expected values, the usual mistakes and often a whole solution. So the student edition moves
its text to one compressed file beside the chapters, and leaves a call of `check_exercise`. That spares an
honest student the spoiler. It is no lock, and marks should not rest on it.

A student may keep a notebook from an older edition. So the name under which a chapter's checks are stored
ends in a digest of those checks, and a new edition adds to the file and removes nothing.
"""

import json
import sys
import zlib
from contextlib import suppress
from pathlib import Path

from tvf.course.exercises import NotYet
from tvf.files import atomic

SEALED = "checks.sealed"


def _unsealed(folder: Path) -> dict[str, list[str]]:
    with suppress(FileNotFoundError, zlib.error):
        return json.loads(zlib.decompress((folder / SEALED).read_bytes()))
    return {}


def seal(checks: dict[str, list[str]], folder: Path) -> None:
    """Store the source of each chapter's checks, in order, beside the chapters and any checks already there."""
    with atomic(folder / SEALED) as temporary:
        temporary.write_bytes(zlib.compress(json.dumps(_unsealed(folder) | checks).encode()))


def check_exercise(chapter: str, number: int) -> None:
    """Run the sealed check of one exercise on the caller's variables.

    A check sees the notebook's names through a copy, so that its own names stay hidden and replace none of
    the student's.
    """
    if not (checks := _unsealed(Path()).get(chapter)):
        raise NotYet(
            f"The checks are in the file {SEALED} that came with this notebook. Keep the two in one folder."
        )
    source = checks[number - 1]
    try:
        exec(compile(source, "<the check>", "exec"), dict(sys._getframe(1).f_globals))
    except NameError as error:
        if hasattr(error, "__notes__"):  # it comes from the student's own function
            raise
        raise NotYet(f"The {error}. Run the cells above this one first.") from None
