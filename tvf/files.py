"""Atomic writes and content digests.

A crash must never leave half a file where a whole one was. So we write beside the target, and rename at the
end, which the operating system does in one step.
"""

import _thread
import hashlib
import json
import os
import re
import secrets
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from tvf.errors import PathError, TvfError

# Making sure that Ctrl-C and SIGTERM always stop the work. Python turns a signal into an exception in
# whatever Python code runs next. If that code is a callback from C, such as the one through which FFmpeg and
# libsndfile read a file, the exception has nowhere to go. It is dropped, and the library takes the failed
# read for the end of the file.

SIGNALS = (signal.SIGINT, signal.SIGTERM)
Item = TypeVar("Item")
_dropped: list[BaseException] = []  # requests to stop that Python could not raise


@contextmanager
def signals_held() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM until the end of a short block.

    So we hold signals back while a library may call us, and deliver them when it returns. Only the main
    thread runs signal handlers, so other threads need nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    handlers = {number: handler for number in SIGNALS if callable(handler := signal.getsignal(number))}
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for each in arrived:
            signal.raise_signal(each)
        if _dropped:
            raise _dropped.pop()


def uninterrupted(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, with signals delivered only between one and the next."""
    while True:
        with signals_held():
            try:
                item = next(items)
            except StopIteration:
                return
        yield item


def _repeat_signal() -> None:
    """Other people's callbacks and destructors can drop a signal too, for example while numba loads its cache.
    Python reports each such exception to a hook. A command keeps the exception, and raises it at the end of
    the next held block or a moment later, whichever comes first.
    """
    if _dropped:
        _thread.interrupt_main(signal.SIGTERM if isinstance(_dropped.pop(), SystemExit) else signal.SIGINT)


def _keep_dropped(unraisable: Any) -> None:
    if isinstance(unraisable.exc_value, KeyboardInterrupt | SystemExit):
        _dropped[:] = [unraisable.exc_value]
        threading.Timer(0.1, _repeat_signal).start()
    else:
        sys.__unraisablehook__(unraisable)


def stop_on_signals() -> None:
    """Make SIGTERM unwind the program as Ctrl-C does, so that no partial file stays, and lose neither."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    sys.unraisablehook = _keep_dropped


# The limits are far above real use. The project's own settings take a few kilobytes, and the metadata of its
# weights nests a few levels deep. A file past a limit is refused before it costs time or memory.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
MAX_TEXT_BYTES = 1_000_000
MAX_DEPTH = 32  # of lists and objects in JSON
MAX_DIGITS = 100  # of one number


def read_text(path: Path) -> str:
    """The text of a file in any of `ENCODINGS`, with plain newlines and ordinary spaces."""
    import charset_normalizer

    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise PathError(path, f"cannot read it ({error.strerror})") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise PathError(path, f"too large: the limit is {MAX_TEXT_BYTES / 1e6:g} MB")
    text = charset_normalizer.from_bytes(raw, cp_isolation=ENCODINGS, threshold=1).best()
    if text is None:
        raise PathError(path, "is not text; save it as UTF-8")
    plain = str.maketrans(
        {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": "", "\x1a": ""}
    )
    return "\n".join(str(text).translate(plain).splitlines())


def check_digits(text: str) -> None:
    """Refuse text that holds an absurdly long number."""
    if re.search(rf"(?<!\d)\d{{{MAX_DIGITS + 1}}}", text):
        raise TvfError(f"a number is too long: the limit is {MAX_DIGITS} digits")


def parse_json(text: str) -> Any:
    """`json.loads`, within the limits on nesting and on numbers."""
    outside_strings = re.sub(r'"(?:[^"\\]|\\.)*+"?', '""', text)
    check_digits(outside_strings)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", outside_strings))
    if any(depth > MAX_DEPTH for depth in accumulate(steps)):
        raise TvfError(f"the nesting is too deep: the limit is {MAX_DEPTH} levels")
    return json.loads(text)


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
