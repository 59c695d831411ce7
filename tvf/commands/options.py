"""What several commands have in common."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from tqdm import tqdm
from typer import Option

from tvf.models.weights import SHIPPED

Alpha = Annotated[float, Option(help="How much to denoise, from 0 (not at all) to 1.")]
Model = Annotated[
    str, Option(metavar="NAME|PATH", help=f"The model: {', '.join(SHIPPED)}, or a weights file.")
]
Settings = Annotated[
    Path | None, Option(help="A settings file to use in place of the project's settings.ini.")
]


def say(message: object) -> None:
    """One line on standard error, clear of any progress bar."""
    line = " ".join(str(message).splitlines())
    shown = re.sub(r"[\0-\x1f\x7f-\x9f]", lambda control: ascii(control[0])[1:-1], line)  # from a file's name
    tqdm.write(f"tvf: {shown}", file=sys.stderr)


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so on a terminal, once, if anything in the block has to be compiled.

    The first run compiles the kernels, and looks as if it had hung. numba announces each compilation, and
    announces none when it loads from its cache.
    """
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
