"""Where a run reads and writes, how its stage notebooks are run, and what they have in common.

Showing and redrawing stored results needs neither PyTorch nor a corpus, so what does is imported when used.
"""

import io
import os
import shutil
import sys
import warnings
from filecmp import cmp
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from IPython.display import Image, Markdown, display
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from matplotlib.figure import Figure

from tvf.errors import PathError, TvfError, suggestion
from tvf.files import write_text
from tvf.models.weights import SHIPPED
from tvf.project import ASSETS, IN_CLONE, PROJECT
from tvf.report.contents import compile_report, write_figures, write_tables
from tvf.report.table import Table
from tvf.study.results import Results, read_record
from tvf.study.settings import fetch, load_profile

if TYPE_CHECKING:
    from tvf.study.experiments import Experiments

NOTEBOOKS = PROJECT / "nbs" / "reproduce"
STAGES = ("1_data", "2_train", "3_evaluate", "4_sweeps", "5_figures", "6_tables")
PARAMETERS = ("profile", "out", "settings", "from_scores", "overwrite")
UNFINISHED = Path("build/unfinished")  # marks a folder from the start of a run until it has its record


class OwnKernel(AsyncKernelManager):
    """A kernel manager that always runs this Python. A user's own kernel named `python3` may not have `tvf`."""

    def __init__(self, **options: object) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


def execute(notebook: str, folder: Path, **parameters: str) -> None:
    """Run one notebook, passing on what it prints. The executed copy goes to `folder/build/notebooks`."""
    import papermill  # slow to import, and every stage imports this module

    target = folder / "build" / "notebooks" / f"{notebook}.ipynb"
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        papermill.execute_notebook(
            NOTEBOOKS / target.name,
            target,
            parameters | {"out": str(folder)},
            progress_bar=False,
            stdout_file=sys.stdout,
            stderr_file=sys.stderr,
            kernel_manager_class=OwnKernel,
            extra_arguments=["--log-level=ERROR"],
        )
    except papermill.PapermillExecutionError as error:
        known = error.ename in ("TvfError", "PathError")
        raise TvfError(error.evalue if known else f"{error.ename}: {error.evalue} (see {target})") from None


def stored_profile(folder: Path) -> str | None:
    """The profile of the run in a folder, if it holds the record of one."""
    return read_record(folder / "data").profile if (folder / "data" / "run.json").is_file() else None


def edited_sources(folder: Path) -> list[Path]:
    """The report's source files in a folder that differ from ours, and so are someone's work."""
    paths = [folder / "paper" / name for name in ("report.tex", "references.bib")]
    return [path for path in paths if path.is_file() and not cmp(path, PROJECT / "paper" / path.name, False)]


