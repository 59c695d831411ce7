"""The exports, and the benchmarks."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands import Model, Overwrite, refuse_existing
from tvf.device import DEFAULT_PREFIX, EXPORTED
from tvf.files import write_text

commands = typer.Typer()
Folder = Annotated[Path, Argument(help="The folder to write to.")]
InC = Annotated[str, Option(metavar="NAME|PATH", help=f"{', '.join(EXPORTED)}, binaural, or a weights file.")]
InPage = Annotated[str, Option(metavar="NAME|PATH", help=f"{', '.join(EXPORTED)}, or a weights file.")]


@commands.command()
def export_c(
    folder: Folder = Path("tvf-c"),
    model: InC = EXPORTED[0],
    rate: Annotated[int, Option(metavar="HZ", help="The sample rate: 8000 to 192000.")] = 48_000,
    single: Annotated[
        bool, Option("--float", help="Keep doubles out of paper's filters. The other models never use them.")
    ] = False,
    prefix: Annotated[
        str, Option(metavar="NAME", help="Starts every name in the C. Change it to link two models together.")
    ] = DEFAULT_PREFIX,
    ladspa: Annotated[
        bool, Option("--ladspa", help="Also write a LADSPA plug-in, and a denoised microphone for PipeWire.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the denoiser as C99, with its weights and an example."""
    from tvf.device.export_c import build_line, c_files, write_together

    files = c_files(model, folder, single, prefix, ladspa, rate)
    refuse_existing(files, overwrite)
    write_together(files)
    typer.echo("Wrote " + ", ".join(map(str, files)))
    if ladspa:
        typer.echo(f"To build the plug-in, run this in {folder}:\n  {build_line(prefix.rstrip('_'))}")


@commands.command()
def export_web(
    folder: Folder = Path("tvf-web"), model: InPage = EXPORTED[0], overwrite: Overwrite = False
) -> None:
    """Write a page that denoises a microphone or a file, live in a browser."""
    from tvf.device.web import live_page

    page = live_page(model)
    path = folder / "index.html"
    refuse_existing([path], overwrite)
    write_text(path, page)
    typer.echo(f"Wrote {path}; open it in a browser")


@commands.command()
def bench(
    parts: Annotated[
        list[str] | None,
        Argument(
            help="What to measure: cascade (the differentiable filters), training, hearing (the hearing-aid "
            "metrics), inference (denoising), folder (many files at once), device (the Cortex-M4F), or late "
            "(the live model's scores when its gains are updated late). Default: all but late."
        ),
    ] = None,
    model: Model = EXPORTED[0],
) -> None:
    """Measure speed on this machine, or instructions and memory on an emulated Cortex-M4F."""
    from tvf.bench import run

    for line in run(parts or [], model):
        typer.echo(line)
