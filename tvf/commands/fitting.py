"""`tvf fit`.

The search takes a minute, so whatever can be refused is refused before it starts.
"""

import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands.options import say
from tvf.errors import PathError, require
from tvf.files import atomic, refuse_same
from tvf.models.weights import DEFAULT_MODEL, weights_path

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
    from tvf.fitting.figures import fit_figure
    from tvf.fitting.search import fit_listener, fittable
    from tvf.fitting.summary import summary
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
