"""What each part of the plus recipe is worth, measured on validation data.

Design choices are compared on validation data only, so that the test set stays a fair judge of the final
model.
"""

from tvf.evaluation.scores import interval
from tvf.report.table import Table, headings
from tvf.study.results import Results, decimals

FULL = "ablation_full"


def effect(results: Results, name: str, metric: str) -> str:
    """A run's score minus the full recipe's, with its paired 95% interval."""
    change = results.scores("validation", name, metric) - results.scores("validation", FULL, metric)
    return interval(change).text(f"+.{decimals(metric)}f") if change.count() else "–"


def ablation_table(results: Results) -> Table | None:
    """Each change to the recipe, with its scores and its cost. None for a run without ablations."""
    if not results.record.ablations:
        return None
    heads = headings(results, "validation")

    def mean(name: str, metric: str) -> str:
        return f"{results.scores('validation', name, metric).mean():.{decimals(metric)}f}".replace("-", "−")

    rows = [["Unprocessed", *(mean("unprocessed", metric) for metric in heads), "", "", "", ""], []]
    for name, run in results.record.ablations.items():
        parameters, macs = map(sum, zip(*run.costs.values()))
        scores = [
            *(mean(name, metric) for metric in heads),
            effect(results, name, "pesq") * (name != FULL),
            mean(f"{name}_clean", "pesq"),
        ]
        rows.append([run.change, *scores, f"{parameters:,}", f"{macs / 1e6:.1f}"])
    shape, shipped = (results.record.training[name].recipe.architecture for name in (FULL, "plus"))
    differs = f" (the shipped one has {shipped.sections})" * (shape.sections != shipped.sections)
    caption = (
        f"One change at a time to a design of plus with {shape.sections} sections{differs}, each trained once for "
        f"{results.record.training[FULL].steps} steps. "
        f"Scored on {len(results.record.validation)} "
        "mixtures of held-out speakers and recorded noises. Most of their references have a faint "
        "synthetic background, "
        "and Clean is the PESQ with the reference as the input. "
        "The intervals cover the choice of clips, and not the seed of training."
    )
    return Table(
        caption,
        ["Change", *heads.values(), "Change in PESQ", "Clean", "Parameters", "M MAC/s"],
        rows,
    )
