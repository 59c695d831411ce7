"""What the notebooks of `nbs/reproduce` have in common.

A stage does its work and then shows it. With `from_scores` it only shows, and needs no corpus.
"""

import io
from functools import cached_property
from typing import Any

from IPython.display import Image, Markdown, display

from tvf.data.download import Source, known_names, select
from tvf.report.table import Table, recipe_text
from tvf.reproduce.runner import begin, stored_results
from tvf.study.collecting import so_far
from tvf.study.experiments import Experiments
from tvf.study.prepare import entries
from tvf.study.results import Results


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
