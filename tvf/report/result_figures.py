"""The claims, the sweeps, quality against cost and the tests' noise, drawn from stored results.

In all of these figures, a hollow diamond is a published value.
"""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tvf.plots import COLOURS, STYLE, log_frequency
from tvf.report.claims import Measured
from tvf.report.claims import claims as judged_claims
from tvf.report.estimates import estimate
from tvf.report.table import total_cost
from tvf.study.results import PUBLISHED, RUMBLE_HZ, THIRDS_HZ, Results, published
from tvf.study.run_record import Spectra

PUBLISHED_MARK: dict[str, Any] = {
    "marker": "D",
    "color": "k",
    "fillstyle": "none",
    "linestyle": "",
    "markersize": 6,
}
NOTHING_MARK: dict[str, Any] = {
    "marker": "x",
    "color": COLOURS[1],
    "linestyle": "",
    "markersize": 6,
    "markeredgewidth": 1.5,
}
NOTE: dict[str, Any] = {"fontsize": 8, "color": "0.3"}

# The claims have different units, so each row has a scale of its own, on which its band is the grey stripe. A
# value that would be off the chart is drawn at its edge.
EDGE = 3.6


def _draw_claim(axes: Any, row: int, measured: Measured) -> None:
    def placed(value: float) -> float:
        return float(
            np.clip(
                2 * (value - measured.band.low) / (measured.band.high - measured.band.low) - 1, -EDGE, EDGE
            )
        )

    axes.plot(
        [placed(measured.ours.low), placed(measured.ours.high)], [row, row], color=COLOURS[0], linewidth=2
    )
    axes.plot(placed(measured.ours.mean), row, "o", color=COLOURS[0], markersize=4)
    axes.plot(placed(measured.published), row, **PUBLISHED_MARK)
    axes.plot(placed(measured.nothing), row, **NOTHING_MARK)


@mpl.rc_context(STYLE)
def claims(results: Results) -> Figure | None:
    """Every published figure that we could measure: our interval, the published value, and doing nothing."""
    found = [
        (c, c.measured) for c in judged_claims(results) if c.measured and np.isfinite(c.measured.published)
    ]
    if not found:
        return None
    figure = Figure(figsize=(8.4, 1.1 + 0.21 * len(found)))
    axes = figure.subplots()
    axes.axvspan(-1, 1, color="0.9")
    for row, (_, measured) in enumerate(found):
        _draw_claim(axes, row, measured)
    axes.set_yticks(range(len(found)), [claim.text.replace("†", "") for claim, _ in found])
    axes.secondary_yaxis("right").set_yticks(range(len(found)), [claim.verdict for claim, _ in found])
    axes.set_xticks([-2.3, 0, 2.3], ["too low", "the claim's band", "too high"])
    axes.set(xlim=(-EDGE - 0.15, EDGE + 0.15), ylim=(len(found) - 0.4, -0.6))
    axes.grid(False, axis="x")
    axes.tick_params(axis="x", length=0)
    ours = Line2D([], [], marker="o", color=COLOURS[0], linewidth=2, markersize=4)
    marks = [ours, Line2D([], [], **PUBLISHED_MARK), Line2D([], [], **NOTHING_MARK)]
    figure.legend(
        marks,
        ["ours, with its 95% interval", "published", "doing nothing"],
        loc="outside lower center",
        ncols=3,
    )
    figure.suptitle(
        results.mixed_provenance("other audiograms and the hard test"),
        **NOTE,
    )
    return figure


def _draw_sweep(axes: Any, results: Results, settings: dict[str, float], prefix: str, metric: str) -> None:
    """The published opinion scores are SIGMOS, and ours may be DNSMOS, whose scale is another. Only the
    direction of a change can then be compared.
    """
    ours = metric.replace("sigmos", results.mos)
    means = [results.scores("hard_-5", name, ours).mean() for name in settings]
    axes.plot(list(settings.values()), means, "o-", color=COLOURS[0], label="ours")
    for seed in zip(*(results.record.seeds.get(name, []) for name in settings)):
        shifts = [
            (results.scores("hard_-5", s, ours) - results.scores("hard_-5", n, ours)).mean()
            for s, n in zip(seed, settings)
        ]
        axes.plot(
            list(settings.values()),
            np.add(means, shifts),
            ".-",
            color=COLOURS[5],
            linewidth=0.8,
            label="other seeds",
        )
    theirs = {x: y for x in settings.values() if (y := published("hard_-5", f"{prefix}_{x:g}", metric))}
    axes.plot(list(theirs), list(theirs.values()), label="published", **PUBLISHED_MARK)
    if nothing := estimate(results, "hard_-5", ours, "unprocessed"):
        axes.axhline(nothing.mean, color=COLOURS[1], linestyle=":", label="doing nothing")


@mpl.rc_context(STYLE)
def sweeps(results: Results) -> Figure:
    """The two controls of the paper, against its points."""
    figure, mos = Figure(figsize=(8.4, 4.2)), results.mos.upper()
    scale = "" if results.mos == "sigmos" else "\n(published: SIGMOS)"
    titles = {"sigmos_bak": f"{mos} noise{scale}", "sigmos_sig": f"{mos} signal{scale}", "haspi": "HASPI"}
    for (above, below), (metric, title) in zip(figure.subplots(2, 3, sharey="col").T, titles.items()):
        _draw_sweep(above, results, results.record.alphas, "alpha", metric)
        _draw_sweep(below, results, results.record.loss_weights, "weight", metric)
        above.set(xlabel="Alpha", title=title)
        below.set(xlabel="Weight of the waveform loss", xscale="log")
    marks = {label: mark for mark, label in zip(*below.get_legend_handles_labels())}
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=4)
    figure.suptitle(f"{results.provenance(True)}, at −5 dB", **NOTE)
    return figure


