"""Text files as people save them.

Settings and audiograms come from Notepad and spreadsheets as well as from code. This is the one place that
decodes them. A legacy code page cannot be told from its bytes, so it is refused and not guessed.
"""

import codecs
import json
import re
from itertools import accumulate
from pathlib import Path
from typing import Any

from tvf.errors import PathError, TvfError

# The limits are far above real use. The project's own settings take a few kilobytes, and the metadata of its
# weights nests a few levels deep. A file past a limit is refused before it costs time or memory.
MAX_TEXT_BYTES = 1_000_000
MAX_DEPTH = 32  # of lists and objects in JSON
MAX_DIGITS = 100  # of one number


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain newlines and ordinary spaces."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise PathError(path, f"cannot read it ({error.strerror})") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise PathError(path, f"too large: the limit is {MAX_TEXT_BYTES / 1e6:g} MB")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise PathError(path, f"line {line} is not UTF-8; save the file as UTF-8") from error
    plain = str.maketrans(
        {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": "", "\x1a": ""}
    )
    return "\n".join(text.translate(plain).splitlines())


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
