"""The `tvf` command. Each subcommand imports what it needs, so that denoising starts quickly.

The commands are in the folder `commands`. Each only reads its arguments, calls the library and prints, and
`tvf COMMAND --help` shows its docstring.
"""

import io
import sys
from typing import Annotated

import typer

import tvf
from tvf.commands import comparing, denoising, devices, fitting, scoring, study, teaching
from tvf.commands.corpora import Names, adopt, data, download, list_sources, tests, verify  # noqa: F401
from tvf.commands.denoising import denoise, explain  # noqa: F401
from tvf.commands.devices import bench, export_c  # noqa: F401
from tvf.commands.listening import listen
from tvf.commands.options import Alpha, Model, Settings, say  # noqa: F401
from tvf.commands.scoring import evaluate  # noqa: F401
from tvf.commands.study import reproduce, train  # noqa: F401
from tvf.errors import TvfError
from tvf.stopping import stop_on_signals

app = typer.Typer(
    help="A tiny, readable speech denoiser.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (denoising, fitting, devices, scoring, comparing, study, teaching):
    app.add_typer(group.commands)
app.add_typer(data, name="data")
app.add_typer(listen, name="listen")


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tvf {tvf.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Holds the options that come before any command."""


def main() -> None:
    """Run the command. Bad input ends in one line and a non-zero exit."""
    stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the console cannot show is escaped
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="tvf", standalone_mode=False))
    except KeyboardInterrupt:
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
