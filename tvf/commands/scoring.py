"""`tvf evaluate`."""

import warnings
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands.notices import showing_warnings
from tvf.commands.options import say
from tvf.errors import TvfError, require
from tvf.evaluation.metric_list import DEFAULT_RECOGNISER, METRICS
from tvf.files import refuse_same

commands = typer.Typer()

Audiograms = Annotated[
    list[str] | None,
    Option(
        help="The hearing loss for --metric hearing: mild, moderate (the default), moderate_severe, "
        "or a CSV or JSON file. May be repeated."
    ),
]
Ear = Annotated[str | None, Option(metavar="left|right", help="Which ear, if the audiogram file has both.")]
Listener = Annotated[
    str | None,
    Option(metavar="NAME", help="The listener's name, if the audiogram file has several listeners."),
]
Metrics = Annotated[
    list[str] | None,
    Option(
        help=f"One of {', '.join(dict.fromkeys(m.option for m in METRICS))}. May be repeated. "
        "Default: all but wer_vs_clean."
    ),
]
Recognisers = Annotated[
    list[str] | None,
    Option(
        metavar="NAME|FOLDER",
        help="The speech recogniser for --metric wer_vs_clean: a model on the Hugging Face hub, or a folder that "
        f"holds one. May be repeated. Default: {DEFAULT_RECOGNISER}.",
    ),
]
ALONE = [metric.option for metric in METRICS if not metric.needs_clean]


@commands.command()
def evaluate(
    clean: Annotated[Path, Argument(metavar="[CLEAN]", help="The clean speech: a file or a folder.")],
    processed: Annotated[Path | None, Argument(metavar="PROCESSED", help="The denoiser's output.")] = None,
    audiogram: Audiograms = None,
    protocol: Annotated[
        list[str] | None,
        Option(
            help="How --metric hearing presents the sound: default (at the files' own level, unamplified) or "
            "calibrated (at 65 dB SPL, amplified for the audiogram). Both unless you choose."
        ),
    ] = None,
    metric: Metrics = None,
    out: Annotated[Path | None, Option(help="Write every file's scores to this CSV file.")] = None,
    jobs: Annotated[int, Option(help="How many processes to use; 0 uses every core.", min=0)] = 0,
    ear: Ear = None,
    listener: Listener = None,
    align: Annotated[bool, Option(help="Find each output's delay and remove it.")] = True,
    binaural: Annotated[
        bool,
        Option(
            "--binaural",
            help="Score the two channels of stereo files as the left and right ears, and also report the better ear.",
        ),
    ] = False,
    recogniser: Recognisers = None,
) -> None:
    """Score any denoiser's output against the clean speech.

    Higher is better for every metric but the last. hearing gives HASPI and HASQI, which predict intelligibility and
    quality for a listener with hearing loss. pesq predicts quality and estoi predicts intelligibility for
    normal hearing. si_sdr is the scale-invariant signal-to-distortion ratio in dB. mos predicts listeners'
    mean opinion scores, and is the only metric computed if you leave out CLEAN. wer_vs_clean is the percentage
    of words that a speech recogniser hears differently than it does in the clean speech.

    Exits with 1 if a file could not be scored.
    """
    require("reproduce")
    from tvf.evaluation.binaural import binaural_measures
    from tvf.evaluation.folders import score_folders, summary
    from tvf.evaluation.measures import chosen_measures
    from tvf.evaluation.score_files import write_scores

    if processed is None and (set(metric or []) - set(ALONE) or audiogram or protocol):
        raise TvfError(
            f"give both CLEAN and PROCESSED; only --metric {' or '.join(ALONE)} needs no clean speech"
        )
    if (ear or listener) and not audiogram:
        raise TvfError("--ear and --listener choose from an audiogram file; name it with --audiogram")
    if ear and binaural:
        raise TvfError("--binaural scores both ears, so leave out --ear")
    if recogniser and "wer_vs_clean" not in (metric or []):
        raise TvfError("--recogniser applies only to --metric wer_vs_clean")
    if out:
        for source in (clean, processed or clean, *map(Path, audiogram or [])):
            refuse_same(source, out)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        wanted = metric or ([] if processed else ALONE), audiogram or [], protocol or []
        choose = binaural_measures if binaural else partial(chosen_measures, ear=ear)
        measures = choose(*wanted, listener=listener, recognisers=recogniser or ())
    for warning in caught:
        say(warning.message)
    with showing_warnings():
        rows = score_folders(clean if processed else None, processed or clean, measures, jobs or -1, align)
    typer.echo(summary(rows, measures))
    if out:
        write_scores(out, rows)
    raise typer.Exit(1 if any(row.problems for row in rows.values()) else 0)
