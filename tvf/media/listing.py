"""Listing everything below a folder, through symbolic links too.

People build a corpus by linking to folders elsewhere, so we follow links. A link may also lead to a folder
that is listed already, or back up the tree. Each folder is therefore entered once, and under its own name if
it has one in the tree.
"""

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path


def real(path: Path) -> Path:
    """The path with its links followed. Unlike `Path.resolve`, it does not fail on a loop."""
    return Path(os.path.realpath(path))


def entries_below(folder: Path, but: Path | None = None) -> Iterator[Path]:
    """The files below a folder, and the folders that we do not enter: hidden, unreadable or repeated ones."""
    seen, waiting, left_out = set(real(folder).parents), deque([folder]), but and real(but)
    while waiting:
        if (place := real(current := waiting.popleft())) == left_out:
            continue
        try:
            paths = None if place in seen else sorted(current.iterdir())
        except OSError:
            paths = None
        seen.add(place)
        yield from [current] * (paths is None)
        for path in paths or []:
            if path.name.startswith(".") or not os.path.isdir(path):
                yield path
            elif not path.is_symlink():
                waiting.appendleft(path)
            elif real(path) in place.parents:
                yield path
            else:
                waiting.append(path)  # links come last


def files_below(folder: Path) -> list[Path]:
    """The files in and below a folder, sorted, without the hidden ones. Links to folders are followed."""
    shown = (path for path in entries_below(folder) if path != folder and not path.name.startswith("."))
    return sorted(path for path in shown if not os.path.isdir(path))
