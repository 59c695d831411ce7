"""One colour-blind-safe style, and the plots that recur. None uses pyplot, so none changes global state."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import NullFormatter

from tvf.files import atomic
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.runtime.action import AXIS_HZ, Action, spectrogram_db

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
    "figure.figsize": (7, 2.8),
    "figure.dpi": 90,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # TrueType, so that the text can be searched
}
FRAME_S = FRAME / SAMPLE_RATE
NOTE: dict[str, Any] = {"fontsize": 9}


def log_frequency(axes: Axes, which: str = "x") -> None:
    """Make one axis a logarithmic frequency axis, labelled like an equaliser's panel."""
    axes.set(**{f"{which}scale": "log", f"{which}label": "Frequency (Hz)"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks([30, 100, 300, 1_000, 3_000, 10_000], ["30", "100", "300", "1k", "3k", "10k"])
    axis.set_minor_formatter(NullFormatter())
    axes.set(**{f"{which}lim": (AXIS_HZ[0], AXIS_HZ[-1])})


def draw_map(
    axes: Axes,
    values: np.ndarray,
    title: str,
    gain: bool = False,
    top_db: float = -25,
    start_s: float = 0,
    frame_s: float = FRAME_S,
) -> None:
    """Draw (frames, points on `AXIS_HZ`): a gain with white at 0 dB, or the 65 dB of level below `top_db`."""
    colours, low, high = ("RdBu_r", -30, 30) if gain else ("magma", top_db - 65, top_db)
    times_s = start_s + (np.arange(len(values)) + 0.5) * frame_s
    mesh = axes.pcolormesh(times_s, AXIS_HZ, values.T, cmap=colours, vmin=low, vmax=high, rasterized=True)
    log_frequency(axes, "y")
    axes.set_title(title)
    axes.grid(False)
    axes.figure.colorbar(mesh, ax=axes, label="Gain (dB)" if gain else "Level (dBFS)", pad=0.015, aspect=10)


@mpl.rc_context(STYLE)
def three_panels(panels: list[np.ndarray], note: str = "", width: float = 7, **clock: Any) -> Figure:
    """The input, the gain and the output. Both levels share a scale, or a quieter output would look unchanged."""
    noisy_db, curve_db, output_db = panels
    figure = Figure(figsize=(width, 5))
    axes = figure.subplots(3, sharex=True)
    draw_map(axes[0], noisy_db, "Noisy input", top_db=noisy_db.max(), **clock)
    draw_map(axes[1], curve_db, "Equaliser", gain=True, **clock)
    draw_map(axes[2], output_db, "Output", top_db=noisy_db.max(), **clock)
    axes[2].ticklabel_format(axis="x", useOffset=False)
    axes[2].set_xlabel("Time (s)")
    if note:
        figure.suptitle(note, parse_math=False, **NOTE)
    return figure


def action_figure(action: Action, note: str = "") -> Figure:
    """`three_panels` for one denoised clip."""
    noisy_db, output_db = (
        spectrogram_db(x, action.rate, action.frame) for x in (action.noisy, action.output)
    )
    frame_s = action.frame / action.rate
    panels = [noisy_db, action.curve_db(), output_db]
    return three_panels(panels, note, start_s=action.first_frame * frame_s, frame_s=frame_s)


@mpl.rc_context(STYLE)
def loss_figure(curve: list[list[float]], note: str = "") -> Figure:
    """Rows of (step, training loss, validation loss), with a ring round the weights that were kept."""
    steps, training, validation = np.transpose(curve)
    best = np.nanargmin(validation)
    figure = Figure(figsize=(5, 2.6))
    axes = figure.subplots()
    axes.plot(steps, training, ".-", label="training")
    axes.plot(steps, validation, ".-", label="validation")
    axes.plot(steps[best], validation[best], "ko", fillstyle="none", markersize=10, label="kept")
    axes.set(xlabel="Step", ylabel="Loss")
    figure.suptitle(note, wrap=True, **NOTE)
    axes.legend()
    return figure


@mpl.rc_context(STYLE)
def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, PDF or SVG file atomically. It holds no date, so drawing it again gives the same bytes."""
    kind = path.suffix[1:].lower()
    metadata = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    with atomic(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=150, metadata=metadata)


def draw_action(action: Action, title: str, path: Path) -> None:
    """Write `action_figure` to a file. Characters of the title that the font may lack become question marks."""
    drawable = "".join(c if c.isprintable() and ord(c) < 0x500 else "?" for c in title)
    save_figure(action_figure(action, drawable), path)
