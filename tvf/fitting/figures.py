"""The strengths, and the indices before and after.

Like the weights, the picture holds no name and no audiogram.
"""

import matplotlib as mpl
from matplotlib.figure import Figure

from tvf.filters.graphic import centres_and_q
from tvf.fitting.search import FITTED, Fit
from tvf.fitting.strengths import INDICES
from tvf.fitting.summary import CAVEAT, label
from tvf.plots import COLOURS, STYLE, log_frequency


@mpl.rc_context(STYLE)
def fit_figure(fit: Fit) -> Figure:
    """Each section's strength, above a panel for each index on the clips that the search did not use."""
    figure, shape = Figure(figsize=(7, 4.4)), fit.weights.architecture
    panels = figure.subplot_mosaic([["strengths"] * 2, list(INDICES)], height_ratios=(3, 2))  # type: ignore[arg-type]
    colours = dict(zip(fit.checked, ("0.75", "0.45", COLOURS[1], COLOURS[0])))
    axes = panels["strengths"]
    axes.plot(centres_and_q(shape.sections, shape.spacing)[0], shape.strengths, "o-", label=FITTED)
    axes.axhline(fit.alpha, color=COLOURS[1], linestyle="--", label="Best single alpha")
    axes.set(ylabel="Strength", ylim=(-0.05, 1.05), title="How much of each band's cut is applied")
    log_frequency(axes)
    axes.legend()
    for column, name in enumerate(INDICES):
        means = {label(fit, setting): scores[:, column].mean() for setting, scores in fit.checked.items()}
        bars = panels[name].barh(list(means), list(means.values()), color=list(colours.values()))
        panels[name].bar_label(bars, fmt="%.3f", padding=3)
        panels[name].set(xlabel=f"Calibrated {name}", xlim=(0, 1.15), ylim=(len(means) - 0.5, -0.5))
        panels[name].tick_params(labelleft=column == 0)
    note = f"Means of {len(fit.checked[FITTED])} clips that the search did not use. {CAVEAT}"
    figure.supxlabel(note, fontsize=8, color="0.3")
    return figure
