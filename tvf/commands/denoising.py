"""`tvf denoise` and `tvf explain`."""

import glob
import os
import warnings
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from tqdm import tqdm
from typer import Argument, Option

from tvf.commands import Alpha, Model, announcing_compilation, say
from tvf.errors import PathError, TvfError, require
from tvf.files import atomic, refuse_same
from tvf.models.weights import DEFAULT_MODEL, weights_path

# `tvf fit`. The search takes a minute, so whatever can be refused is refused before it starts.

commands = typer.Typer()
Folder = Path | None


@commands.command()
def fit(
    audiogram: Annotated[
        str,
        Argument(
            metavar="AUDIOGRAM",
            help="The listener's hearing loss: mild, moderate, moderate_severe, or a CSV or JSON file.",
        ),
    ],
    target: Annotated[
        Path,
        Argument(
            metavar="OUT.safetensors", help="Where to write the fitted weights. A plot goes to OUT.fit.png."
        ),
    ],
    model: Annotated[
        str,
        Option(
            metavar="NAME|PATH", help="The model to fit: plus, live, or a weights file with their design."
        ),
    ] = DEFAULT_MODEL,
    ear: Annotated[str | None, Option(help="left or right, if the audiogram file has both ears.")] = None,
    listener: Annotated[
        str | None, Option(help="The listener's name, if the audiogram file has several listeners.")
    ] = None,
    speech: Annotated[
        Folder, Option(metavar="DIR", help="Recordings of clean speech. Default: built-in synthetic speech.")
    ] = None,
    noise: Annotated[
        Folder, Option(metavar="DIR", help="Recordings of noise. Default: built-in synthetic noise.")
    ] = None,
    prefer: Annotated[str, Option(help="What to favour: intelligibility or quality.")] = "intelligibility",
    count: Annotated[
        int | None,
        Option(
            "--clips",
            min=2,
            help="How many noisy clips the search uses. As many others check the result. Default: 12.",
        ),
    ] = None,
) -> None:
    """Find how strongly to denoise each band for one listener.

    The search maximises HASPI and HASQI, which predict intelligibility and quality for a hearing-aid
    wearer. The result is a prediction, not a clinical fitting.
    """
    if target.suffix != ".safetensors":
        raise PathError(target, "the output is a weights file, so its name must end in .safetensors")
    refuse_same(weights_path(model), target)
    require("reproduce")
    from tvf.fitting.clips import fitting_clips
    from tvf.fitting.search import fit_figure, fit_listener, fittable, summary
    from tvf.hearing.audiograms import load_audiogram
    from tvf.plots import save_figure

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        _, levels = load_audiogram(audiogram, ear, listener)
        refitting = fittable(model).architecture.strengths
        clips = fitting_clips(speech, noise, count=count) if count else fitting_clips(speech, noise)
    for warning in caught:
        say(f"warning: {warning.message}")
    if refitting:
        say(f"{model} is already fitted; the new band strengths replace the old ones")
    with atomic(target) as temporary:  # finds out now whether the place can be written to
        result = fit_listener(levels, model, prefer=prefer, clips=clips)
        result.weights.save(temporary)
    typer.echo(summary(result, prefer))
    if not (speech and noise):
        say(
            "this used the synthetic sample; a fit has been shown to help only with real --speech and --noise"
        )
    save_figure(fit_figure(result), picture := target.with_suffix(".fit.png"))
    typer.echo(f"Wrote {target} and {picture}. To use the fit, pass the weights file to --model.")


if TYPE_CHECKING:
    from tvf.media.jobs import Plan
    from tvf.runtime.action import Action
    from tvf.runtime.denoise_file import Outcome


# The names arrive as text, since a `Path` forgets its trailing slash.
Names = Annotated[
    list[str],
    Argument(
        metavar="IN... OUT",
        help="The inputs (recordings, videos or folders), then the output. An output file's suffix sets its "
        "format. End the output with a slash to make it a folder. Use - for standard input or output.",
    ),
]
Link = Annotated[bool, Option("--link", help="Give all channels the same filter, to keep the stereo image.")]
Limit = Annotated[float | None, Option(metavar="DB", help="Never cut by more than this many decibels.")]
BitRate = Annotated[
    str | None,
    Option(metavar="B", help="The bit rate of a lossy output, such as 128k. Default: the input's."),
]
FormatName = Annotated[
    str | None,
    Option(
        "--format",
        metavar="F",
        help="The format of the files in an output folder, such as flac. Default: each input's.",
    ),
]
Salvage = Annotated[
    bool, Option("--salvage", help="Denoise the readable part of a truncated or damaged file.")
]
Residual = Annotated[
    bool,
    Option(
        "--residual",
        help="Write what was removed in place of the result, to listen for lost speech. Every model but studio "
        "also shifts the phase of the speech that it keeps, which leaks some of that speech into it.",
    ),
]
RawName = Annotated[
    str | None,
    Option(
        help="Use raw PCM instead of WAV on pipes, in this sample format: u8, s16le, s24le, s32le, f32le or f64le."
    ),
]
Jobs = Annotated[
    int,
    Option(
        metavar="N",
        min=0,
        help="How many files to denoise at once. Default: every core, if there is enough work.",
    ),
]


