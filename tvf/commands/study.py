"""`tvf data`, `tvf train` and `tvf reproduce`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import tvf
from tvf.commands import Overwrite, Settings, may_write, refuse_existing, showing_warnings
from tvf.errors import TvfError, require

commands = typer.Typer()
data = typer.Typer(help="Download, verify, list or adopt corpora.", rich_markup_mode=None)
Names = Annotated[list[str] | None, Argument(help="Sources or groups of them; `tvf data list` shows them.")]
Mirror = Annotated[str | None, Option(help="A folder or URL that has the archives, under their usual names.")]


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
    for source in manifest().values():
        state = "here" if location(source) else "missing"
        typer.echo(
            f"{source.name:<18}{','.join(source.groups):<11}{source.role:<9}{state:<9}{source.licence}"
        )
    typer.echo(f"They are kept in {data_folder()}; set TVF_DATA to use another folder.")


@data.command()
def download(names: Names = None, mirror: Mirror = None) -> None:
    """Download and verify sources. By default, all that the open profile needs."""
    from tvf.data.download import download_all, select
    from tvf.study.settings import load_profile

    for source, folder in download_all(
        select(names or [*load_profile("open").sources(), "baselines"]), mirror
    ):
        typer.echo(f"{source.name}: verified in {folder}")


@data.command()
def verify(names: Names = None) -> None:
    """Check sources against their checksums. By default, all that are on this computer."""
    from tvf.data.download import location, manifest, select, verify

    sources = select(names) if names else list(filter(location, manifest().values()))
    if not sources:
        raise TvfError("there is nothing to verify; run: tvf data download")
    for source in sources:
        typer.echo(f"{source.name}: verified in {verify(source)}")


@data.command()
def adopt(name: str, folder: Path) -> None:
    """Check that FOLDER holds the source NAME, and read it from there without copying it."""
    from tvf.data.download import adopt, select

    source, *others = select([name])
    if others:
        raise TvfError(f"'{name}' is a group; adopt one source at a time, such as {source.name}")
    adopt(source, folder)
    typer.echo(f"{source.name}: adopted from {folder}")


TESTS_HELP = (
    "A test corpus from `tvf data list`, a folder with subfolders named clean* and noisy*, "
    "sample (built-in clips), everyday (everyday noise), dev (validation mixtures), ears or dev_ears (two ears)."
)


@data.command()
def tests(
    folder: Path,
    source: Annotated[str, Option(help=TESTS_HELP)] = "valentini-test",
    overwrite: Overwrite = False,
) -> None:
    """Write a test's noisy files, to run another denoiser on.

    Each test gets a subfolder of FOLDER. A corpus, a folder or the sample gives
    four: `standard` (its files unchanged), and `hard_-5`, `hard_0` and `hard_5` (remixed at -5, 0 and 5 dB SNR).
    """
    from tvf.data.testsets import load_tests, write_items
    from tvf.study.settings import MIXED_SETS, Material, load_profile

    sets = {source: Material(load_profile("open"))[source]} if source in MIXED_SETS else load_tests(source)
    left = 0
    for test, items in sets.items():
        allowed = [item for item in items if may_write(folder / test / f"{item.name}.wav", overwrite)]
        write_items(allowed, folder / test)
        left += len(items) - len(allowed)
    if left:
        raise TvfError(f"{folder}: left {left} files that exist; add --overwrite to replace them")


SPEECH_HELP = (
    "A folder of clean speech, a name from `tvf data list`, or sample (built-in clips). "
    "Default: the profile's speech. May be repeated."
)
RECIPE_HELP = (
    "The model and its training settings. In the open profile, paper trains the paper's model, rough and sketch "
    "train the designs of plus and studio from scratch, and plus, live and studio fine-tune existing weights."
)
SET_HELP = "Change a setting of the recipe, such as steps=2000; docs/settings.md lists them. May be repeated."


@commands.command()
@showing_warnings()
def train(
    target: Annotated[Path, Argument(metavar="OUT", help="The weights file to write, or to resume.")],
    speech: Annotated[list[str] | None, Option(help=SPEECH_HELP)] = None,
    noise: Annotated[list[str] | None, Option(help="The noise, given in the same way as --speech.")] = None,
    profile: Annotated[str, Option(help="The profile that supplies the recipes and the data.")] = "open",
    recipe: Annotated[str, Option(help=RECIPE_HELP)] = "paper",
    changes: Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help=SET_HELP)] = None,
    start: Annotated[str, Option(metavar="NAME|PATH", help="The weights to start from.")] = "",
    settings: Settings = None,
) -> None:
    """Train a model.

    Keeps the weights with the lowest validation loss. To resume an interrupted run, repeat the command.
    """
    require("train")
    from tvf.models.weights import read_weights
    from tvf.plots import loss_figure, save_figure
    from tvf.study.runs import custom_run
    from tvf.study.settings import load_profile
    from tvf.training.loop import rank

    texts = {name.strip(): text for name, _, text in (change.partition("=") for change in changes or [])}
    if "start" in texts:
        raise TvfError("start has no effect here; name the initial weights with --start")
    run, start = custom_run(load_profile(profile, settings), recipe, texts, start)
    mix = None if noise else run.mix
    run = replace(run, speech=tuple(speech or run.speech), noise=tuple(noise or run.noise), mix=mix)
    tvf.train(run.resolved(), target, speech=run.speech, noise=run.noise, mix=mix, start=start or None)
    if rank():  # under torchrun, the first process reports
        return
    told = read_weights(target).training
    save_figure(loss_figure(told["curve"]), curve := target.with_suffix(".loss.png"))
    best = min(row[2] for row in told["curve"] if row[0] == told["best_step"])
    if first := told.get("trace", {}).get("loss"):
        typer.echo(
            f"The loss was {first[0]:.4g} on the first batch, and the best on validation is {best:.4g}."
        )
    kept = f"step {told['best_step']} of {told['steps']}"
    typer.echo(f"Kept the weights from {kept} in {target}; the loss curve is in {curve}.")


PROFILE_HELP = (
    "quick (a short check on synthetic clips), open (our results, on openly licensed data), paper (the paper's "
    "data), or your own. Default: quick; with --from-scores or --verify, that of the stored run, or else open."
)
VERIFY_HELP = "Only check that the current code gives the stored results, by recomputing a part of each."


@commands.command()
@showing_warnings()
def reproduce(
    profile: Annotated[str | None, Option(help=PROFILE_HELP)] = None,
    from_scores: Annotated[bool, Option("--from-scores", help="Only redraw from stored scores.")] = False,
    out: Annotated[
        Path | None, Option(help="The run's folder. Default: the profile's, under build/.")
    ] = None,
    settings: Settings = None,
    verify: Annotated[bool, Option("--verify", help=VERIFY_HELP)] = False,
    overwrite: Overwrite = False,
) -> None:
    """Rerun the paper's experiments, and rebuild every figure and table and the report."""
    require("reproduce")
    from tvf.study.runner import Stage, edited_sources, stored_profile

    if verify and from_scores:
        raise TvfError("--verify and --from-scores do different things; give one of them")
    given = {"out": out, "settings": settings, "from_scores": from_scores or verify, "overwrite": True}
    if not profile and (from_scores or verify):
        folder = Stage(given | {"profile": "quick"}).folder if from_scores and not out else out
        profile = (folder and stored_profile(folder)) or "open"
    stage = Stage(given | {"profile": profile or "quick"})
    if verify:
        return stage.verify()
    refuse_existing(edited_sources(out) if out else [], overwrite)
    stage.reproduce()
