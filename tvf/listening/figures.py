"""Each system's ratings, above the ratings against each metric."""

import math
from itertools import cycle

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tvf.evaluation.metric_list import METRICS
from tvf.listening.analysis import Analysis
from tvf.listening.key import ANCHOR, REFERENCE
from tvf.plots import COLOURS, STYLE

# Each system has one colour and one marker in every panel, so the top panel is the legend of the others.
Look = dict[str, str]


def _looks(systems: list[str]) -> dict[str, Look]:
    ours = [name for name in systems if name not in (REFERENCE, ANCHOR)]
    looks = {name: {"color": c, "marker": m} for name, c, m in zip(ours, cycle(COLOURS), "os^DvP<X>*")}
    return {name: looks.get(name, {"color": "0.4", "marker": "h"}) for name in systems}


def _draw_means(axes: Axes, analysis: Analysis, looks: dict[str, Look]) -> None:
    for place, (name, row) in enumerate(analysis.table.iterrows()):
        axes.plot(
            analysis.by_listener[name], np.full(len(analysis.by_listener), place + 0.25), "|", color="0.6"
        )
        axes.errorbar(row["rating"], place, xerr=row["rating_high"] - row["rating"], capsize=3, **looks[name])  # type: ignore[arg-type]
    labels = [name if len(name) < 30 else f"…{name[-28:]}" for name in looks]
    axes.set_yticks(range(len(looks)), labels, parse_math=False)
    axes.set(xlim=(-2, 102), ylim=(len(looks) - 0.4, -0.6), xlabel="Rating")
    axes.set_title(
        f"Mean and 95% interval over listeners (n = {len(analysis.by_listener)}). A grey tick is one listener."
    )


@mpl.rc_context(STYLE)
def ratings_figure(analysis: Analysis) -> Figure:
    """The mean ratings, and for each metric a point for each stimulus."""
    looks, count = _looks(list(analysis.table.index)), len(analysis.agreement)
    rows, headings = math.ceil(count / 3), {metric.name: metric.heading for metric in METRICS}
    heights = [0.9 + 0.35 * len(looks), *[2.3] * rows]
    figure = Figure(figsize=(7.5, sum(heights)))
    top, *below = figure.subfigures(1 + rows, height_ratios=heights, squeeze=False)[:, 0]
    _draw_means(top.subplots(), analysis, looks)
    panels = [axes for row in below for axes in row.subplots(1, 3)]
    for axes, (metric, rho) in zip(panels, analysis.agreement.items()):
        for name, stimuli in analysis.by_stimulus.groupby("system"):
            axes.plot(stimuli[metric], stimuli["rating"], linestyle="", markersize=4, **looks[name])  # type: ignore[arg-type]
        axes.set(xlabel=headings.get(metric, metric), ylabel="Mean rating of a stimulus", ylim=(-2, 102))
        axes.set_title(f"Rank correlation {rho:+.2f}" if np.isfinite(rho) else "")
    for axes in panels[count:]:
        axes.set_axis_off()
    return figure
