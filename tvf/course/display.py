"""Sound and small plots for the chapters, so that their cells can stay on the subject.

Players hold short MP3 clips, to keep the stored notebooks small.
"""

import base64
import html
import io
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import soundfile
from IPython.core.getipython import get_ipython
from IPython.display import HTML, Markdown

from tvf.filters.bands import SAMPLE_RATE
from tvf.plots import STYLE, draw_map, log_frequency
from tvf.runtime.action import AXIS_HZ, spectrogram_db


def use_style() -> None:
    """Give every plot of this notebook the project's style."""
    if (shell := get_ipython()) and hasattr(shell, "kernel"):
        shell.run_line_magic("matplotlib", "inline")
    plt.rcParams.update(STYLE)


def listen(**clips: Any) -> HTML:
    """A labelled player for each 48 kHz clip. All share one gain, so that their levels can be compared."""
    arrays, players = {name: np.asarray(clip, dtype=float) for name, clip in clips.items()}, []
    gain = 0.7 / max(1e-9, *(np.abs(clip).max() for clip in arrays.values()))
    for name, clip in arrays.items():
        soundfile.write(
            encoded := io.BytesIO(), gain * clip, SAMPLE_RATE, format="MP3", compression_level=0.6
        )
        source, label = base64.b64encode(encoded.getvalue()).decode(), html.escape(name.replace("_", " "))
        players.append(
            f'<div style="display:inline-block;margin-right:1em">{label}<br><audio controls '
            f'src="data:audio/mpeg;base64,{source}"></audio></div>'
        )
    return HTML("".join(players))


def table(header: list[str], rows: list[list[Any]], digits: int = 2) -> Markdown:
    """A small table, its floats rounded.

    A table is Markdown, which reads the same in Jupyter, on GitHub and on the site.
    """
    cells = [
        [f"{value:.{digits}f}" if isinstance(value, float | np.floating) else str(value) for value in row]
        for row in (header, ["---"] * len(header), *rows)
    ]
    return Markdown("\n".join(f"| {' | '.join(row)} |" for row in cells))


def plot_lines(x: Any, lines: dict[str, Any], axes: Any = None, **labels: Any) -> None:
    """Named curves over one x. `labels` go to `Axes.set`. A name that starts with _ is drawn thin and grey.

    A chapter says what to draw, as named curves, and these functions do the drawing.
    """
    axes = axes or plt.subplots()[1]
    for name, y in lines.items():
        axes.plot(x, y, **({"color": "0.65", "linewidth": 0.7} if name.startswith("_") else {"label": name}))
    axes.set(**labels)
    if sum(not name.startswith("_") for name in lines) > 1:
        axes.legend()


def plot_gains(lines: dict[str, Any], axes: Any = None, **labels: Any) -> None:
    """Named curves in dB over `AXIS_HZ`."""
    axes = axes or plt.subplots()[1]
    plot_lines(AXIS_HZ, lines, axes, **{"ylabel": "Gain (dB)"} | labels)
    log_frequency(axes)


def plot_spectrograms(**clips: Any) -> None:
    """Spectrograms of 48 kHz clips, one above the other, on one colour scale.

    Spectrograms that are to be compared must share a colour scale, as players share a gain.
    """
    levels = {name.replace("_", " "): spectrogram_db(np.asarray(clip)) for name, clip in clips.items()}
    axes = plt.subplots(len(clips), figsize=(7, 0.4 + 1.5 * len(clips)), dpi=75, sharex=True, squeeze=False)[
        1
    ][:, 0]
    for panel, (name, level_db) in zip(axes, levels.items()):
        draw_map(panel, level_db, name, top_db=max(level.max() for level in levels.values()))
    axes[-1].set_xlabel("Time (s)")


def plot_bars(values: dict[str, float], **labels: Any) -> None:
    """Named values as horizontal bars."""
    axes = plt.subplots(figsize=(7, 0.8 + 0.32 * len(values)))[1]
    axes.bar_label(axes.barh(list(values), list(values.values())), fmt="%.3g", padding=3)
    axes.set(**labels)
    axes.invert_yaxis()


def mean_and_margin(values: Any) -> tuple[float, float]:
    """The mean of the values that are not NaN, and half the width of its 95% interval.

    A sweep is drawn with its uncertainty: the mean over the test files, and 1.96 standard errors on either
    side, which is a 95% interval.
    """
    known = np.asarray(values)[~np.isnan(values)]
    return float(known.mean()), float(1.96 * known.std(ddof=1) / np.sqrt(len(known)))


def plot_sweep(settings: list[float], panels: dict[str, list[Any]], **labels: Any) -> list[Any]:
    """A panel for each name: at every setting, the mean and interval of its per-file values. Returns the axes."""
    row = plt.subplots(1, len(panels), figsize=(7, 2.3))[1]
    for axes, (name, columns) in zip(row, panels.items()):
        axes.errorbar(
            settings, *np.transpose([mean_and_margin(column) for column in columns]), fmt="o-", capsize=3
        )
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.set(title=name, **labels)
    row[0].set_ylabel("Change from unprocessed")
    return list(row)
