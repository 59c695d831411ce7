"""What the notebooks of `nbs/reproduce` have in common.

A stage does its work and then shows it. With `from_scores` it only shows, and needs no corpus.
"""

import io
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from IPython.display import Image, Markdown, display
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager

from tvf.data.download import Source, known_names, select
from tvf.errors import TvfError, suggestion
from tvf.project import IN_CLONE, PROJECT
from tvf.report.contents import compile_report, write_figures, write_tables
from tvf.report.table import Table, recipe_text
from tvf.study.collecting import so_far
from tvf.study.experiments import Experiments
from tvf.study.results import Results
from tvf.study.settings import Profile, entries, fetch, load_profile

# A Jupyter kernel that always runs the Python which is running now. A notebook names its kernel `python3`,
# and Jupyter looks that name up in the user's folders. Anyone who has run `python -m ipykernel install
# --user` in another environment has a `python3` there, and that Python may not have `tvf`. With no folder to
# search, Jupyter falls back on the running Python.


class OwnKernel(AsyncKernelManager):
    """Give this to papermill or nbclient as their `kernel_manager_class`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


# Running the stage notebooks under papermill. papermill runs a notebook with parameters put in after its
# `parameters` cell. It only warns about a name that it does not know, so each notebook begins by checking its
# own namespace.

NOTEBOOKS = PROJECT / "nbs" / "reproduce"
PARAMETERS = ("profile", "out", "settings", "from_scores")


def resolve(profile: str, out: Path | str | None, settings: Path | str | None) -> tuple[Profile, Path]:
    """The profile, and its output folder. In a clone, the project's own settings are relative to the clone."""
    chosen = load_profile(profile, Path(settings) if settings else None)
    base = PROJECT if IN_CLONE and not settings else Path()
    return chosen, (Path(out) if out else base / chosen.out).resolve()


def begin(namespace: dict[str, Any]) -> tuple[Profile, Path]:
    """Resolve a notebook's parameters, refusing any that papermill injected under an unknown name."""
    for name, value in namespace.items():
        plain = isinstance(value, str | int | float | list | dict | None)
        if plain and not name.startswith("_") and name not in (*PARAMETERS, "In", "Out"):
            raise TvfError(f"unknown parameter '{name}'; {suggestion(name, PARAMETERS)}")
    return resolve(namespace["profile"], namespace["out"], namespace["settings"])


def execute(notebook: str, folder: Path, **parameters: Any) -> None:
    """Run one notebook, passing on what it prints. The executed copy goes to `folder/build/notebooks`."""
    import papermill  # slow to import, and every stage imports this module

    from tvf.study.runner import OwnKernel

    target = folder / "build" / "notebooks" / f"{notebook}.ipynb"
    target.parent.mkdir(parents=True, exist_ok=True)
    streams = {"stdout_file": sys.stdout, "stderr_file": sys.stderr}
    options = streams | {"kernel_manager_class": OwnKernel, "extra_arguments": ["--log-level=ERROR"]}
    try:
        papermill.execute_notebook(
            NOTEBOOKS / target.name, target, parameters | {"out": str(folder)}, progress_bar=False, **options
        )
    except papermill.PapermillExecutionError as error:
        known = error.ename in ("TvfError", "PathError")
        raise TvfError(error.evalue if known else f"{error.ename}: {error.evalue} (see {target})") from None


def refuse_other_run(profile: Profile, folder: Path) -> None:
    """Raise if the folder holds the results of another profile, which a run would replace."""
    if (folder / "data" / "run.json").is_file() and (
        other := Results(folder / "data").record.profile
    ) != profile.name:
        raise TvfError(
            f"{folder} holds a run of the profile '{other}', not '{profile.name}'; choose another --out"
        )


def stored_results(profile: Profile, folder: Path) -> Results:
    """The run in the output folder or, for the open profile if there is none, the committed one."""
    own = (folder / "data" / "run.json").is_file() or profile.name != "open"
    refuse_other_run(profile, folder)
    return Results((folder if own else PROJECT) / "data")


def stored_profile(out: Path | None, settings: Path | None, usual: str = "open") -> str:
    """The profile of the run in `out`, or in the usual profile's folder. Without one, that of the committed run."""
    folder = out or resolve(usual, None, settings)[1]
    return Results(folder / "data").record.profile if (folder / "data" / "run.json").is_file() else "open"


