"""What each part of the plus recipe is worth. Designs are compared on validation data, never on a test."""

from tvf.report.estimates import estimate
from tvf.report.table import Table, caption, change_text, headings, mean_cell, total_cost
from tvf.study.results import Results

FULL = "ablation_full"


def ablation_table(results: Results) -> Table | None:
    """Each change to the recipe, with its scores and its cost. None for a run without ablations."""
    if not results.record.ablations:
        return None
    heads = headings(results, "validation")
    unprocessed = [mean_cell(results, "validation", "unprocessed", metric) for metric in heads]
    rows = [["Unprocessed", *unprocessed, "", "", "", ""], []]
    for name, ablation in results.record.ablations.items():
        scores = [mean_cell(results, "validation", name, metric) for metric in heads]
        effect = (
            "" if name == FULL else change_text(estimate(results, "validation", "pesq", name, FULL), "pesq")
        )
        clean = mean_cell(results, "validation", f"{name}_clean", "pesq")
        parameters, macs = total_cost(results, name)
        rows.append([ablation.change, *scores, effect, clean, f"{parameters:,}", f"{macs / 1e6:.1f}"])
    header = ["Change", *heads.values(), "Change in PESQ", "Clean", "Parameters", "M MAC/s"]
    return Table(caption(results, "ablation", full=results.record.training[FULL]), header, rows)
