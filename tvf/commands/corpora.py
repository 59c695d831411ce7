"""`tvf data` and its subcommands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.errors import TvfError, require

data = typer.Typer(help="Download, verify, list or adopt corpora.", rich_markup_mode=None)
Names = Annotated[
    list[str] | None,
    Argument(help="Names of sources (corpora or weights) or of groups; `tvf data list` shows them."),
]


@data.callback(invoke_without_command=True)
def _data(context: typer.Context) -> None:
    require("train")
    if context.invoked_subcommand is None:
        list_sources()


@data.command("list")
def list_sources() -> None:
    """Show every source, its licence, and whether it is on this computer."""
    from tvf.data.download import location, manifest
    from tvf.project import data_folder

    typer.echo(f"{'source':<18}{'group':<11}{'role':<9}{'state':<9}licence")
    for s in manifest().values():
        typer.echo(
            f"{s.name:<18}{','.join(s.groups):<11}{s.role:<9}{'here' if location(s) else 'missing':<9}{s.licence}"
        )
    typer.echo(f"They are kept in {data_folder()}; set TVF_DATA to use another folder.")


@data.command()
def download(
    names: Names = None,
    mirror: Annotated[
        str | None, Option(help="A folder or URL to fetch the archives from, under their usual file names.")
    ] = None,
) -> None:
    """Download and verify sources.

    With no names, fetches all that `tvf reproduce --profile open` needs.
    """
    from tvf.data.download import download_all, select

    usual = [
        "open",
        "field",
        "librispeech-dev",
        "vocalset",
        "impacts",
        "valentini-test",
        "everyday",
        "baselines",
    ]
    for source, folder in download_all(select(names or usual), mirror):
        typer.echo(f"{source.name}: verified in {folder}")


@data.command()
def verify(names: Names = None) -> None:
    """Check sources against their checksums.

    With no names, checks every source that is on this computer.
    """
    from tvf.data.download import location, manifest, select, verify

    sources = select(names) if names else list(filter(location, manifest().values()))
    if not sources:
        raise TvfError("there is nothing to verify; run: tvf data download")
    for source in sources:
        typer.echo(f"{source.name}: verified in {verify(source)}")


@data.command()
def adopt(name: str, folder: Path) -> None:
    """Use your existing copy of a source.

    Checks that FOLDER holds the source NAME, and reads it from there without copying it.
    """
    from tvf.data.download import adopt, select

    source, *others = select([name])
    if others:
        raise TvfError(f"'{name}' is a group; adopt one source at a time, such as {source.name}")
    adopt(source, folder)
    typer.echo(f"{source.name}: adopted from {folder}")


@data.command()
def tests(
    folder: Path,
    source: Annotated[
        str,
        Option(
            help="A test corpus from `tvf data list`, a folder with subfolders named clean* and noisy*, "
            "sample (built-in clips), everyday (everyday noise) or dev (validation mixtures)."
        ),
    ] = "valentini-test",
) -> None:
    """Write a test's noisy files, to run another denoiser on.

    Each test gets a subfolder of FOLDER. The sources everyday and dev give one test each. Any other gives
    four: `standard` (its files unchanged), and `hard_-5`, `hard_0` and `hard_5` (remixed at -5, 0 and 5 dB SNR).
    """
    from tvf.data.testsets import write_items, write_tests

    if source not in ("everyday", "dev"):
        return write_tests(source, folder)
    from tvf.data.everyday import mixtures
    from tvf.study.settings import load_profile

    chosen = load_profile("open")
    speech, noise, count = (getattr(chosen, f"{source}_{part}") for part in ("speech", "noise", "clips"))
    write_items(mixtures(speech, noise, count, chosen.seed), folder / source)
