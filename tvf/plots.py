"""One style for every figure, and the plots that recur.

Figures share a colour-blind-safe palette, a logarithmic frequency axis, and a diverging map for gains. They
are made without pyplot, so that drawing one changes no global state.
"""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import NullFormatter

from tvf.files import atomic
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.runtime.action import AXIS_HZ, Action, spectrogram_db

# The chapters and the report share these settings. The last one embeds fonts in a PDF as TrueType, so that
# its text can be searched.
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
    "pdf.fonttype": 42,
}


def log_frequency(axes: Any, which: str = "x") -> None:
    """Make one axis a labelled, logarithmic frequency axis.

    We hear frequency in octaves, so each gets the same room. The labels are those that an equaliser has on
    its panel.
    """
    axes.set(**{f"{which}scale": "log", f"{which}label": "Frequency (Hz)"})
    axis = getattr(axes, f"{which}axis")
    axis.set_ticks([30, 100, 300, 1_000, 3_000, 10_000], ["30", "100", "300", "1k", "3k", "10k"])
    axis.set_minor_formatter(NullFormatter())
    axes.set(**{f"{which}lim": (AXIS_HZ[0], AXIS_HZ[-1])})


def draw_map(
    axes: Any, values: np.ndarray, title: str, gain: bool = False, top_db: float = -25.0, start_s: float = 0.0
) -> None:
    """Draw (frames, points on `AXIS_HZ`) against time: a gain centred on 0 dB, or a level.

    A gain is drawn in blue for a cut and red for a boost, with white at 0 dB whatever the data, so that two
    pictures can be compared. A level gets the 65 dB below `top_db`.
    """
    colours = (
        {"cmap": "RdBu_r", "vmin": -30, "vmax": 30}
        if gain
        else {"cmap": "magma", "vmin": top_db - 65, "vmax": top_db}
    )
    times_s = start_s + (np.arange(len(values)) + 0.5) * FRAME / SAMPLE_RATE
    mesh = axes.pcolormesh(times_s, AXIS_HZ, values.T, shading="nearest", rasterized=True, **colours)
    log_frequency(axes, "y")
    axes.set_title(title)
    axes.grid(False)
    axes.figure.colorbar(mesh, ax=axes, label="Gain (dB)" if gain else "Level (dBFS)", pad=0.015, aspect=10)


@mpl.rc_context(STYLE)
def three_panels(
    noisy_db: np.ndarray,
    curve_db: np.ndarray,
    output_db: np.ndarray,
    note: str = "",
    width: float = 7,
    start_s: float = 0.0,
) -> Figure:
    """The noisy input, the equaliser's gain over time, and the output.

    The project's main picture reads from top to bottom: what came in, what was done, and what went out. Input
    and output share one colour scale, or a quieter output would look unchanged.
    """
    figure = Figure(figsize=(width, 5))
    axes, top_db = figure.subplots(3, sharex=True), float(noisy_db.max())
    draw_map(axes[0], noisy_db, "Noisy input", top_db=top_db, start_s=start_s)
    draw_map(axes[1], curve_db, "Equaliser", gain=True, start_s=start_s)
    draw_map(axes[2], output_db, "Output", top_db=top_db, start_s=start_s)
    axes[2].ticklabel_format(axis="x", useOffset=False)
    axes[2].set_xlabel("Time (s)")
    if note:
        figure.suptitle(note, fontsize=8, color="0.3", parse_math=False)
    return figure


def action_figure(action: Action, note: str = "") -> Figure:
    """`three_panels` for one denoised clip.

    The runtime's record of a clip holds all that those panels need.
    """
    panels = spectrogram_db(action.noisy), action.curve_db(), spectrogram_db(action.output)
    return three_panels(*panels, note, start_s=action.first_frame * FRAME / SAMPLE_RATE)


@mpl.rc_context(STYLE)
def loss_figure(curve: list[list[float]], note: str = "") -> Figure:
    """Training and validation loss from rows of (step, training, validation), with the kept checkpoint marked.

    Training keeps the weights with the lowest validation loss, which need not be the last. A ring marks them.
    """
    figure, (steps, training, validation) = Figure(figsize=(5, 2.6)), np.transpose(curve)
    axes, best = figure.subplots(), np.nanargmin(validation)
    axes.plot(steps, training, ".-", label="training")
    axes.plot(steps, validation, ".-", label="validation")
    axes.plot(steps[best], validation[best], "ko", fillstyle="none", markersize=10, label="kept")
    axes.set(xlabel="Step", ylabel="Loss")
    figure.suptitle(note, fontsize="small", color="0.3", wrap=True)
    axes.legend()
    return figure


@mpl.rc_context(STYLE)
def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, PDF or SVG file atomically, without a date in it.

    Figures are committed, so drawing one again must give the same bytes. matplotlib would put the date into a
    PDF.
    """
    kind = path.suffix[1:].lower()
    metadata = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    with atomic(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=150, metadata=metadata)


def draw_action(action: Action, title: str, path: Path) -> None:
    """Write `action_figure` to a file. Characters of the title that the font may lack become question marks.

    This is what `tvf explain` draws with. Its title is a file's name, which may be in any script.
    """
    drawable = "".join(c if c.isprintable() and ord(c) < 0x500 else "?" for c in title)
    save_figure(action_figure(action, drawable), path)