def _tell(plan: "Plan", outcomes: Iterable["Outcome"]) -> int:
    """Tell the user how each job went. Returns the number that failed."""
    failed = 0
    for outcome in tqdm(outcomes, total=len(plan.jobs), unit="file", disable=None if plan.many else True):
        if outcome.error:
            say(outcome.error)
            failed += 1
        for note in outcome.warnings:
            say(f"warning: {note}")
    for link in plan.repeated:
        say(f"skipped {link}, which links to a folder above it or to one that is done already")
    if count := len(plan.skipped):
        say(
            f"skipped {count} file{'s' * (count > 1)}, hidden or with no sound: {', '.join(map(str, plan.skipped))}"
        )
    if plan.many:
        typer.echo(f"Denoised {len(plan.jobs) - failed} of {len(plan.jobs)} files.")
    return failed


# The shells of Windows leave wildcards to the program. A name there cannot hold `*` or `?`, but it can hold
# brackets, which must match themselves. A pattern that matches nothing stays as it is, and is reported as a
# missing file.
SHELL_EXPANDS = os.name != "nt"


def _expanded(name: str) -> list[str]:
    if SHELL_EXPANDS or not set(name) & set("*?"):
        return [name]
    return sorted(glob.glob(name.replace("[", "[[]"))) or [name]


def _check_names(names: list[str], raw: str | None, rate: int, channels: int) -> None:
    if len(names) < 2:
        raise typer.BadParameter("give the output too, as in: tvf denoise in.wav out.wav", param_hint="OUT")
    if raw and "-" not in names:
        raise TvfError("--raw applies only to pipes; give - as IN or OUT")
    if (rate, channels) != (48_000, 1) and not (raw and names[0] == "-"):
        raise TvfError(
            "--rate and --channels apply only to --raw input on a pipe; they cannot convert the output"
        )


@commands.command()
def denoise(
    names: Names,
    alpha: Alpha = 1.0,
    model: Model = DEFAULT_MODEL,
    link: Link = False,
    limit: Limit = None,
    bitrate: BitRate = None,
    format_name: FormatName = None,
    salvage: Salvage = False,
    raw: RawName = None,
    rate: Annotated[int, Option(help="The sample rate of --raw input, in Hz.")] = 48_000,
    channels: Annotated[int, Option(help="The number of channels in --raw input.")] = 1,
    jobs: Jobs = 0,
    residual: Residual = False,
) -> None:
    """Clean up recordings, videos, folders of them, or a live pipe."""
    from tvf.media.formats import parse_bit_rate
    from tvf.media.jobs import make_plan, suffix_of
    from tvf.runtime.denoise import check_options
    from tvf.runtime.denoise_file import Choices, Raw, carry_out

    _check_names(names, raw, rate, channels)
    sources, target = [Path(match) for name in names[:-1] for match in _expanded(name)], Path(names[-1])
    suffix = None if format_name is None else suffix_of(format_name)
    choices = Choices(
        link,
        limit,
        None if bitrate is None else parse_bit_rate(bitrate),
        salvage,
        bool(suffix),
        residual=residual,
    )
    layout = Raw(raw, rate, channels) if raw else None
    with announcing_compilation():
        check_options(alpha, model, limit)
        plan = make_plan(sources, target, names[-1].endswith(("/", os.sep)), suffix)
        with closing(carry_out(plan, alpha, model, layout, choices, jobs)) as outcomes:
            failed = _tell(plan, outcomes)
    raise typer.Exit(1 if failed else 0)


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
    model: Model = DEFAULT_MODEL,
    start: Annotated[float, Option(metavar="SECONDS", help="Where the excerpt begins.")] = 0.0,
    duration: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="The excerpt's length. Default: to the end, or a minute of a long file."
        ),
    ] = None,
    limit: Limit = None,
) -> None:
    """Show what the denoiser does to a recording.

    The denoiser is an equaliser whose settings change over time. This writes them as a figure, an
    interactive page or a table.
    """
    from tvf.runtime.denoise import check_options
    from tvf.runtime.explain import Span, explain

    check_options(alpha, model, limit)
    with announcing_compilation():
        for note in explain(source, target, alpha, model, _draw, span=Span(start, duration), limit_db=limit):
            say(note)
