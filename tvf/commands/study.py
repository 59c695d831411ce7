"""`tvf train` and `tvf reproduce`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from tvf.commands import Settings, say, showing_warnings
from tvf.errors import TvfError, require
from tvf.models.weights import DEFAULT_MODEL, SHIPPED, read_weights

# `tvf data` and its subcommands.

data = typer.Typer(help="Download, verify, list or adopt corpora.", rich_markup_mode=None)
Names = Annotated[
    list[str] | None,
    Argument(help="Names of sources (corpora or weights) or of groups; `tvf data list` shows them."),
]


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
    for s in manifest().values():
        typer.echo(
            f"{s.name:<18}{','.join(s.groups):<11}{s.role:<9}{'here' if location(s) else 'missing':<9}{s.licence}"
        )
    typer.echo(f"They are kept in {data_folder()}; set TVF_DATA to use another folder.")


@data.command()
def download(
    names: Names = None,
    mirror: Annotated[
        str | None, Option(help="A folder or URL to fetch the archives from, under their usual file names.")
    ] = None,
) -> None:
    """Download and verify sources.

    With no names, fetches all that `tvf reproduce --profile open` needs.
    """
    from tvf.data.download import download_all, select

    usual = [
        "open",
        "field",
        "librispeech-dev",
        "vocalset",
        "impacts",
        "valentini-test",
        "everyday",
        "baselines",
    ]
    for source, folder in download_all(select(names or usual), mirror):
        typer.echo(f"{source.name}: verified in {folder}")


@data.command()
def verify(names: Names = None) -> None:
    """Check sources against their checksums.

    With no names, checks every source that is on this computer.
    """
    from tvf.data.download import location, manifest, select, verify

    sources = select(names) if names else list(filter(location, manifest().values()))
    if not sources:
        raise TvfError("there is nothing to verify; run: tvf data download")
    for source in sources:
        typer.echo(f"{source.name}: verified in {verify(source)}")


@data.command()
def adopt(name: str, folder: Path) -> None:
    """Use your existing copy of a source.

    Checks that FOLDER holds the source NAME, and reads it from there without copying it.
    """
    from tvf.data.download import adopt, select

    source, *others = select([name])
    if others:
        raise TvfError(f"'{name}' is a group; adopt one source at a time, such as {source.name}")
    adopt(source, folder)
    typer.echo(f"{source.name}: adopted from {folder}")


@data.command()
def tests(
    folder: Path,
    source: Annotated[
        str,
        Option(
            help="A test corpus from `tvf data list`, a folder with subfolders named clean* and noisy*, "
            "sample (built-in clips), everyday (everyday noise) or dev (validation mixtures)."
        ),
    ] = "valentini-test",
) -> None:
    """Write a test's noisy files, to run another denoiser on.

    Each test gets a subfolder of FOLDER. The sources everyday and dev give one test each. Any other gives
    four: `standard` (its files unchanged), and `hard_-5`, `hard_0` and `hard_5` (remixed at -5, 0 and 5 dB SNR).
    """
    from tvf.data.testsets import write_items, write_tests

    if source not in ("everyday", "dev"):
        return write_tests(source, folder)
    from tvf.data.testsets import mixtures
    from tvf.study.settings import load_profile

    chosen = load_profile("open")
    speech, noise, count = (getattr(chosen, f"{source}_{part}") for part in ("speech", "noise", "clips"))
    write_items(mixtures(speech, noise, count, chosen.seed), folder / source)


if TYPE_CHECKING:
    from tvf.training.recipe import Recipe

commands = typer.Typer()


def _adapted(recipe: "Recipe", start: str | None, changes: list[str]) -> "Recipe":
    """The recipe in the shape of the weights that it starts from, and without recordings that are not here.

    A profile's recipe suits the shipped models and the open corpus. Someone who brings their own may start
    from weights of an earlier shape, or may not have the singing or the impacts, and neither should stop
    them.
    """
    from tvf.data.download import known_names, location, select
    from tvf.training.settings import changed as changed_recipe

    changed = {change.partition("=")[0].strip() for change in changes}
    if start and changed.isdisjoint(vars(recipe.architecture).keys() - {"live"}):
        shape = read_weights(start).architecture
        if shape.family == recipe.architecture.family:
            recipe = replace(recipe, architecture=replace(shape, live=recipe.architecture.live))
    for setting, share, harm in (
        ("singing", "singing_share", "learn to cut it as noise"),
        ("impacts", "impact_share", "let sudden noise through"),
    ):
        name = getattr(recipe, setting)
        absent = name in known_names() and not all(map(location, select([name])))
        if getattr(recipe, share) and absent and changed.isdisjoint({setting, share}):
            cure = f"to include it, run: tvf data download {name}"
            say(f"warning: training without {setting}, so the model may {harm}; {cure}")
            recipe = changed_recipe(recipe, {share: 0.0})
    return recipe


@commands.command()
@showing_warnings()
def train(
    target: Annotated[Path, Argument(metavar="OUT", help="The weights file to write, or to resume.")],
    speech: Annotated[
        list[str] | None,
        Option(
            help="A folder of clean speech, a name from `tvf data list`, or sample (built-in clips). "
            "Default: the profile's speech. May be repeated."
        ),
    ] = None,
    noise: Annotated[list[str] | None, Option(help="The noise, given in the same way as --speech.")] = None,
    profile: Annotated[
        str, Option(help="The experiment in settings.ini that supplies the recipes and the default data.")
    ] = "open",
    recipe: Annotated[
        str,
        Option(
            help="The model and its training settings, by name. In the open profile, paper trains the paper's "
            "model. rough and sketch train the designs of plus and studio from scratch, and plus, live and studio "
            "fine-tune existing weights."
        ),
    ] = "paper",
    changes: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="Change a setting of the recipe, such as steps=2000; docs/settings.md lists them. May be repeated.",
        ),
    ] = None,
    start: Annotated[
        str | None,
        Option(metavar="NAME|PATH", help="A model or weights file of the same architecture to start from."),
    ] = None,
    settings: Settings = None,
) -> None:
    """Train a model.

    Keeps the weights with the lowest validation loss. To resume an interrupted run, repeat the command.
    """
    require("train")
    from tvf.data.corpora import corpus_summary
    from tvf.plots import loss_figure, save_figure
    from tvf.study.runs import custom_run
    from tvf.study.settings import load_profile
    from tvf.training.loop import train

    if target.suffix != ".safetensors":
        raise TvfError(f"{target}: the name of a weights file ends with .safetensors")
    run = custom_run(load_profile(profile, settings), recipe, speech or [], noise or [], changes or [])
    if any(change.partition("=")[0].strip() == "start" for change in changes or []):
        raise TvfError("start has no effect here; name the initial weights with --start")
    if not start and run.recipe.start:  # the pipeline's earlier stages are not shipped
        usual = (*run.recipe.architecture.kind.shipped, DEFAULT_MODEL)[0]
        start = run.recipe.start if run.recipe.start in SHIPPED else usual
    recipe_used = _adapted(run.resolved(), start, changes or [])
    corpus, leader = run.corpus, os.environ.get("RANK", "0") == "0"
    if leader:
        typer.echo(corpus_summary(corpus, run.speech + run.noise))
    story = train(recipe_used, corpus, target, start).training
    if leader:
        save_figure(loss_figure(story["curve"]), curve := target.with_suffix(".loss.png"))
        best = min(row[2] for row in story["curve"] if row[0] == story["best_step"])
        if first := story.get("trace", {}).get("loss"):
            typer.echo(
                f"The loss was {first[0]:.4g} on the first batch, and the best on validation is {best:.4g}."
            )
        typer.echo(
            f"Kept the weights from step {story['best_step']} of {story['steps']} in {target}; "
            f"the loss curve is in {curve}."
        )


@commands.command()
@showing_warnings()
def reproduce(
    profile: Annotated[
        str | None,
        Option(
            help="The experiment in settings.ini to run: quick (a short check on synthetic clips), open (our "
            "results, on openly licensed data), paper (the paper's data), or your own. Default: quick. "
            "With --from-scores or --verify, the default is the profile of the stored run, or else open."
        ),
    ] = None,
    from_scores: Annotated[
        bool, Option("--from-scores", help="Only redraw figures and tables from stored scores.")
    ] = False,
    out: Annotated[Path | None, Option(help="Where to write, in place of the profile's folder.")] = None,
    settings: Settings = None,
    verify: Annotated[
        bool,
        Option(
            "--verify",
            help="Only check that the current code gives the stored results, by recomputing a part of each.",
        ),
    ] = False,
) -> None:
    """Rerun the paper's experiments, and rebuild every figure and table and the report."""
    require("reproduce")
    from tvf.study import runner

    if verify and from_scores:
        raise TvfError("--verify and --from-scores do different things; give one of them")
    if verify:
        typer.echo(runner.verify(profile or runner.stored_profile(out, settings), out, settings))
    else:
        name = profile or (runner.stored_profile(out, settings, "quick") if from_scores else "quick")
        typer.echo(runner.reproduce(name, out, settings, from_scores))
