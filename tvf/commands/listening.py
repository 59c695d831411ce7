"""`tvf listen prepare` and `tvf listen analyse`."""

import sys
from itertools import product
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands.notices import showing_warnings
from tvf.commands.options import say
from tvf.errors import require
from tvf.files import refuse_same, write_text

listen = typer.Typer(
    help="Prepare a listening test for webMUSHRA, and analyse its results.", rich_markup_mode=None
)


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
    metric: Annotated[
        list[str] | None,
        Option(
            help="A metric to report beside the ratings; tvf evaluate --help explains each. "
            "Default: pesq, estoi and si_sdr. May be repeated."
        ),
    ] = None,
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
    listener: Annotated[
        str | None,
        Option(metavar="NAME", help="The listener's name, if the audiogram file has several listeners."),
    ] = None,
) -> None:
    """Prepare a MUSHRA listening test.

    In each trial, a listener rates several unlabelled versions of one clip from 0 to 100. This writes the
    sounds, a configuration for the webMUSHRA program, and key.json, which says which system made each sound.
    """
    require("reproduce")
    from tvf.listening.prepare import METRICS, prepare
    from tvf.listening.stimuli import LOUDNESS_LUFS, PEAK_DBTP

    with showing_warnings():
        key = prepare(
            systems,
            out,
            test,
            trials=trials,
            seed=seed,
            metrics=metric or METRICS,
            audiogram=audiogram,
            ear=ear,
            listener=listener,
        )
    gain = ", then amplified by NAL-R" if key.amplified else ""
    lowered = f", then all turned down by {key.attenuation_db:g} dB" if key.attenuation_db else ""
    typer.echo(
        f"Wrote a training trial and {len(key.trials)} more, each with {len(key.systems)} stimuli.\n"
        f"Their loudness is matched at {LOUDNESS_LUFS:g} LUFS{gain}{lowered}. "
        f"No true peak exceeds {PEAK_DBTP:g} dBTP.\n"
        "This limits the level in the files, not at the ear, so set the playback level with care.\n\n"
        f"1. Copy the contents of {out / 'configs'} into webMUSHRA's configs folder. Keep key.json off the server.\n"
        f"2. Have each listener open webMUSHRA with ?config={key.test_id}.yaml\n"
        f"3. Run: tvf listen analyse WEBMUSHRA/results/{key.test_id}/mushra.csv --key {out / 'key.json'} --out DIR"
    )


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
    against: Annotated[
        str, Option(metavar="SYSTEM", help="The system that each of the others is compared with.")
    ] = "unprocessed",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Also write summary.csv, ratings.csv and ratings.png here.")
    ] = None,
) -> None:
    """Analyse the ratings from a listening test.

    Leaves out unreliable or unfinished sessions. Then prints each system's mean rating, its difference
    from --against with a 95% confidence interval, and its scores on the objective metrics.
    """
    require("reproduce")
    from tvf.listening.analysis import analyse, as_text
    from tvf.listening.figures import ratings_figure
    from tvf.plots import save_figure

    with showing_warnings():
        analysis = analyse(results, key, against)
        tables = {"summary.csv": analysis.table.reset_index(), "ratings.csv": analysis.ratings}
        for source, name in product(results, tables if out else ()):
            refuse_same(source, Path(out or "", name))
        encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of a listener's code
        typer.echo(as_text(analysis).encode(encoding, "backslashreplace").decode(encoding))
        if out:
            for name, table in tables.items():
                write_text(out / name, table.to_csv(index=False, float_format="%.4f", lineterminator="\n"))
            save_figure(ratings_figure(analysis), out / "ratings.png")
            say(f"wrote summary.csv, ratings.csv and ratings.png in {out}")
