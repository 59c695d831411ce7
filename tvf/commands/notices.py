"""Shows the library's warnings as plain lines.

The library warns through Python's `warnings`, which would print a path and a line of our source. A command
prints the message alone, once, as soon as it is raised.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from tvf.commands.options import say


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print each distinct warning of the block in one line."""
    once = cache(say)
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
        yield
