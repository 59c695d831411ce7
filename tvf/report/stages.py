"""The table of how each of our own models was trained, stage by stage."""

from tvf.report.table import Table, caption
from tvf.study.results import Results
from tvf.training.recipe import EVENTS

WEIGHTS = ("shortfall", "envelope", "waveform", "cepstral")


def lineage(results: Results, model: str) -> list[str]:
    """The runs that lead to a model, in the order of training."""
    return [*lineage(results, results.record.training[model].recipe.start), model] if model else []


def stages_table(results: Results) -> Table | None:
    """The settings in which the stages differ, and the time that each took."""
    record = results.record
    models = [name for name in (*record.costs, *record.ear_costs) if name != "paper"]
    rows = []
    for name in dict.fromkeys(stage for model in models for stage in lineage(results, model)):
        run = record.training[name]
        recipe = run.recipe
        row = [name, recipe.start, f"{run.steps:,}", f"{recipe.batch} × {recipe.seconds:g} s"]
        row += [f"{recipe.learning_rate:g}", *(f"{getattr(recipe, f'{each}_weight'):g}" for each in WEIGHTS)]
        row += [f"{100 * getattr(recipe, f'{each}_share'):.0f}" for each in EVENTS]
        rows.append([*row, f"{run.seconds / 60:.0f}"])
    header = ["Stage", "From", "Steps", "Batch", "Rate", *WEIGHTS, *EVENTS, "Minutes"]
    groups = [("", 5), ("Weight,", len(WEIGHTS)), ("Examples (%),", len(EVENTS)), ("", 1)]
    return Table(caption(results, "stages"), header, rows, groups) if rows else None
