"""`tvf course`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from tvf.errors import TvfError

commands = typer.Typer()


@commands.command()
def course(folder: Annotated[Path, typer.Argument(help="Where to put the notebooks.")]) -> None:
    """Write the course's notebooks, with exercises to solve.

    Run it again to update them. A notebook that you have changed is kept, and the new version goes beside it.
    """
    if not find_spec("nbformat"):
        raise TvfError("the course needs Jupyter and PyTorch; docs/teaching.md says how to install them")
    from tvf.course.student import build_edition

    typer.echo(build_edition(folder))
