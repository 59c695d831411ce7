"""`tvf denoise`, `tvf explain` and `tvf fit`."""

import glob
import os
import re
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from tqdm import tqdm
from typer import Argument, Option

from tvf.commands import (
    Alpha,
    Model,
    Overwrite,
    announcing_compilation,
    may_write,
    refuse_existing,
    say,
    showing_warnings,
)
from tvf.errors import PathError, TvfError, require, suggestion
from tvf.files import refuse_same
from tvf.models.weights import DEFAULT_MODEL, FILE_MODEL, SHIPPED

if TYPE_CHECKING:
    from tvf.media.jobs import Job, Plan
    from tvf.runtime.action import Action
    from tvf.runtime.denoise_file import Outcome

commands = typer.Typer()
SHELL_EXPANDS = os.name != "nt"  # the shells of Windows leave wildcards to the program
RAW = {"u8": "PCM_U8", "s16le": "PCM_16", "s24le": "PCM_24", "s32le": "PCM_32"}
RAW |= {"f32le": "FLOAT", "f64le": "DOUBLE"}
Limit = Annotated[float | None, Option(metavar="DB", help="Never cut by more than this many decibels.")]
NAMES_HELP = """The inputs (recordings, videos or folders), then the output. An output file's suffix sets its format.
End the output with a slash to make it a folder. Use - for standard input or output."""
MODEL_HELP = f"{', '.join(SHIPPED)}, or a weights file. Default: studio, or plus for standard input."
RESIDUAL_HELP = "Write what was removed in place of the result, to listen for lost speech. Only for studio."
LINK_HELP = "One filter for all channels keeps the stereo image. Unlink tracks that hear different scenes."
BIT_RATE_HELP = "The bit rate of a lossy output, such as 128k. Default: the input's."
FORMAT_HELP = "The format of the files in an output folder, such as flac. Default: each input's."
JOBS_HELP = "How many files to denoise at once. Default: every core, if there is enough work."
DURATION_HELP = "The excerpt's length. Default: to the end, or a minute of a long file (20 s for a page)."
AUDIOGRAM_HELP = "The listener's hearing loss: mild, moderate, moderate_severe, or a CSV or JSON file."
FITTED_HELP = "Where to write the winner's weights. A plot goes to OUT.fit.png."
FITTABLE_HELP = "The model to fit: plus, live, or a weights file with their design."
CLIPS_HELP = "How many noisy clips the search uses. As many others check the result."


