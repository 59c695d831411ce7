"""Sound and small plots for the chapters, so that their cells can stay on the subject."""

import base64
import html
import io
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import soundfile
from IPython.core.getipython import get_ipython
from IPython.display import HTML, Markdown
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from tvf.filters.bands import SAMPLE_RATE
from tvf.plots import STYLE, draw_map, log_frequency
from tvf.runtime.action import AXIS_HZ, spectrogram_db

Curves = dict[str, ArrayLike]


def use_style() -> None:
    """Give every plot of this notebook the project's style."""
    if (shell := get_ipython()) and hasattr(shell, "kernel"):
        shell.run_line_magic("matplotlib", "inline")
    plt.rcParams.update(STYLE)


def listen(**clips: ArrayLike) -> HTML:
    """A labelled MP3 player for each 48 kHz clip. All share one gain, so that their levels can be compared."""
    arrays = {name.replace("_", " "): np.asarray(clip, dtype=float) for name, clip in clips.items()}
    gain = 0.7 / max(1e-9, *(np.abs(clip).max() for clip in arrays.values()))
    players = []
    for name, clip in arrays.items():
        encoded = io.BytesIO()
        soundfile.write(encoded, gain * clip, SAMPLE_RATE, format="MP3", compression_level=0.6)
        source = base64.b64encode(encoded.getvalue()).decode()
        players.append(
            f'<div style="display:inline-block;margin-right:1em">{html.escape(name)}<br><audio controls '
            f'src="data:audio/mpeg;base64,{source}"></audio></div>'
        )
    return HTML("".join(players))


def table(header: list[str], rows: list[list[Any]], digits: int = 2) -> Markdown:
    """A small table, its floats rounded. Markdown reads the same in Jupyter, on GitHub and on the site."""
    cells = [
        [f"{value:.{digits}f}" if isinstance(value, float | np.floating) else str(value) for value in row]
        for row in (header, ["---"] * len(header), *rows)
    ]
    return Markdown("\n".join(f"| {' | '.join(row)} |" for row in cells))


def plot_lines(x: ArrayLike, lines: Curves, axes: Axes | None = None, **labels: Any) -> None:
    """Named curves over one x. `labels` go to `Axes.set`. A name that starts with _ is drawn thin and grey."""
    axes = axes or plt.subplots()[1]
    for name, y in lines.items():
        if name.startswith("_"):
            axes.plot(x, y, color="0.65", linewidth=0.7)
        else:
            axes.plot(x, y, label=name)
    axes.set(**labels)
    if sum(not name.startswith("_") for name in lines) > 1:
        axes.legend()


def plot_gains(lines: Curves, axes: Axes | None = None, **labels: Any) -> None:
    """Named curves in dB over `AXIS_HZ`."""
    axes = axes or plt.subplots()[1]
    plot_lines(AXIS_HZ, lines, axes, **{"ylabel": "Gain (dB)"} | labels)
    log_frequency(axes)


def plot_spectrograms(**clips: ArrayLike) -> None:
    """Spectrograms of 48 kHz clips, one above the other, on one colour scale."""
    levels = {name.replace("_", " "): spectrogram_db(np.asarray(clip)) for name, clip in clips.items()}
    size = (7, 0.4 + 1.5 * len(clips))
    _, panels = plt.subplots(len(clips), figsize=size, dpi=75, sharex=True, squeeze=False)
    for axes, (name, level_db) in zip(panels.flat, levels.items()):
        draw_map(axes, level_db, name, top_db=max(level.max() for level in levels.values()))
    panels[-1, 0].set_xlabel("Time (s)")


def plot_bars(values: dict[str, float], **labels: Any) -> None:
    """Named values as horizontal bars."""
    axes = plt.subplots(figsize=(7, 0.8 + 0.32 * len(values)))[1]
    axes.bar_label(axes.barh(list(values), list(values.values())), fmt="%.3g", padding=3)
    axes.set(**labels)
    axes.invert_yaxis()


def plot_sweep(settings: list[float], panels: dict[str, list[ArrayLike]], **labels: Any) -> list[Axes]:
    """A panel for each name: at every setting, the mean of its values that are not NaN, with a 95% interval."""
    _, row = plt.subplots(1, len(panels), figsize=(7, 2.3))
    for axes, (name, columns) in zip(row, panels.items()):
        known = [np.ma.masked_invalid(column).compressed() for column in columns]
        margins = [1.96 * values.std(ddof=1) / np.sqrt(len(values)) for values in known]
        axes.errorbar(settings, [values.mean() for values in known], margins, fmt="o-", capsize=3)
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.set(title=name, **labels)
    row[0].set_ylabel("Change from unprocessed")
    return list(row)