class Stage:
    """The parameters of a run, resolved. A stage does its work and shows it, or with `from_scores` only shows.

    papermill only warns of a parameter that it does not know, so a notebook passes its whole namespace.
    """

    def __init__(self, namespace: dict[str, Any]) -> None:
        for name, value in namespace.items():
            plain = isinstance(value, str | int | float | list | dict | None)
            if plain and not name.startswith("_") and name not in (*PARAMETERS, "In", "Out"):
                raise TvfError(f"unknown parameter '{name}'; {suggestion(name, PARAMETERS)}")
        self.settings = Path(namespace["settings"]) if namespace.get("settings") else None
        self.profile = load_profile(namespace["profile"], self.settings)
        self.working = not namespace.get("from_scores")
        self.out = namespace.get("out")
        self.overwrite = namespace.get("overwrite") is True or not self.out
        self.folder = Path(self.out).resolve() if self.out else self._under_build()
        if (other := stored_profile(self.folder)) not in (None, self.profile.name):
            raise PathError(self.folder, f"holds a run of the profile '{other}'; choose another --out")
        new = self.working and not self.out and not (self.folder / "data").exists()
        if new and self.profile.name == "open" and IN_CLONE:
            _copy_committed(self.folder)

    def _under_build(self) -> Path:
        """The profile's folder, which no settings file can move out of `build`."""
        base = PROJECT if IN_CLONE and not self.settings else Path.cwd()
        if self.profile.name == "open" and not self.working:
            return base / "build" / "committed"  # apart from any rerun, whose tables these are not
        named = Path(os.path.normpath(base / self.profile.out))
        if named.is_relative_to(base / "build"):
            return named
        folder = base / "build" / self.profile.name
        warnings.warn(f"using {folder}; outside build, give --out {self.profile.out}", stacklevel=2)
        return folder

    @cached_property
    def experiments(self) -> "Experiments":
        from tvf.study.experiments import Experiments

        return Experiments(self.profile, self.folder)

    def finished(self) -> Path:
        """The folder of the finished run: this one or, if the open profile has never run there, the project's."""
        if (marker := self.folder / UNFINISHED).exists():
            raise PathError(self.folder, f"its last run did not finish; run it again, or delete {marker}")
        begun = any((self.folder / "data" / name).exists() for name in ("run.json", "models", "scores"))
        return self.folder if begun or self.profile.name != "open" else PROJECT

    def results(self) -> Results:
        """The finished run's results."""
        return Results(self.finished() / "data")

    def so_far(self) -> Results:
        """The results as they stand in the middle of a run."""
        if not self.working:
            return self.results()
        from tvf.study.collecting import so_far

        return Results(self.folder / "data", so_far(self.experiments))

    def place_sources(self) -> None:
        """Copy the report's source files into the folder, unless that would replace someone's work unasked."""
        for path in edited_sources(self.folder):
            if not self.overwrite:
                raise PathError(path, "differs from ours; add --overwrite to replace it")
            shutil.copyfile(PROJECT / "paper" / path.name, path)

    def report(self, results: Results) -> None:
        """Write the tables, and the PDF if TeX is installed."""
        self.place_sources()
        write_tables(results, self.folder / "paper")
        print(compile_report(self.folder / "paper"))

    def reproduce(self) -> None:
        """Run every stage, or only redraw the stored results, and say where they are."""
        self.place_sources()
        if self.working:
            write_text(self.folder / UNFINISHED, "")
            for name in STAGES:
                print(f"== {name}", flush=True)
                execute(name, self.folder, profile=self.profile.name, settings=str(self.settings or ""))
        else:
            write_figures(results := self.results(), self.folder / "figures")
            self.report(results)
            print(f"Redrawn from the scores in {results.folder}.")
        print(f"The {self.profile.name} profile's figures and paper/tables are in {self.folder}.")

    def verify(self) -> None:
        """Check the finished run against today's code. That needs every run's weights, which a wheel lacks."""
        from tvf.study.verification import verify

        folder = self.finished()
        if not (folder / "data" / "models").is_dir() or (
            folder != self.folder and (self.out or not IN_CLONE)
        ):
            raise PathError(self.folder, "holds no run with its weights; verify in a clone, or give --out")
        fetch(self.profile)
        print(verify(self.profile, folder))


def _copy_committed(folder: Path) -> None:
    """Begin a new folder with the committed results, so that a run there redoes only what has changed."""
    copy = folder / "data.partial"
    shutil.copytree(PROJECT / "data", copy, ignore=shutil.ignore_patterns("downloads"), dirs_exist_ok=True)
    for name in SHIPPED:
        shutil.copy(ASSETS / f"{name}.safetensors", copy / "models")
    copy.rename(folder / "data")


def show(thing: Table | Figure | None) -> None:
    """Display a table or a figure, or say that the profile has none."""
    if thing is None:
        print("This profile leaves that experiment out.")
    elif isinstance(thing, Table):
        display(Markdown(thing.to_markdown()))
    else:
        thing.savefig(picture := io.BytesIO(), format="png", dpi=90)
        display(Image(picture.getvalue()))
