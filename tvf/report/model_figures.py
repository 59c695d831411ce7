"""What a model is made of, what it does to one clip, and how its training went.

Every figure is drawn from stored results, and names the profile and the files behind it.
"""

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from tvf.filters.bands import FRAME, SECTIONS
from tvf.models.architecture import CONV_FEATURES
from tvf.plots import COLOURS, STYLE, loss_figure, three_panels
from tvf.report.result_figures import NOTE
from tvf.report.table import source_text, training_text
from tvf.study.results import Results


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
