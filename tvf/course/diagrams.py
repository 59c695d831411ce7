"""Boxes and arrows. A box is its column, its row and its text, and the boxes of row 0 are orange."""

from collections.abc import Mapping
from itertools import pairwise

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from tvf.models.architecture import FEATURES, Architecture
from tvf.plots import COLOURS


def plot_boxes(boxes: Mapping[str, tuple[float, float, str]], *paths: str) -> Axes:
    """Named boxes, and arrows along each path. A path is names with spaces between them."""
    _, axes = plt.subplots(figsize=(7.5, 2.9))
    drawn = {}
    for name, (x, y, text) in boxes.items():
        colour = COLOURS[0 if y else 1]
        style = {"boxstyle": "round,pad=0.45", "facecolor": colour + "22", "edgecolor": colour}
        drawn[name] = axes.text(x, y, text, ha="center", va="center", bbox=style, fontsize=8.5)
    for start, end in (step for path in paths for step in pairwise(path.split())):
        ends = {"patchA": drawn[start].get_bbox_patch(), "patchB": drawn[end].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "color": "0.2"} | ends
        axes.annotate("", drawn[end].get_position(), drawn[start].get_position(), arrowprops=arrow)
    axes.set(xlim=(-0.45, 4.6), ylim=(-0.35, 2.35))
    axes.axis("off")
    return axes


def plot_plus(shape: Architecture) -> None:
    """The sound runs along row 0, and the rows above it work once a frame."""
    boxes = {
        "offset": (0, 0, "Noisy sound,\nless its offset"),
        "bands": (0, 1, f"Energies of\n{shape.bands} bands"),
        "trackers": (1, 1, f"Trackers: {FEATURES}\nfeatures a band"),
        "controller": (1.5, 2, f"Controller: a GRU of {shape.width},\nwhich sees every band"),
        "network": (2.1, 1, f"Band network:\n{shape.runs} runs, on {shape.neighbours}\nbands each"),
        "steering": (3.2, 1, f"{shape.sections} wanted gains,\nthrough the\nsteering matrix"),
        "filters": (3.2, 0, f"{shape.sections} sections and\na broadband gain"),
        "output": (4.2, 0, "Denoised\nsound"),
    }
    axes = plot_boxes(boxes, " ".join(boxes), "trackers network", "offset filters")
    for x, y, note in ((1.6, 0.08, "every sample"), (1.87, 1.52, "advice")):
        axes.text(x, y, note, color="0.35", fontsize=8)
