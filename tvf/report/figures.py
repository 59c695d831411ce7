"""The report's figures, drawn from stored results."""

import math
from itertools import cycle, pairwise

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tvf.filters.bands import FRAME, SAMPLE_RATE, SECTIONS
from tvf.models.architecture import CONV_FEATURES
from tvf.plots import COLOURS, FRAME_S, NOTE, STYLE, log_frequency, loss_figure, three_panels
from tvf.report.estimates import estimate
from tvf.report.table import caption, total_cost
from tvf.study.results import PUBLISHED, RUMBLE_HZ, THIRDS_HZ, Results, Spectra

BLUE = COLOURS[0]
RED = COLOURS[1]
OFFLINE_MS = 55  # where a model that looks ahead is drawn
SWEPT = {
    "Clean speech": ("standard", "clean"),
    "The standard test, unprocessed": ("standard", "unprocessed"),
    "The same at −5 dB": ("hard_-5", "unprocessed"),
}
BENEFITS = {
    "pesq": "PESQ",
    "haspi": "HASPI, default",
    "hasqi": "HASQI, default",
    "haspi_calibrated": "HASPI, calibrated",
    "hasqi_calibrated": "HASQI, calibrated",
}


def _draw_interval(axes: Axes, row: int, mean: float, low: float, high: float, colour: str = BLUE) -> None:
    axes.plot([low, high], [row, row], color=colour, linewidth=2)
    axes.plot(mean, row, "o", color=colour, markersize=4)


@mpl.rc_context(STYLE)
def levels(results: Results) -> Figure | None:
    """HASPI with no hearing aid against the level of the speech, and beside it the calibrated protocol."""
    if not (levels_db := results.record.levels_db):
        return None
    figure = Figure(figsize=(6.4, 2.4))
    unaided, aided = figure.subplots(1, 2, sharey=True, width_ratios=(6, 1))
    for label, (test, system) in SWEPT.items():
        metrics = [*(f"haspi_{level:g}spl" for level in levels_db), "haspi_calibrated"]
        *means, calibrated = (
            results.scores(test, system, m)[results.record.small_subset].mean() for m in metrics
        )
        unaided.plot(levels_db, means, "o-", label=label, markersize=4)
        aided.plot(65, calibrated, "o", markersize=4)
    unaided.set(
        xlabel="Level of the speech (dB SPL)", ylabel="HASPI", title="No hearing aid", ylim=(0.35, 1.03)
    )
    aided.set(xticks=[65], title="Calibrated")
    unaided.legend(loc="lower left")
    return figure


@mpl.rc_context(STYLE)
def instability(results: Results) -> Figure | None:
    """The ringing of one section after a click, when two stable settings are held or take turns."""
    if not results.record.ringing:
        return None
    figure = Figure(figsize=(6.4, 2.2))
    axes = figure.subplots()
    for (label, levels_db), line in zip(results.record.ringing.items(), ("-", "-", "--", ":")):
        axes.plot(2 * FRAME_S * np.arange(len(levels_db)), levels_db, line, label=label)
    axes.set(xlabel="Time after a click at 0 dB (s)", ylabel="Output (dB)", ylim=(-150, 70))
    figure.legend(loc="outside right center")
    return figure


@mpl.rc_context(STYLE)
def spectra_figure(spectra: dict[str, Spectra]) -> Figure:
    """Where the speech and the noise of each test lie."""
    figure = Figure(figsize=(5.6, 2.6))
    panels = figure.subplots(1, len(spectra), sharey=True, squeeze=False)[0]
    for axes, (test, spectrum) in zip(panels, spectra.items()):
        axes.axvspan(THIRDS_HZ[0], RUMBLE_HZ, color="0.92")
        axes.plot(THIRDS_HZ, spectrum.speech, label="speech")
        axes.plot(THIRDS_HZ, spectrum.noise, label="noise")
        log_frequency(axes)
        rumble = f"{spectrum.rumble:.0%} of the noise below {RUMBLE_HZ} Hz"
        axes.set_title(f"{test.capitalize()}, {spectrum.files} files:\n{rumble}")
        axes.set(xlim=(THIRDS_HZ[0], THIRDS_HZ[-1]), ylim=(-38, 0))
    panels[0].set_ylabel("Share in a third octave (dB)")
    panels[-1].legend(loc="lower center")
    return figure


