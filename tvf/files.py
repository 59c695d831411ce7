"""Atomic writes and content digests.

A crash must never leave half a file where a whole one was. So we write beside the target, and rename at the
end, which the operating system does in one step.
"""

import hashlib
import json
import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from tvf.errors import PathError
from tvf.stopping import signals_held


def _lock(stream: BinaryIO, wait: bool = False) -> None:
    """Raises `OSError` if another run has the lock. Windows needs none, since it never deletes an open file.

    A run that is killed cannot remove its partial file, so the next run that writes in that folder does. To
    show that it is still going, a run holds a lock on an empty file beside the partial one. The operating
    system releases the lock however the run ends.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _remove_if_abandoned(partial: Path) -> None:
    lock = partial.with_suffix(".lock")
    if lock.exists():
        with lock.open("r+b") as stream:
            _lock(stream)
            if sys.platform == "win32":
                stream.close()
            lock.unlink()
        partial.unlink()
    elif time.time() - partial.stat().st_mtime > 86_400:  # earlier releases took no lock
        partial.unlink()


SWEEP_EVERY_S = 5  # listing a large folder for each file written in it would be slow


@lru_cache(maxsize=256)
def _sweep(folder: Path, period: float) -> None:
    """Remove the partial files of runs that have ended. The cache makes this happen once in each `period`."""
    with suppress(OSError):
        for name in filter(re.compile(r"\.[0-9a-f]{12}\.(partial|lock)").fullmatch, os.listdir(folder)):
            with suppress(OSError):
                _remove_if_abandoned((folder / name).with_suffix(".partial"))


def _claim(folder: Path, stack: ExitStack) -> Path:
    """A new partial file. It is locked until `stack` closes, and is then removed."""

    def remove(path: Path) -> None:
        with suppress(OSError):
            path.unlink()

    while True:
        lock = folder / f".{secrets.token_hex(6)}.lock"
        stack.callback(remove, lock)
        stream = stack.enter_context(lock.open("xb"))
        with suppress(OSError):  # if the disk has no locks, no sweep can take one either
            _lock(stream, wait=True)
        if lock.exists():  # unless another run's sweep came before the lock
            break
    stack.callback(remove, partial := lock.with_suffix(".partial"))
    partial.touch()
    return partial


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield a new, empty, hidden file beside `path`, which is gone after the block."""
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _sweep(path.parent.absolute(), time.monotonic() // SWEEP_EVERY_S)
            with signals_held():
                temporary = _claim(path.parent, stack)
        except OSError as error:
            raise PathError(path, f"cannot write here ({error.strerror})") from error
        yield temporary


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block finishes."""
    if path.is_dir():
        raise PathError(path, "is a folder, not a file")
    if path.exists() and not path.is_file():
        raise PathError(path, "is not a regular file, so it will not be replaced")
    with scratch(path) as temporary:
        yield temporary
        temporary.replace(path)


def refuse_same(source: Path, target: Path) -> None:
    """Raise if writing `target` would destroy `source`, under whatever name or link."""
    if source.exists() and target.exists() and source.samefile(target):
        raise PathError(target, "is the input, which is never overwritten; choose another output")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def file_digest(path: Path) -> str:
    """SHA-256 of a file's bytes.

    Caches are keyed by contents, never by names or dates, so a stale result cannot be mistaken for a fresh
    one.
    """
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def key_of(*parts: object) -> str:
    """A short cache key that changes whenever any of the JSON-compatible `parts` does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]
