"""A mark by which `tvf denoise` knows its own output, and keeping any other recording that is in its way.

In a folder of two files, `tvf denoise *.wav` names the second as the output. That must not destroy it. But
running a command twice should not leave a copy of the first result either, so we need to tell the two apart.

Each output carries a digest of itself, in a place that players skip. A copy is still ours. A file that has
been edited, tagged or converted since is not.
"""

import hashlib
import re
from contextlib import suppress
from itertools import count
from pathlib import Path

from tvf.errors import TvfError
from tvf.media import ogg
from tvf.media.framing import Excerpt, pieces
from tvf.media.reading import open_bytes

BLANK = b"tvf:" + b"0" * 16  # what a writer puts near the start or the end, for `seal` to fill in
NEAR = 65_536
UNSEALED = 128  # earlier releases left this many bytes at the start out of the digest


def _place(file: Excerpt, pattern: bytes) -> int | None:
    for start in (max(file.size - NEAR, 0), 0):
        if found := re.search(pattern, file.at(start, NEAR)):
            return start + found.start()
    return None


def _seal_for(file: Excerpt, place: int, start: int = 0) -> bytes:
    """A digest of the file from `start` on, but for the seal and for the Ogg checksum that covers it."""
    digest, first = hashlib.sha256(), ogg.page_at(file, 0)
    before, after = (first.end + 22, first.end + 26) if first else (0, 0)
    for begin, end in ((0, before), (after, place), (place + len(BLANK), file.size)):
        for piece in pieces(file, max(begin, start), end):
            digest.update(piece)
    return BLANK[:4] + digest.hexdigest()[:16].encode()


def seal(path: Path) -> None:
    """Fill in the blank of a finished file."""
    with path.open("r+b") as stream:
        place = _place(file := Excerpt(stream), BLANK)
        if place is None:
            return
        mark = _seal_for(file, place)
        stream.seek(place)
        stream.write(mark)
        if (first := ogg.page_at(file, 0)) and (comments := ogg.page_at(file, first.end)):
            stream.seek(comments.start)
            stream.write(comments.packed())


def is_ours(path: Path) -> bool:
    """Whether the file is exactly as tvf wrote it."""
    with suppress(TvfError), open_bytes(path) as file:
        place = _place(file, rb"tvf:[0-9a-f]{16}")
        return place is not None and any(
            file.at(place, len(BLANK)) == _seal_for(file, place, start) for start in (0, UNSEALED)
        )
    return False


def _is_text(path: Path) -> bool:
    """Anything but text counts as a recording, because one that we cannot read may still be someone's only copy."""
    with suppress(OSError), path.open("rb") as stream:
        return not re.search(rb"[\0-\x08\x0e-\x1a]", stream.read(NEAR))
    return False


def set_aside(path: Path) -> Path | None:
    """Rename a recording that tvf did not write, and give its new name. Leaves anything else."""
    if path.is_symlink() or not path.is_file() or _is_text(path) or is_ours(path):
        return None
    stem = path.stem.encode(errors="surrogateescape")[:220].decode(errors="ignore")  # names have a limit
    names = (path.with_name(f"{stem}.original{f'-{n}' * (n > 1)}{path.suffix}") for n in count(1))
    return path.rename(next(name for name in names if not name.exists() and not name.is_symlink()))