def noise(results: Results) -> Figure | None:
    """`spectra_figure` of a stored run."""
    return spectra_figure(results.record.spectra) if results.record.spectra else None


@mpl.rc_context(STYLE)
def alpha(results: Results) -> Figure:
    """What is given up for quiet as alpha rises."""
    figure = Figure(figsize=(5.6, 2.6))
    alphas = results.record.alphas
    labels = {"mos_sig": f"{results.mos.upper()} signal (1 to 5)", "haspi": "HASPI (0 to 1)"}
    quiet = [results.scores("hard_-5", name, "mos_bak").mean() for name in alphas]
    panels = figure.subplots(1, 2)
    for axes, (metric, label) in zip(panels, labels.items()):
        means = [results.scores("hard_-5", name, metric).mean() for name in alphas]
        axes.plot(quiet, means, color="0.7", zorder=1)
        dots = axes.scatter(quiet, means, c=list(alphas.values()), cmap="viridis", vmin=0, vmax=1, zorder=2)
        axes.set(xlabel=f"{results.mos.upper()} noise (higher is quieter)", ylabel=label)
    figure.colorbar(dots, ax=panels, label="alpha")
    figure.suptitle(caption(results, "alpha"), **NOTE)
    return figure


@mpl.rc_context(STYLE)
def quality_and_cost(results: Results) -> Figure:
    """PESQ on each test, against MAC/s and against latency. The baselines' costs are the published ones."""
    record = results.record
    costs = {name: (cost["macs"], cost["latency_ms"]) for name, cost in PUBLISHED["cost"].items()}
    for model in record.costs:
        shape = record.training[model].recipe.architecture
        latency_ms = 0 if shape.live else 1e3 * shape.frame / SAMPLE_RATE
        costs[model] = total_cost(results, model)[1], latency_ms if shape.causal else OFFLINE_MS
    tests = [test for test in ("standard", "everyday") if results.files(test)]
    figure = Figure(figsize=(7.4, 0.6 + 1.7 * len(tests)))
    for test, row in zip(tests, figure.subplots(len(tests), 2, sharex="col", sharey="row", squeeze=False)):
        for name, mark in zip(filter(costs.get, record.systems["standard"]), cycle("sD^vo*Xd")):
            pesq = results.scores(test, name, "pesq").mean()
            look = {
                "color": RED if name in record.costs else BLUE,
                "label": results.label(name),
                "mfc": "none",
                "ms": 7,
            }
            row[0].plot(costs[name][0] / 1e6, pesq, mark, **look)
            row[1].plot(costs[name][1], pesq, mark, **look)
        for axes in row:
            axes.axhline(
                results.scores(test, "unprocessed", "pesq").mean(), color="0.4", ls=":", label="Unprocessed"
            )
            axes.margins(0.1)
        row[0].set(xscale="log", ylabel=f"PESQ, {test} test")
    row[0].set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
    row[1].set_xticks([0, 10, 20, 30, 40, OFFLINE_MS], ["0", "10", "20", "30", "40", "offline"])
    row[0].set_xlabel("Million MAC/s")
    row[1].set_xlabel("Latency (ms)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center")
    return figure


@mpl.rc_context(STYLE)
def benefit(results: Results) -> Figure:
    """Each system's score minus that of the unprocessed input, on the standard test."""
    left_out = {"unprocessed", *results.record.costs} - {"paper"}
    names = ["clean", *(name for name in results.record.systems["standard"] if name not in left_out)]
    figure = Figure(figsize=(7.4, 0.7 + 0.22 * len(names)))
    for axes, (metric, title) in zip(figure.subplots(1, len(BENEFITS), sharey=True), BENEFITS.items()):
        axes.axvline(0, color="0.3", linewidth=1)
        for row, name in enumerate(names):
            if change := estimate(results, "standard", metric, name, "unprocessed"):
                _draw_interval(axes, row, *change, RED if name == "paper" else BLUE)
        axes.set(ylim=(len(names) - 0.5, -0.5))
        axes.set_title(title.replace(" ", "\n"), fontsize=9)
        axes.locator_params(axis="x", nbins=3)
        axes.margins(x=0.12)
    figure.axes[0].set_yticks(range(len(names)), [results.label(name) for name in names])
    figure.supxlabel("Score minus that of the unprocessed input, with its 95% interval", fontsize=9)
    return figure


