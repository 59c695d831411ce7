"""The variants of the paper's model, and the retrained DeepFilterNet3, as tables.

Each function gives `None` for a run that lacks its experiment.
"""

from tvf.report.claims import against_retrained, claims
from tvf.report.estimates import estimate
from tvf.report.table import Table, headings, total_cost
from tvf.study.results import Results, decimals, share


def _over_seeds(results: Results, name: str, test: str, metric: str) -> str:
    """Most variants are trained once, so the table gives the range of the main model's seeds beside them. Lying
    outside that range proves little, since a fourth seed would do so half of the time. The rule is therefore
    stricter: a variant has an effect only if the 95% interval of its difference from the main model excludes
    zero. That interval covers the seeds as well as the files.
    """
    files = results.record.small_subset if test == "standard" else results.files(test)
    means = [
        results.scores(test, run, metric)[files].mean() for run in (name, *results.record.seeds.get(name, ()))
    ]
    ends = dict.fromkeys(f"{mean:.{decimals(metric)}f}" for mean in (min(means), max(means)))
    return " to ".join(ends).replace("nan", "–")


PHRASES = {
    "cell": "{} cell",
    "width": "width {}",
    "sections": "{} sections",
    "spacing": "{} spacing",
    "frame": "frames of {}",
    "spectrum": "{} input",
}


def _in_words(change: str) -> str:
    """The label of a row: "cell gru, width 256" becomes "GRU cell, width 256"."""
    settings = (setting.partition(" ") for setting in change.split(", "))
    phrases = (PHRASES.get(field, field + " {}").format(value) for field, _, value in settings)
    text = ", ".join(phrases).strip().replace("gru", "GRU") or "the paper's model"
    return text[0].upper() + text[1:]


def variants_table(results: Results) -> Table | None:
    """Each variant of the paper's model, with its cost, its scores and the movement of its response."""
    record, main = results.record, results.record.recipes[0]
    if not record.variants:
        return None
    heads = headings(results, "dev")
    columns = [*(("standard", metric) for metric in heads), ("dev", "pesq")]
    nothing = [_over_seeds(results, "unprocessed", test, metric) for test, metric in columns]
    rows = [["Unprocessed", "", "", *nothing, "", ""]]
    for name in (main, *record.variants):
        label = _in_words("" if name == main else record.variants[name].change)
        parameters, macs = total_cost(results, "paper" if name == main else name)
        scores = [_over_seeds(results, name, test, metric) for test, metric in columns]
        moves = record.movement.get(name)
        change = estimate(results, "dev", "pesq", name, "paper") if name != main else None
        scores.append(change.text("+.2f") if change else "")
        scores.append(f"{moves.mean_db:.2f} / {moves.top_db:.1f}" if moves else "")
        rows.append([label, f"{parameters:,}", f"{macs / 1e6:.1f}", *scores])
    caption = (
        f"The paper's model with one thing changed, each trained for {record.training[main].steps:,} "
        "steps. A range covers "
        f"{results.seeds} seeds, and the other rows are single runs. Scored on {len(results.files('dev'))} validation "
        f"mixtures, and on {share(record.small_subset, record.files)} of the standard test. The change in "
        "PESQ is from the paper's model, with a 95% interval over files and seeds. Movement is how far the "
        "frequency response shifts from one frame to the next: its mean, and its 99th percentile. "
        "It was measured only to compare the cells."
    )
    header = ["", "Parameters", "M MAC/s", *heads.values(), "PESQ", "Change in PESQ", "Movement (dB)"]
    return Table(caption, header, rows, [("", 3), ("Standard test", len(heads)), ("Validation", 3)])


def retrained_table(results: Results) -> Table | None:
    """The claims about DeepFilterNet3, with its released weights and with those that the run trained."""
    if not (again := against_retrained(results)):
        return None
    before = {claim.key: claim for claim in claims(results)}
    rows = [
        [c.text, c.theirs.replace("-", "−"), before[c.key].ours, before[c.key].verdict, c.ours, c.verdict]
        for c in again
    ]
    caption = (
        f"What retraining DeepFilterNet3 on our data changes. TVF is our replica. {results.provenance(True)}."
    )
    return Table(
        caption,
        ["Claim", "Published", *["Ours", "Verdict"] * 2],
        rows,
        [("", 2), ("Released", 2), ("Retrained", 2)],
    )
