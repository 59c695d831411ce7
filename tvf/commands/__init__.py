"""The subcommands of `tvf`. Each reads its arguments, calls the library and prints. Start with `denoising`."""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Annotated

from tqdm import tqdm
from typer import Option, confirm

from tvf.errors import PathError
from tvf.models.weights import SHIPPED

Alpha = Annotated[float, Option(help="How much to denoise, from 0 (not at all) to 1.")]
Model = Annotated[
    str, Option(metavar="NAME|PATH", help=f"The model: {', '.join(SHIPPED)}, or a weights file.")
]
Settings = Annotated[Path | None, Option(help="A settings file to use in place of the project's own.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist, without asking.")]


def say(message: object) -> None:
    """One line on standard error, clear of any progress bar."""
    line = " ".join(str(message).splitlines())
    shown = re.sub(r"[\0-\x1f\x7f-\x9f]", lambda control: ascii(control[0])[1:-1], line)  # from a file's name
    tqdm.write(f"tvf: {shown}", file=sys.stderr)


def may_write(path: Path, overwrite: bool, others: int = 0) -> bool:
    """A recording, a source file or a page is replaced only on request. A terminal asks, once for `others` too."""
    if overwrite or not os.path.lexists(path):
        return True
    question = f"and {others} more exist. Overwrite them?" if others else "exists. Overwrite it?"
    return sys.stdin.isatty() and confirm(f"{str(path)!r} {question}", err=True)


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Raise unless `may_write` allows each path. Call it before any of them is written."""
    for path in paths:
        if not may_write(path, overwrite):
            raise PathError(path, "exists; add --overwrite to replace it")


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so on a terminal, once, if numba compiles in the block. The first run looks as if it had hung."""
    from numba.core import event

    class Announcer(event.Listener):
        due = sys.stderr.isatty()

        def on_start(self, _: object) -> None:
            if self.due:
                say("compiling the filters for this computer, which takes a while the first time only")
            self.due = False

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print each distinct warning of the block in one line, without Python's path and line of source."""
    once = cache(say)
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
        yield