@mpl.rc_context(STYLE)
def architecture(results: Results) -> Figure:
    """The control path above the audio path, with the sizes counted from the model."""
    labels = {
        (0, 1): f"Log spectrum\n{FRAME // 2 + 1} bins",
        (1, 1): f"Two convolutions\n{CONV_FEATURES} features",
        (2, 1): f"Two FWP layers\n{results.record.training['paper'].recipe.architecture.width} wide",
        (3, 1): f"Head and sigmoid\n{3 * SECTIONS} knobs",
        (4, 1): "Gain, frequency, Q\nto coefficients",
        (0, 0): f"Noisy frame\n{FRAME} samples",
        (4, 0): f"Cascade of\n{SECTIONS} biquads",
        (5, 0): f"Denoised\n{FRAME} samples",
    }
    figure = Figure(figsize=(8.4, 2.1))
    axes = figure.subplots()
    boxes = {}
    for (x, y), text in labels.items():
        colour = BLUE if y else RED
        box = {"boxstyle": "round,pad=0.45", "facecolor": colour + "22", "edgecolor": colour}
        boxes[x, y] = axes.text(x, y, text, ha="center", va="center", bbox=box, fontsize=9).get_bbox_patch()
    for x, stage in enumerate(("analysis", "convolutions", "controller", "head", "coefficients")):
        count = results.record.costs["paper"][stage].parameters
        axes.text(x, 1.38, f"{count:,} weights" if count else "no weights", ha="center", fontsize=9)
    path = [(0, 0), *((x, 1) for x in range(5)), (4, 0), (5, 0)]
    for start, end in [*pairwise(path), ((0, 0), (4, 0))]:
        arrow = {"arrowstyle": "-|>", "color": "0.2", "patchA": boxes[start], "patchB": boxes[end]}
        axes.annotate("", end, start, arrowprops=arrow)
    axes.text(2, 0.08, "the audio passes through nothing but the filters", ha="center", fontsize=9)
    axes.set(xlim=(-0.5, 5.4), ylim=(-0.25, 1.55))
    axes.axis("off")
    return figure


def spectrograms(results: Results) -> Figure:
    """One clip of the hard test, and what the equaliser did to it."""
    panels = list(np.load(results.folder / "example.npy").astype(float))
    return three_panels(panels, caption(results, "spectrograms"), width=5.6)


def showcase(results: Results) -> Figure | None:
    """The model plus on one validation mixture."""
    if not results.record.showcase or not (results.folder / "showcase.npy").is_file():
        return None
    panels = list(np.load(results.folder / "showcase.npy").astype(float))
    figure = three_panels(panels, caption(results, "showcase"))
    for axes in figure.axes[:3]:
        axes.set_ylim(60, 8_000)  # the mixtures hold nothing higher
    return figure


def retraining(results: Results) -> Figure | None:
    """The loss curve of the retrained DeepFilterNet3, with a point for each epoch."""
    retrained = results.record.retrained
    return loss_figure(retrained.curve, caption(results, "retraining")) if retrained else None


@mpl.rc_context(STYLE)
def curves(results: Results) -> Figure:
    """The validation loss of every run of the paper's model. Their losses differ, so each has its own scale."""
    record = results.record
    names: dict[str, str] = {}
    for name in (*record.recipes, "wide", "narrow", *record.loss_weights, *record.probes):
        names.setdefault(record.training[name].key or name, name)
    rows = math.ceil(len(names) / 3)
    figure = Figure(figsize=(8.4, 0.5 + 1.9 * rows))
    panels = figure.subplots(rows, 3, squeeze=False).ravel()
    for axes, name in zip(panels, names.values()):
        for run in (record.training[seed] for seed in (name, *record.seeds.get(name, []))):
            steps, _, losses = np.transpose(run.curve)
            axes.plot(steps, losses, ".-", markersize=3, label=f"seed {run.recipe.seed}")
        axes.set(title=name, xlabel="Step", ylabel="Validation loss")
        axes.legend()
    for axes in panels[len(names) :]:
        axes.remove()
    figure.suptitle(caption(results, "curves"), **NOTE)
    return figure


# A figure's files take the name of its function.
_OF_MODELS = (architecture, spectrograms, showcase, retraining, curves)
FIGURES = (*_OF_MODELS, benefit, alpha, quality_and_cost, levels, instability, noise)
