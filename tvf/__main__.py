"""The `tvf` command. Each subcommand imports what it needs, so that denoising starts quickly."""

import io
import signal
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

import tvf
from tvf.commands import Overwrite, denoising, devices, refuse_existing, say, scoring, study
from tvf.errors import TvfError, require

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for group in (denoising, devices, scoring, study):
    app.add_typer(group.commands)
app.add_typer(study.data, name="data")
app.add_typer(scoring.listen, name="listen")


@app.command()
def course(folder: Annotated[Path, typer.Argument(help="Where to put the notebooks.")]) -> None:
    """Write the course's notebooks, with exercises to solve.

    Run it again to update them. A notebook that you have changed is kept, and the new version goes beside it.
    """
    if not find_spec("nbformat"):
        raise TvfError("the course needs Jupyter and PyTorch; docs/teaching.md says how to install them")
    from tvf.course.student import build_edition

    typer.echo(build_edition(folder))


@app.command()
def mark(
    submissions: Annotated[Path, typer.Argument(help="It holds a folder or a zip file for each student.")],
    out: Annotated[Path, typer.Argument(help="The CSV file to write.")],
    seed: Annotated[int, typer.Option(min=1, help="Chooses the clips. Keep it from the students.")],
    time_limit: Annotated[int, typer.Option(min=1, max=86_400, help="Seconds for each submission.")] = 60,
    overwrite: Overwrite = False,
) -> None:
    """Mark a class's assignments. This runs their code with your rights."""
    require("train")
    refuse_existing([out], overwrite)
    from tvf.course.gradebook import mark_class

    typer.echo(mark_class(submissions, out, seed, time_limit))


@app.callback(invoke_without_command=True)
def _common(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    """A tiny, readable speech denoiser."""
    if version:
        typer.echo(f"tvf {tvf.__version__}")
        raise typer.Exit


def main() -> None:
    """Run the command. Bad input ends in one line and a non-zero exit."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that no partial file stays
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the console cannot show is escaped
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="tvf", standalone_mode=False))
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)
    except TvfError as error:
        say(error)
    except OSError as error:
        say(f"{error.filename}: {error.strerror}" if error.filename else error)
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer's usage errors, whose class differs between versions
            raise
        say(error.format_message())
        sys.exit(2)
    sys.exit(1)


if __name__ == "__main__":
    main()
