"""The exports, and the benchmarks."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands import Model, say
from tvf.device.export_c import DEFAULT_PREFIX
from tvf.errors import TvfError, require, suggestion
from tvf.models.weights import DEFAULT_MODEL

commands = typer.Typer()
Folder = Annotated[Path, Argument(help="The folder to write to.")]


@commands.command()
def export_c(
    folder: Folder = Path("tvf-c"),
    model: Model = DEFAULT_MODEL,
    single: Annotated[
        bool,
        Option(
            "--float",
            help="Compute in float only, for a processor without hardware doubles. "
            "This affects only the paper model; plus and live always use float.",
        ),
    ] = False,
    prefix: Annotated[
        str,
        Option(
            metavar="NAME",
            help="The prefix of the C files and identifiers. Change it to link two models into one program.",
        ),
    ] = DEFAULT_PREFIX,
    ladspa: Annotated[
        bool,
        Option(
            "--ladspa",
            help="Also write a LADSPA audio plug-in, and a PipeWire configuration for a denoised microphone. "
            "With --model live the plug-in adds no latency.",
        ),
    ] = False,
) -> None:
    """Write the denoiser as C99, with its weights and an example."""
    from tvf.device.export_c import build_line, export_c

    paths = export_c(model, folder, single, prefix=prefix, ladspa=ladspa, notify=say)
    typer.echo("Wrote " + ", ".join(map(str, paths)))
    if ladspa:
        typer.echo(f"To build the plug-in, run this in {folder}:\n  {build_line(paths[0].stem)}")


@commands.command()
def export_web(folder: Folder = Path("tvf-web"), model: Model = DEFAULT_MODEL) -> None:
    """Write a page that denoises a microphone or a file, live in a browser."""
    from tvf.device.web import export_web

    typer.echo(f"Wrote {export_web(folder, model, notify=say)}; open it in a browser")


# The device's benchmark needs programs but no extra, so it runs in the light install. When it was not asked
# for by name, their absence is only a remark.
BENCHMARKS = ("cascade", "training", "hearing", "inference", "folder", "device", "late")


def _benchmark(name: str, model: str, asked_for: bool) -> Iterable[str]:
    if name == "device":
        from tvf.device.cortex import missing_packages, report

        missing = [] if asked_for else missing_packages()
        return [f"The device was not measured; it needs {', '.join(missing)}"] if missing else report(model)
    if name == "folder":
        from tvf.bench import folder

        return folder(model)
    require("reproduce")
    from tvf.bench import PARTS

    return PARTS[name](model)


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
    model: Model = DEFAULT_MODEL,
) -> None:
    """Measure speed on this machine, or instructions and memory on an emulated Cortex-M4F."""
    for part in set(parts or []) - set(BENCHMARKS):
        raise TvfError(f"unknown benchmark '{part}'; {suggestion(part, BENCHMARKS)}")
    for part in parts or BENCHMARKS[:-1]:
        for line in _benchmark(part, model, asked_for=bool(parts)):
            typer.echo(line)
