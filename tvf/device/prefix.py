"""Renames an export, so that one program can hold several models.

C has one namespace. Every name that an export makes public starts with `tvf_` or `TVF_`, its include guard
too, so replacing that start is enough to keep two exports apart.
"""

import re

from tvf.errors import TvfError

DEFAULT_PREFIX = "tvf"


def renamed(text: str, prefix: str) -> str:
    """The text with `prefix` in place of `tvf` in the names of functions, types, macros and files."""
    return re.sub(r"\bTVF(?=_)", prefix.upper(), re.sub(r"\btvf(?=_|\.[ch]\b)", prefix, text))


def checked_prefix(prefix: str, code: str) -> str:
    """The prefix without a final underscore, if it gives valid and distinct names in this C code.

    A few prefixes would turn a public name into one that the code already uses: `run` makes `run_sample`,
    which is one of its own functions, and `math` makes `math.h`. We refuse those here, where we can say why.
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise TvfError(
            f"the prefix must be a letter and then up to 39 letters, digits or underscores, got {prefix!r}"
        )
    prefix, names = prefix.rstrip("_"), set(re.findall(r"\b[A-Za-z]\w*(?:\.[ch]\b)?", code))
    ours = {name for name in names if renamed(name, "other") != name}
    if clashes := sorted({renamed(name, prefix) for name in ours} & (names - ours)):
        raise TvfError(f"the prefix '{prefix}' would make {clashes[0]}, which is in use; choose another")
    return prefix
