"""Reading text, atomic writes and content digests."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tvf.errors import PathError

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
PLAIN = {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": "", "\x1a": ""}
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
    readings = charset_normalizer.from_bytes(raw, cp_isolation=ENCODINGS, threshold=1)
    # They come best first, but the library can rank cp1252 above valid UTF-8.
    text = min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)
    if text is None:
        raise PathError(path, "is not text; save it as UTF-8")
    return "\n".join(str(text).translate(str.maketrans(PLAIN)).splitlines())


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