@mpl.rc_context(STYLE)
def spectra_figure(spectra: dict[str, Spectra], profile: str = "") -> Figure:
    """Where the speech and the noise of each test lie. `profile` is accepted for older callers, and not shown."""
    figure = Figure(figsize=(5.6, 2.6))
    for axes, (test, spectrum) in zip(
        figure.subplots(1, len(spectra), sharey=True, squeeze=False)[0], spectra.items()
    ):
        axes.axvspan(THIRDS_HZ[0], RUMBLE_HZ, color="0.92")
        for part in ("speech", "noise"):
            axes.plot(THIRDS_HZ, getattr(spectrum, part), label=part)
        log_frequency(axes)
        title = (
            f"{test.capitalize()}, {spectrum.files} files:\n{spectrum.rumble:.0%} of the noise "
            f"below {RUMBLE_HZ} Hz"
        )
        axes.set(title=title, xlim=(THIRDS_HZ[0], THIRDS_HZ[-1]), ylim=(-38, 0))
    figure.axes[0].set_ylabel("Share in a third octave (dB)")
    axes.legend(loc="lower center")

    return figure


def noise(results: Results) -> Figure | None:
    """`spectra_figure` of a stored run."""
    return spectra_figure(results.record.spectra) if results.record.spectra else None


@mpl.rc_context(STYLE)
def alpha(results: Results) -> Figure:
    """What is given up for quiet as alpha rises."""
    figure, mos, alphas = Figure(figsize=(5.6, 2.6)), results.mos, results.record.alphas
    panels = figure.subplots(1, 2)
    for axes, metric, label in zip(
        panels, (f"{mos}_sig", "haspi"), (f"{mos.upper()} signal (1 to 5)", "HASPI (0 to 1)")
    ):
        x, y = (
            [results.scores("hard_-5", name, m).mean() for name in alphas] for m in (f"{mos}_bak", metric)
        )
        axes.plot(x, y, color="0.7", zorder=1)
        dots = axes.scatter(x, y, c=list(alphas.values()), cmap="viridis", vmin=0, vmax=1, zorder=2)
        axes.set(xlabel=f"{mos.upper()} noise (higher is quieter)", ylabel=label)
    figure.colorbar(dots, ax=panels, label="alpha")
    figure.suptitle(f"{results.provenance(True)}, at −5 dB", fontsize=8, color="0.3")
    return figure


@mpl.rc_context(STYLE)
def quality_and_cost(results: Results) -> Figure:
    """PESQ on the standard test against MAC/s."""
    figure = Figure(figsize=(5, 2.8))
    axes, floor = figure.subplots(), results.scores("standard", "unprocessed", "pesq").mean()
    macs = {
        name: cost["macs"]
        for name, cost in PUBLISHED["cost"].items()
        if name in results.record.systems["standard"]
    }
    for name, count in (
        macs | {model: total_cost(results, model)[1] for model in results.record.costs}
    ).items():
        ours, place = (
            name in results.record.costs,
            (count / 1e6, results.scores("standard", name, "pesq").mean()),
        )
        axes.plot(*place, "o" if ours else "s", color=COLOURS[ours])
        left = ours or name == "ulunas" or place[0] > 100
        rise = {"plus": 3, "live": -4, "gtcrn": -8, "rnnoise": -5}.get(name, 0)  # clear of a neighbour
        axes.annotate(
            results.label(name),
            place,
            (55, 11) if name == "studio" else (-7 if left else 7, rise),
            textcoords="offset points",
            va="center",
            ha="right" if left else "left",
        )
    axes.axhline(floor, color="0.5", linestyle=":")
    axes.annotate("Unprocessed", (450, floor), (0, 3), textcoords="offset points", ha="right", color="0.4")
    axes.set(xscale="log", xlim=(3.5, 500), xlabel="Million MAC/s (squares: as published)", ylabel="PESQ")
    axes.margins(y=0.1)
    axes.set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
    figure.suptitle(results.provenance(False), fontsize=8, color="0.3")
    return figure


# The paper has no row for the unprocessed input. This figure subtracts it from every system, so zero is doing
# nothing.
BENEFITS = {
    "pesq": "PESQ",
    "haspi": "HASPI, default",
    "hasqi": "HASQI, default",
    "haspi_calibrated": "HASPI, calibrated",
    "hasqi_calibrated": "HASQI, calibrated",
}


@mpl.rc_context(STYLE)
def benefit(results: Results) -> Figure:
    """Each system's score minus that of the unprocessed input, on the standard test."""
    others = set(results.record.costs) - {"paper"}
    names = ["clean", *(name for name in results.record.systems["standard"][1:] if name not in others)]
    figure = Figure(figsize=(8.4, 0.9 + 0.27 * len(names)))
    for axes, (metric, title) in zip(figure.subplots(1, len(BENEFITS), sharey=True), BENEFITS.items()):
        axes.axvline(0, color="0.3", linewidth=1)
        for row, name in enumerate(names):
            if change := estimate(results, "standard", metric, name, "unprocessed"):
                colour = COLOURS[name == "paper"]
                axes.plot([change.low, change.high], [row, row], color=colour, linewidth=2)
                axes.plot(change.mean, row, "o", color=colour, markersize=4)
        axes.set(ylim=(len(names) - 0.5, -0.5))
        axes.set_title(title, fontsize=9)
        axes.locator_params(axis="x", nbins=3)
        axes.margins(x=0.12)
    figure.axes[0].set_yticks(range(len(names)), [results.label(name) for name in names])
    figure.supxlabel("Score minus that of the unprocessed input, with its 95% interval", fontsize=9)
    figure.suptitle(results.mixed_provenance("the calibrated protocol"), **NOTE)
    return figure
