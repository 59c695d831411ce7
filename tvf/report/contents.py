"""Every table and figure that a report can hold, each as one record.

A table or a figure is a function of the results. It returns `None` if the run lacks its experiment, and the
report then leaves it out and says so.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from tvf.plots import save_figure
from tvf.report import (
    added_tables,
    baseline_agreement,
    file_tables,
    model_figures,
    paper_tables,
    result_figures,
)
from tvf.report.ablation import ablation_table
from tvf.report.counts import counts_table
from tvf.report.findings import findings_table, grouped_claims_table
from tvf.report.table import Table
from tvf.report.variants import retrained_table, variants_table
from tvf.study.results import Results


@dataclass(frozen=True)
class TableEntry:
    """One table. Its name is that of its file in `paper/tables`, and its label in the report."""

    name: str
    build: Callable[[Results], Table | None]
    needs: str = ""  # the experiment behind it in words, if a run may lack that
    on_hard_test: bool = False  # its caption then says whether our hard test is the paper's


TABLES = (
    TableEntry("headline", paper_tables.headline),
    TableEntry("findings", findings_table),
    TableEntry("standard", paper_tables.standard),
    TableEntry("hard", paper_tables.hard, on_hard_test=True),
    TableEntry("severity", paper_tables.severity),
    TableEntry("training_data", paper_tables.training_data, on_hard_test=True),
    TableEntry("control", paper_tables.control, on_hard_test=True),
    TableEntry("cost", paper_tables.cost),
    TableEntry("robustness", added_tables.robustness),
    TableEntry("calibrated", added_tables.calibrated, "the calibrated hard test"),
    TableEntry("everyday", added_tables.everyday, "the everyday test"),
    TableEntry("validation", file_tables.validation, "the typing test"),
    TableEntry("strengths", file_tables.strengths, "word errors at each strength"),
    TableEntry("fitting", added_tables.fitting, "fits to listeners"),
    TableEntry("recipes", added_tables.recipes, "a comparison of training recipes"),
    TableEntry("seeds", added_tables.seeds, "further training seeds"),
    TableEntry("claims", grouped_claims_table),
    TableEntry("counts", counts_table),
    TableEntry("baselines", baseline_agreement.baselines_table),
    TableEntry("readings", baseline_agreement.readings_table, "other ways to mix the hard test"),
    TableEntry("ablation", ablation_table, "the ablations of plus"),
    TableEntry("variants", variants_table, "variants of the paper's model, such as one with a GRU"),
    TableEntry("retrained", retrained_table, "a retrained DeepFilterNet3", on_hard_test=True),
)


def all_tables(results: Results) -> dict[str, Table]:
    """Every table that the run has the results for, by name."""
    tables, note = {}, baseline_agreement.hard_test_note(results)
    for entry in TABLES:
        if table := entry.build(results):
            tables[entry.name] = replace(
                table, caption=f"{table.caption} {note * entry.on_hard_test}".strip()
            )
    return tables


# A figure's files take the name of its function.
FIGURES = (
    model_figures.architecture,
    model_figures.spectrograms,
    model_figures.training,
    model_figures.curves,
    model_figures.showcase,
    model_figures.retraining,
    result_figures.benefit,
    result_figures.alpha,
    result_figures.quality_and_cost,
    result_figures.claims,
    result_figures.sweeps,
    result_figures.noise,
)


def write_figures(results: Results, folder: Path) -> list[Path]:
    """Draw every figure that the run has the results for, as PNG for the screen and PDF for print."""
    paths = []
    for draw in FIGURES:
        if (figure := draw(results)) is None:
            continue
        for suffix in (".pdf", ".png"):
            save_figure(figure, folder / (draw.__name__ + suffix))
        paths.append(folder / f"{draw.__name__}.png")
    return paths
