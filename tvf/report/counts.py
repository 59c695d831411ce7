"""The model's size, latency and cost, beside the published figures.

These follow from the design, whatever the weights are. They show that we built the paper's model, and not how
well it denoises, so they get no verdict.
"""

from dataclasses import dataclass

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.report.table import Table, total_cost
from tvf.study.results import PUBLISHED, Results

COUNT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Count:
    """A figure that follows from the design alone."""

    text: str
    theirs: float
    ours: float


def counts(results: Results) -> dict[str, Count]:
    """The paper's counts beside ours."""
    (parameters, macs), quoted, text = total_cost(results, "paper"), PUBLISHED["cost"], PUBLISHED["text"]
    _, cascade_macs = results.record.costs["paper"]["cascade"]
    found = {
        "parameters": Count("Parameters (thousands)", quoted["paper"]["parameters"] / 1e3, parameters / 1e3),
        "latency": Count("Latency (ms)", text["latency_ms"], 1e3 * FRAME / SAMPLE_RATE),
        "macs": Count("Cost (M MAC/s)", quoted["paper"]["macs"] / 1e6, macs / 1e6),
        "share": Count(
            "The cascade's share of it (%)", 100 * text["cascade_share"], 100 * cascade_macs / macs
        ),
    }
    for name, label in (("deepfilternet3", "DeepFilterNet3"), ("gtcrn", "GTCRN")):
        ratios = (quoted[name]["macs"] / cost for cost in (quoted["paper"]["macs"], macs))
        found[f"ratio_{name}"] = Count(f"{label}'s cost over it", *ratios)
    if results.record.test == "valentini-test" and results.record.poles:
        emitted = text["sections_emitted"] / 1e6, results.record.poles.sections / 1e6
        found["sections"] = Count("Sections emitted (millions)", *emitted)
    return found


def counts_table(results: Results) -> Table:
    """Whether each count agrees."""
    rows = [
        [
            c.text,
            f"{c.theirs:.1f}",
            f"{c.ours:.1f}",
            "yes" if abs(c.ours / c.theirs - 1) <= COUNT_TOLERANCE else "no",
        ]
        for c in counts(results).values()
    ]
    caption = (
        f"Figures that follow from the design alone. {results.provenance(False)}. The baselines' costs are "
        "the published ones."
    )
    return Table(
        caption, ["", "Published", "Ours", f"Within {COUNT_TOLERANCE:.0%}"], rows, align="lrrl", wide=False
    )