def redraw(profile: Profile, folder: Path) -> str:
    """Write the figures, the tables and the report from stored results, and say what became of the PDF."""
    results = stored_results(profile, folder)
    write_figures(results, folder / "figures")
    write_tables(results, folder / "paper")
    return compile_report(folder / "paper")


def reproduce(
    profile: str, out: Path | None = None, settings: Path | None = None, from_scores: bool = False
) -> str:
    """Run a profile, or only redraw its results, and say where they are."""
    chosen, folder = resolve(profile, out, settings)
    if from_scores:
        print(redraw(chosen, folder))
    else:
        execute("main", folder, profile=profile, settings=str(settings or ""))
    return (
        f"The {profile} profile's figures are in {folder / 'figures'}, and "
        f"its tables in {folder / 'paper' / 'tables'}."
    )


def verify(profile: str, out: Path | None = None, settings: Path | None = None) -> str:
    """Check a finished run against today's code. Raises, after printing each disagreement, if there is any.

    Verification needs the weights of every run. A clone has them, and a wheel has only the shipped ones.
    """
    from tvf.study.verification import disagreements  # needs PyTorch, which a redraw does without

    chosen, folder = resolve(profile, out, settings)
    refuse_other_run(chosen, folder)
    if not (folder / "data" / "models").is_dir():
        raise TvfError(f"{folder} holds no run with its weights; verify in a clone, or give --out")
    for note in fetch(chosen):
        print(note)
    faults, checked = disagreements(chosen, folder)
    if faults:
        print(*faults, sep="\n")
        raise TvfError(f"{len(faults)} results disagree with today's code; the first is {faults[0]}")
    return f"Today's code gives the stored results: {checked}."


def store_outputs() -> None:
    """Run each stage from the committed scores, and keep what it shows in the notebook itself.

    The stages in the repository are stored with the open profile's results, so that they can be read without
    being run.
    """
    import nbformat
    from nbclient import NotebookClient

    from tvf.study.runner import OwnKernel

    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        place = 1 + next(
            n for n, cell in enumerate(notebook.cells) if "parameters" in cell.metadata.get("tags", ())
        )
        notebook.cells.insert(place, nbformat.v4.new_code_cell('profile, from_scores = "open", True'))
        NotebookClient(
            notebook, kernel_manager_class=OwnKernel, record_timing=False, skip_cells_with_tag="writes"
        ).execute()
        del notebook.cells[place]
        nbformat.write(notebook, path)


class Stage:
    """One notebook's parameters, resolved."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self.profile, self.folder = begin(namespace)
        self.settings, self.working = namespace["settings"] or None, not namespace["from_scores"]

    @cached_property
    def experiments(self) -> Experiments:
        """The profile's tests, systems and measures."""
        return Experiments(self.profile, self.folder)

    def results(self) -> Results:
        """The results as they stand now."""
        return so_far(self.experiments) if self.working else stored_results(self.profile, self.folder)


def show(thing: Any) -> None:
    """Display a table or a figure, or say that the profile has none."""
    if thing is None:
        print("This profile leaves that experiment out.")
    elif isinstance(thing, Table):
        display(Markdown(thing.to_markdown()))
    else:
        thing.savefig(picture := io.BytesIO(), format="png", dpi=90)
        display(Image(picture.getvalue()))


def _use(source: Source) -> str:
    if source.role == "test":
        return "test only"
    if source.validation == ["*"]:
        return f"{source.role}, validation only"
    return f"{source.role}, training" + " and validation" * (
        bool(source.validation) or source.role == "pairs"
    )


def sources_table(stage: Stage) -> Table:
    """The recordings that a profile names, and what each may be used for."""
    named = select([entry for entry in entries(stage.profile) if entry in known_names()])
    rows = [[source.name, _use(source), f"{source.files or '–'}", source.licence] for source in named]
    others = sorted({entry for entry in entries(stage.profile) if entry not in known_names()})
    caption = "The recordings that this run names." + f" Besides the manifest's: {', '.join(others)}." * bool(
        others
    )
    return Table(caption, ["Source", "Use", "Files", "Licence"], rows)


def runs_table(results: Results) -> Table:
    """Each distinct run but the ablations: its recipe, and the step that validation kept."""
    firsts = {story.key or name: name for name, story in reversed(results.record.training.items())}
    rows = [
        [name, recipe_text(story), f"{story.best_step:,}"]
        for name, story in results.record.training.items()
        if name in firsts.values() and name not in results.record.ablations
    ]
    return Table(
        "How each model was trained, and the step at which it validated best.",
        ["Run", "Recipe", "Step kept"],
        rows,
    )
