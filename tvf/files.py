"""Reading text, atomic writes and content digests."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

from tvf.errors import PathError, TvfError

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
MAX_TEXT_BYTES = 1_000_000  # the project's own settings take a few kilobytes
UNFINISHED: set[Path] = set()  # what `atomic` is writing, for a signal handler that exits without unwinding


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


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a new, hidden file beside `path`, which replaces it only if the block finishes."""
    if path.exists() and not path.is_file():
        raise PathError(path, "is a folder, not a file" if path.is_dir() else "is not a regular file")
    temporary = path.parent / f".{os.urandom(6).hex()}.partial"  # one from `tempfile` would stay private
    UNFINISHED.add(temporary)
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise PathError(path, f"cannot write here ({error.strerror})") from error
        yield temporary
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
        UNFINISHED.discard(temporary)


def refuse_same(source: Path, target: Path) -> None:
    """Raise if writing `target` would destroy `source`, under whatever name or link."""
    if source.exists() and target.exists() and source.samefile(target):
        raise PathError(target, "is the input, which is never overwritten; choose another output")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def file_digest(path: Path) -> str:
    """SHA-256 of a file's bytes. Caches are keyed by contents, never by names or dates."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def key_of(*parts: object) -> str:
    """A short cache key that changes whenever any of the JSON-compatible `parts` does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


MAX_DEPTH = 32  # of lists and objects in JSON
MAX_DIGITS = 100  # of one number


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


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield a new, empty, hidden file beside `path`, which is gone after the block."""
    with suppress(EOFError), atomic(path.with_name(os.urandom(6).hex())) as temporary:
        yield temporary
        raise EOFError
