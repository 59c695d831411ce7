"""`tvf evaluate`, `tvf compare` and `tvf listen`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands import say, showing_warnings
from tvf.errors import TvfError, require
from tvf.evaluation.scores import DEFAULT_RECOGNISER, METRICS
from tvf.files import refuse_same, write_text

commands = typer.Typer()
listen = typer.Typer(
    help="Prepare a listening test for webMUSHRA, and analyse its results.", rich_markup_mode=None
)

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
        "Default: all but wer_vs_clean, better_ear and level."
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
FewMetrics = Annotated[
    list[str] | None,
    Option(
        help="A metric; tvf evaluate --help explains each. Default: pesq, estoi and si_sdr. May be repeated."
    ),
]
Against = Annotated[
    str, Option(metavar="SYSTEM", help="The system that each of the others is compared with.")
]
Jobs = Annotated[int, Option(help="How many processes to use; 0 uses every core.", min=0)]
ALONE = [metric.option for metric in METRICS if not metric.needs_clean]


@commands.command()
def evaluate(
    clean: Annotated[Path, Argument(metavar="[CLEAN]", help="The clean speech: a file or a folder.")],
    processed: Annotated[Path | None, Argument(metavar="PROCESSED", help="The denoiser's output.")] = None,
    audiogram: Audiograms = None,
    protocol: Annotated[
        list[str] | None,
        Option(
            help="How --metric hearing presents the sound: calibrated (at 65 dB SPL, amplified for the audiogram), "
            "which is used unless you choose, or default (at the files' own level, unamplified). May be repeated."
        ),
    ] = None,
    metric: Metrics = None,
    out: Annotated[Path | None, Option(help="Write every file's scores to this CSV file.")] = None,
    jobs: Jobs = 0,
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
    quality for a listener with hearing loss, and better_ear the higher HASPI of a stereo file's two ears.
    pesq predicts quality and estoi predicts intelligibility for
    normal hearing. si_sdr is the scale-invariant signal-to-distortion ratio in dB. mos predicts listeners'
    mean opinion scores, and is the only metric computed if you leave out CLEAN. wer_vs_clean is the percentage
    of words that a speech recogniser hears differently than it does in the clean speech.

    Exits with 1 if a file could not be scored.
    """
    require("reproduce")
    from tvf.evaluation.folders import score_folders, summary
    from tvf.evaluation.measures import chosen_measures
    from tvf.evaluation.scores import write_scores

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
    with showing_warnings():
        wanted = metric or ([] if processed else ALONE), audiogram or [], protocol or []
        measures = chosen_measures(
            *wanted, ear=ear, listener=listener, recognisers=recogniser, binaural=binaural
        )
        rows = score_folders(clean if processed else None, processed or clean, measures, jobs or -1, align)
    typer.echo(summary(rows, measures))
    if out:
        write_scores(out, rows)
    raise typer.Exit(1 if any(row.problems for row in rows.values()) else 0)


@commands.command()
def compare(
    systems: Annotated[
        list[str],
        Argument(
            metavar="SYSTEM...",
            help="The denoisers: tvf's models (plus, live, studio, paper), others (rnnoise, gtcrn, ulunas, "
            "deepfilternet3), weights files, or folders of a denoiser's outputs.",
        ),
    ],
    test: Annotated[
        str,
        Option(
            metavar="NAME|FOLDER",
            help="The files to score on: dev (validation mixtures), everyday (everyday noise), "
            "standard (the paper's test), hard_-5, hard_0 or hard_5 (that test remixed at -5, 0 or 5 dB SNR), "
            "ears or dev_ears (two ears in a room, scored by better_ear), "
            "sample (built-in synthetic clips), or a folder with subfolders named clean* and noisy*.",
        ),
    ] = "dev",
    metric: FewMetrics = None,
    against: Against = "unprocessed",
    out: Annotated[Path | None, Option(metavar="CSV", help="Also write the table to this file.")] = None,
    jobs: Jobs = 0,
) -> None:
    """Compare several denoisers on one test.

    Prints each one's mean scores, and its difference from --against with a 95% confidence interval.
    """
    require("reproduce")
    from tvf.study.comparing import as_text, compare

    if out and out.suffix.lower() != ".csv":
        raise TvfError(f"{out}: the table is a CSV file, so its name must end in .csv")
    with showing_warnings():
        table = compare(systems, test, metrics=metric or (), against=against, jobs=jobs or -1)
    typer.echo(as_text(table, against))
    if out:
        write_text(out, table.to_csv(float_format="%.4f", lineterminator="\n"))


@listen.command()
def prepare(
    systems: Annotated[
        list[str],
        Argument(
            metavar="SYSTEM...",
            help="The denoisers to rate, as for tvf compare: names, weights files or folders of outputs.",
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder to write the test to.")],
    test: Annotated[
        str, Option(metavar="NAME|FOLDER", help="The test set to take clips from; see tvf compare --help.")
    ] = "dev",
    trials: Annotated[
        int | None, Option(min=1, help="How many clips are rated. Default: 10, or as many as there are.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The seed for the random choice of clips.")] = 0,
    metric: FewMetrics = None,
    audiogram: Annotated[
        str | None,
        Option(
            help="Amplify the sounds for this hearing loss, by the NAL-R hearing-aid prescription: "
            "mild, moderate, moderate_severe, or a CSV or JSON file."
        ),
    ] = None,
    ear: Annotated[
        str | None, Option(metavar="left|right", help="Amplify both channels for this ear of the audiogram.")
    ] = None,
    listener: Listener = None,
) -> None:
    """Prepare a MUSHRA listening test.

    In each trial, a listener rates several unlabelled versions of one clip from 0 to 100. This writes the
    sounds, a configuration for the webMUSHRA program, and key.json, which says which system made each sound.
    """
    require("reproduce")
    from tvf.listening.prepare import instructions, prepare

    with showing_warnings():
        hearing = {"audiogram": audiogram, "ear": ear, "listener": listener}
        key = prepare(systems, out, test, trials=trials, seed=seed, metrics=metric, **hearing)
    typer.echo(instructions(key, out))


@listen.command()
def analyse(
    results: Annotated[
        list[Path],
        Argument(metavar="RESULTS.csv...", help="One or more mushra.csv files, as saved by webMUSHRA."),
    ],
    key: Annotated[
        list[Path],
        Option(
            metavar="KEY.json",
            help="The key.json from tvf listen prepare. Repeat it to pool tests of the same systems.",
        ),
    ],
    against: Against = "unprocessed",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Also write summary.csv, ratings.csv and ratings.png here.")
    ] = None,
) -> None:
    """Analyse the ratings from a listening test.

    Leaves out unreliable or unfinished sessions. Then prints each system's median, quartiles and mean,
    its difference from --against with a 95% confidence interval, and its scores on the objective metrics.
    """
    require("reproduce")
    from tvf.listening.analysis import analyse, as_text, write_analysis

    with showing_warnings():
        analysis = analyse(results, key, against)
        encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of a listener's code
        typer.echo(as_text(analysis).encode(encoding, "backslashreplace").decode(encoding))
        if out:
            write_analysis(analysis, results, out)
            say(f"wrote summary.csv, ratings.csv and ratings.png in {out}")
