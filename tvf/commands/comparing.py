"""`tvf compare`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tvf.commands.notices import showing_warnings
from tvf.errors import TvfError, require
from tvf.files import write_text

commands = typer.Typer()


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
            "sample (built-in synthetic clips), or a folder with subfolders named clean* and noisy*.",
        ),
    ] = "dev",
    metric: Annotated[
        list[str] | None,
        Option(
            help="A metric; tvf evaluate --help explains each. Default: pesq, estoi and si_sdr. May be repeated."
        ),
    ] = None,
    against: Annotated[
        str, Option(metavar="SYSTEM", help="The system that each of the others is compared with.")
    ] = "unprocessed",
    out: Annotated[Path | None, Option(metavar="CSV", help="Also write the table to this file.")] = None,
    jobs: Annotated[int, Option(help="How many processes to use; 0 uses every core.", min=0)] = 0,
) -> None:
    """Compare several denoisers on one test.

    Prints each one's mean scores, and its difference from --against with a 95% confidence interval.
    """
    require("reproduce")
    from tvf.study.your_comparison import as_text, compare

    if out and out.suffix.lower() != ".csv":
        raise TvfError(f"{out}: the table is a CSV file, so its name must end in .csv")
    with showing_warnings():
        table = compare(
            systems, test, against=against, jobs=jobs or -1, **({"metrics": metric} if metric else {})
        )
    typer.echo(as_text(table, against))
    if out:
        write_text(out, table.to_csv(float_format="%.4f", lineterminator="\n"))
