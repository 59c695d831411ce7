"""Where the student edition keeps each check, out of sight.

A check often holds a whole solution, so its text goes to one compressed file beside the chapters. That spares an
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
    """Run the sealed check of one exercise on a copy of the caller's variables, so that it replaces none."""
    __tracebackhide__ = True
    checks = _unsealed(Path()).get(chapter)
    if not checks:
        raise NotYet(f"The checks came in the file {SEALED}. Keep it in one folder with this notebook.")
    names = sys._getframe(1).f_globals | {"__tracebackhide__": True}
    try:
        exec(compile(checks[number - 1], "<the check>", "exec"), names)
    except NameError as error:
        if hasattr(error, "__notes__"):  # it comes from the student's own function
            raise
        raise NotYet(f"The {error}. Run the cells above this one first.") from None
