"""What a model is made of, what it does to one clip, and how its training went.

Every figure is drawn from stored results, and names the profile and the files behind it.
"""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tvf.filters.bands import FRAME, SECTIONS
from tvf.models.architecture import CONV_FEATURES
from tvf.plots import COLOURS, STYLE, log_frequency, loss_figure, three_panels
from tvf.report.claims import Measured
from tvf.report.claims import claims as judged_claims
from tvf.report.estimates import estimate
from tvf.report.table import source_text, total_cost, training_text
from tvf.study.results import PUBLISHED, RUMBLE_HZ, THIRDS_HZ, Results, Spectra, published

# The claims, the sweeps, quality against cost and the tests' noise, drawn from stored results. In all of
# these figures, a hollow diamond is a published value.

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


@mpl.rc_context(STYLE)
def architecture(results: Results) -> Figure:
    """The control path above the audio path, with the sizes counted from the model."""
    count = {
        stage: f"{parameters:,} weights" for stage, (parameters, _) in results.record.costs["paper"].items()
    }
    width = results.record.training["paper"].recipe.architecture.width
    control = [
        (f"Log spectrum\n{FRAME // 2 + 1} bins", "no weights"),
        (f"Two convolutions\n{CONV_FEATURES} features", count["convolutions"]),
        (f"Two FWP layers\n{width} wide", count["controller"]),
        (f"Head and sigmoid\n{3 * SECTIONS} knobs", count["head"]),
        ("Gain, frequency, Q\nto coefficients", "no weights"),
    ]
    audio = {
        0: f"Noisy frame\n{FRAME} samples",
        4: f"Cascade of\n{SECTIONS} biquads",
        5: f"Denoised\n{FRAME} samples",
    }
    figure = Figure(figsize=(8.4, 2.1))
    axes, boxes = figure.subplots(), {}
    for (x, y), text in (
        {(x, 1): text for x, (text, _) in enumerate(control)} | {(x, 0): text for x, text in audio.items()}
    ).items():
        style = {
            "boxstyle": "round,pad=0.45",
            "facecolor": COLOURS[1 - y] + "22",
            "edgecolor": COLOURS[1 - y],
        }
        boxes[x, y] = axes.text(x, y, text, ha="center", va="center", bbox=style, fontsize=8.5)
    for x, (_, note) in enumerate(control):
        axes.text(x, 1.38, note, ha="center", color="0.35", fontsize=8)
    path = [(0, 0), *((x, 1) for x in range(5)), (4, 0), (5, 0)]
    for start, end in [*zip(path, path[1:]), ((0, 0), (4, 0))]:
        arrow = {
            "arrowstyle": "-|>",
            "color": "0.2",
            "patchA": boxes[start].get_bbox_patch(),
            "patchB": boxes[end].get_bbox_patch(),
        }
        axes.annotate("", end, start, arrowprops=arrow)
    axes.text(
        2, 0.08, "the audio passes through nothing but the filters", ha="center", color="0.35", fontsize=8
    )
    axes.text(
        2,
        -0.3,
        "The sizes are counted from our implementation",
        ha="center",
        color="0.35",
        fontsize=7,
    )
    axes.set(xlim=(-0.5, 5.4), ylim=(-0.35, 1.55))
    axes.axis("off")
    return figure


def spectrograms(results: Results) -> Figure:
    """One clip of the hard test, and what the equaliser did to it."""
    noisy, curve, output = np.load(results.folder / "example.npy").astype(float)
    note = f"The file {results.record.example} of {source_text(results.record.test)}, remixed at −5 dB"
    return three_panels(noisy, curve, output, note, width=5.6)


def training(results: Results) -> Figure:
    """The loss curve of the main model."""
    story = results.record.training["paper"]
    return loss_figure(
        story.curve,
        f"Trained on {training_text(story)}; {story.recipe.validation_clips} validation clips",
    )


@mpl.rc_context(STYLE)
def curves(results: Results) -> Figure:
    """The validation loss of every run of the paper's model, a line for each seed.

    Losses with different weights cannot be compared, so each run has a panel and a scale of its own.
    """
    run, names = results.record, dict[str, str]()
    for name in (*run.recipes, "wide", "narrow", *run.loss_weights, *run.probes):
        names.setdefault(run.training[name].key or name, name)
    figure = Figure(figsize=(8.4, 0.5 + 1.9 * (rows := -(-len(names) // 3))))
    panels = figure.subplots(rows, 3, squeeze=False).ravel()
    for axes, name in zip(panels, names.values()):
        for story in (run.training[seed] for seed in (name, *run.seeds.get(name, []))):
            steps, _, losses = np.transpose(story.curve)
            axes.plot(steps, losses, ".-", markersize=3, label=f"seed {story.recipe.seed}")
        axes.set(title=name, xlabel="Step", ylabel="Validation loss")
        axes.legend()
    for axes in panels[len(names) :]:
        axes.remove()
    figure.suptitle(f"Trained on {training_text(run.training['paper'])}", **NOTE)
    return figure


def showcase(results: Results) -> Figure | None:
    """The default model on one validation mixture."""
    if not results.record.showcase or not (results.folder / "showcase.npy").is_file():
        return None
    noisy, curve, output = np.load(results.folder / "showcase.npy").astype(float)
    note = f"The model plus, on one validation mixture of {source_text(results.record.dev.speech)}, at 5 dB"
    figure = three_panels(noisy, curve, output, note)
    for axes in figure.axes[:3]:
        axes.set_ylim(60, 8_000)  # the mixtures hold nothing higher
    return figure


def retraining(results: Results) -> Figure | None:
    """The loss curve of the retrained DeepFilterNet3, with a point for each epoch."""
    if not (retrained := results.record.retrained):
        return None
    return loss_figure(
        retrained.curve, f"DeepFilterNet3, trained on {training_text(results.record.training['paper'])}"
    )