def parse_bit_rate(text: str) -> int:
    """Bits a second, from 128k, 128 or 128000."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(k(?:b|bps|b/s|bit/s)?)?", text.strip().lower())
    value = float(found[1]) if found else 0
    if found and (found[2] or value < 4000):
        value *= 1000
    if not 4000 <= value <= 4e6:
        raise TvfError(f"--bitrate must be from 4k to 4000k, such as 128k; got '{text}'")
    return round(value)


def _expanded(name: str) -> list[str]:
    """The names that a pattern matches, or itself. Brackets match themselves, since a name can hold them."""
    if SHELL_EXPANDS or not set(name) & set("*?"):
        return [name]
    return sorted(glob.glob(name.replace("[", "[[]"))) or [name]


def _leave_existing(plan: "Plan", overwrite: bool) -> list["Job"]:
    """Take out of the plan, and return, the jobs whose output exists and may not be replaced."""
    existing = [job for job in plan.jobs if str(job.target) != "-" and os.path.lexists(job.target)]
    if not existing or may_write(existing[0].target, overwrite, others=len(existing) - 1):
        return []
    if not plan.many:  # perhaps from `tvf denoise *.wav`
        advice = "add --overwrite to replace it, or if it is an input too, name an output folder after it"
        raise PathError(existing[0].target, f"exists; {advice}")
    left = set(existing)
    plan.jobs = [job for job in plan.jobs if job not in left]
    return existing


def _tell(plan: "Plan", outcomes: Iterable["Outcome"], left: list["Job"]) -> int:
    """Tell the user how each job went. Returns the number that were not done."""
    failed = 0
    for outcome in tqdm(outcomes, total=len(plan.jobs), unit="file", disable=None if plan.many else True):
        if outcome.error:
            say(outcome.error)
            failed += 1
        for note in outcome.warnings:
            say(f"warning: {note}")
    for link in plan.repeated:
        say(f"skipped {link}, which links to a folder above it or to one that is done already")
    if plan.skipped:
        names = ", ".join(map(str, plan.skipped))
        say(f"skipped {_files(len(plan.skipped))}, hidden or with no sound: {names}")
    if left:
        say(f"left {_files(len(left))} that existed, such as {left[0].target}; --overwrite replaces them")
    if plan.many:
        typer.echo(f"Denoised {len(plan.jobs) - failed} of {_files(len(plan.jobs) + len(left))}.")
    return failed + len(left)


def _files(count: int) -> str:
    return "1 file" if count == 1 else f"{count} files"


@commands.command()
def denoise(
    names: Annotated[list[str], Argument(metavar="IN... OUT", help=NAMES_HELP)],  # a `Path` forgets its slash
    alpha: Alpha = 1.0,
    model: Annotated[str | None, Option(metavar="NAME|PATH", help=MODEL_HELP)] = None,
    link: Annotated[bool, Option("--link/--no-link", help=LINK_HELP)] = True,
    limit: Limit = None,
    bitrate: Annotated[str | None, Option(metavar="B", help=BIT_RATE_HELP)] = None,
    format_name: Annotated[str | None, Option("--format", metavar="F", help=FORMAT_HELP)] = None,
    salvage: Annotated[
        bool, Option("--salvage", help="Denoise the readable part of a damaged file.")
    ] = False,
    raw: Annotated[str | None, Option(help=f"Use raw PCM, not WAV, on pipes: {', '.join(RAW)}.")] = None,
    rate: Annotated[int, Option(help="The sample rate of --raw input, in Hz.")] = 48_000,
    channels: Annotated[int, Option(help="The number of channels in --raw input.")] = 1,
    jobs: Annotated[int, Option(metavar="N", min=0, help=JOBS_HELP)] = 0,
    residual: Annotated[bool, Option("--residual", help=RESIDUAL_HELP)] = False,
    overwrite: Overwrite = False,
) -> None:
    """Clean up recordings, videos, folders of them, or a live pipe."""
    from tvf.media.jobs import make_plan
    from tvf.runtime.denoise import check_options
    from tvf.runtime.denoise_file import Choices, carry_out

    if len(names) < 2:
        raise typer.BadParameter("give the output too, as in: tvf denoise in.wav out.wav", param_hint="OUT")
    if raw and "-" not in names:
        raise TvfError("--raw applies only to pipes; give - as IN or OUT")
    if raw and raw not in RAW:
        raise TvfError(f"unknown raw format '{raw}'; {suggestion(raw, RAW)}")
    if (rate, channels) != (48_000, 1) and not (raw and names[0] == "-"):
        raise TvfError(
            "--rate and --channels apply only to --raw input on a pipe; they cannot convert the output"
        )
    if model is None:  # standard input may be live, so it cannot wait for what comes later
        model = DEFAULT_MODEL if names[0] == "-" and not residual else FILE_MODEL
    sources = [Path(match) for name in names[:-1] for match in _expanded(name)]
    bit_rate = None if bitrate is None else parse_bit_rate(bitrate)
    layout = (rate, channels, RAW[raw]) if raw else None
    choices = Choices(alpha, model, link, limit, residual, bit_rate, salvage, bool(format_name), layout)
    with announcing_compilation():
        check_options(alpha, model, limit, residual)
        plan = make_plan(sources, Path(names[-1]), names[-1].endswith(("/", os.sep)), format_name)
        left = _leave_existing(plan, overwrite)
        with closing(carry_out(plan, choices, jobs)) as outcomes:
            raise typer.Exit(1 if _tell(plan, outcomes, left) else 0)


def _draw(action: "Action", title: str, path: Path) -> None:
    """Only a figure needs matplotlib, so only a figure imports it."""
    require("plot")
    from tvf.plots import draw_action

    draw_action(action, title, path)


@commands.command()
def explain(
    source: Annotated[Path, Argument(metavar="IN", help="A recording.", readable=False)],
    target: Annotated[
        Path, Argument(metavar="OUT", help="A figure (.png, .pdf or .svg), a page (.html) or a table (.csv).")
    ],
    alpha: Alpha = 1.0,
    model: Model = FILE_MODEL,
    start: Annotated[float, Option(metavar="SECONDS", help="Where the excerpt begins.")] = 0.0,
    duration: Annotated[float | None, Option(metavar="SECONDS", help=DURATION_HELP)] = None,
    limit: Limit = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what the denoiser does to a recording.

    The denoiser is an equaliser whose settings change over time. This writes them as a figure, an
    interactive page or a table.
    """
    from tvf.runtime.denoise import check_options
    from tvf.runtime.explain import explain

    check_options(alpha, model, limit)
    refuse_same(source, target)
    if target.suffix.lower() == ".html":
        refuse_existing([target], overwrite)
    with announcing_compilation():
        notes = explain(
            source, target, alpha, model, _draw, start_s=start, duration_s=duration, limit_db=limit
        )
        for note in notes:
            say(note)


@commands.command()
def fit(
    audiogram: Annotated[str, Argument(metavar="AUDIOGRAM", help=AUDIOGRAM_HELP)],
    target: Annotated[Path, Argument(metavar="OUT.safetensors", help=FITTED_HELP)],
    model: Annotated[str, Option(metavar="NAME|PATH", help=FITTABLE_HELP)] = DEFAULT_MODEL,
    ear: Annotated[str | None, Option(help="left or right, if the audiogram file has both ears.")] = None,
    listener: Annotated[
        str | None, Option(help="A name, if the audiogram file has several listeners.")
    ] = None,
    speech: Annotated[Path | None, Option(metavar="DIR", help="Clean speech. Default: synthetic.")] = None,
    noise: Annotated[Path | None, Option(metavar="DIR", help="Noise. Default: synthetic.")] = None,
    prefer: Annotated[str, Option(help="What to favour: intelligibility or quality.")] = "intelligibility",
    count: Annotated[int, Option("--clips", min=2, help=CLIPS_HELP)] = 12,
) -> None:
    """Find how strongly to denoise each band for one listener.

    The search maximises HASPI and HASQI, which predict intelligibility and quality for a hearing-aid
    wearer. The result is a prediction, not a clinical fitting.
    """
    require("reproduce")
    from tvf.fitting.clips import fitting_clips
    from tvf.fitting.search import write_fit
    from tvf.hearing.audiograms import load_audiogram

    with showing_warnings():
        _, levels = load_audiogram(audiogram, ear, listener)
        typer.echo(write_fit(levels, model, target, prefer, fitting_clips(speech, noise, count)))
