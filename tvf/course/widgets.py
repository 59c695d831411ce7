"""Things to play with. Each is a plain function that draws a picture, so that it also works as a still.

We collect the picture in the kernel. `ipywidgets.interactive` has the front end do that, and a runner built on
nbclient may then wait for ever: https://github.com/jupyter/nbclient/issues/312
"""

from collections.abc import Callable
from pathlib import Path

import ipywidgets
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import Pretty, display
from IPython.utils.capture import CapturedIO, capture_output

from tvf.course.display import listen, plot_gains, plot_lines
from tvf.data.sample import sample_pair
from tvf.errors import TvfError
from tvf.filters import rbj
from tvf.filters.bands import FRAME, SAMPLE_RATE, response_db
from tvf.media.reading import read_mono
from tvf.plots import COLOURS, action_figure, draw_map
from tvf.runtime.action import AXIS_HZ, action_of


def biquad_picture(kind: str = "peaking", gain_db: float = 12, freq_hz: float = 3_000, q: float = 1) -> None:
    """One section's response beside its poles and zeros."""
    sos = getattr(rbj, kind)(gain_db, freq_hz, q).numpy()
    curve, plane = plt.subplots(1, 2, width_ratios=(2, 1))[1]
    title = f"{kind}: {gain_db:g} dB, {freq_hz:.0f} Hz, Q {q:g}"
    plot_gains({kind: response_db(sos[None], AXIS_HZ)}, curve, ylim=(-26, 26), title=title)
    plane.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.6"))
    for roots, marker, label in ((np.roots(sos[:3]), "o", "zeros"), (np.roots(sos[3:]), "x", "poles")):
        plane.plot(roots.real, roots.imag, marker, fillstyle="none", label=label)
    plane.set(aspect=1, xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xlabel="Real part of z", ylabel="Imaginary part")
    plane.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=True)


def schedule_picture(step: int = 4, frames: int = 8, sections: int = 4) -> None:
    """Which section works on which frame at one step of the systolic schedule."""
    axes = plt.subplots(figsize=(7, 2.4))[1]
    for k, n in np.ndindex(sections, frames):
        colour = COLOURS[4] if n + k == step else COLOURS[5] if n + k < step else "0.93"
        axes.add_patch(plt.Rectangle((n - 0.46, k - 0.44), 0.92, 0.88, color=colour))
        axes.text(n, k, f"step {n + k}", ha="center", va="center")
    axes.set(xlabel="Frame n", xlim=(-0.5, frames - 0.5), xticks=range(frames))
    axes.set(ylabel="Section k", ylim=(sections - 0.5, -0.5), yticks=range(sections))
    axes.set_title(f"Step {step}: orange cells run together, blue ones are done")
    axes.grid(False)


def decay_picture(decay: float = 0.9) -> None:
    """How a leaky sum follows the loudness of a sentence."""
    noisy = sample_pair()[0]
    loudness = noisy[: len(noisy) // FRAME * FRAME].reshape(-1, FRAME).std(axis=1)
    memory = (1 - decay) * np.convolve(loudness, decay ** np.arange(len(loudness)))[: len(loudness)]
    lines = {
        "input: the level of each frame": loudness,
        f"leaky sum with decay {decay:g}, times (1 − decay)": memory,
    }
    time_s = np.arange(len(loudness)) * FRAME / SAMPLE_RATE
    plot_lines(time_s, lines, xlabel="Time (s)", ylabel="RMS level", ylim=(0, 1.4 * loudness.max()))


def alpha_picture(alpha: float = 0.7) -> None:
    """The gain of the paper's model at one alpha, and the sound."""
    action = action_of(sample_pair()[0], alpha, "paper")
    axes = plt.subplots(figsize=(7, 2.2))[1]
    draw_map(axes, action.curve_db(), f"Alpha {alpha:g}", gain=True)
    axes.set_xlabel("Time (s)")
    plt.show()
    display(listen(noisy=action.noisy, output=action.output))


def recording_picture(path: Path) -> None:
    """Denoise the first 30 s of a recording with `plus`: the three panels, and both sounds."""
    audio = read_mono(path)[: 30 * SAMPLE_RATE]
    if not audio.size:
        raise TvfError("the recording holds no samples")
    action = action_of(audio, model="plus")
    figure = action_figure(action)
    figure.set_dpi(66)
    display(figure, listen(before=action.noisy, after=action.output))


# A picture gets a control for each of its arguments that is named here.
CONTROLS: dict[str, Callable[[], ipywidgets.Widget]] = {
    "kind": lambda: ipywidgets.Dropdown(options=["peaking", "low_shelf", "high_shelf"]),
    "gain_db": lambda: ipywidgets.FloatSlider(12, min=-20, max=20, step=1, continuous_update=False),
    "freq_hz": lambda: ipywidgets.FloatLogSlider(
        3_000, min=1.3, max=4.3, step=0.05, readout_format=".0f", continuous_update=False
    ),
    "q": lambda: ipywidgets.FloatSlider(1, min=0.1, max=2, continuous_update=False),
    "step": lambda: ipywidgets.IntSlider(4, min=0, max=10),
    "decay": lambda: ipywidgets.FloatSlider(0.9, min=0, max=0.99, step=0.01, continuous_update=False),
    "alpha": lambda: ipywidgets.FloatSlider(0.7, min=0, max=1, step=0.05, continuous_update=False),
}


def _show_in(output: ipywidgets.Output, drawn: CapturedIO) -> None:
    output.outputs = [
        {"output_type": "display_data", "data": shown.data, "metadata": shown.metadata}
        for shown in drawn.outputs
    ]


def explore(picture: Callable[..., None]) -> ipywidgets.Widget:
    """A picture with a control for each of its knobs. It needs a running kernel."""
    controls = {name: CONTROLS[name]() for name in picture.__annotations__ if name in CONTROLS}
    output = ipywidgets.Output()

    def redraw(_: object = None) -> None:
        with capture_output(stdout=False, stderr=False) as drawn:
            picture(**{name: control.value for name, control in controls.items()})
            plt.show()
        _show_in(output, drawn)

    for name, control in controls.items():
        control.description = name
        control.observe(redraw, "value")
    redraw()
    return ipywidgets.VBox([*controls.values(), output])


def own_recording() -> ipywidgets.Widget:
    """A box for the name of a sound file, and a button that shows its `recording_picture`.

    An upload button would send the file as one message, and Jupyter drops one of more than 10 MB without a word.
    """
    name = ipywidgets.Text(placeholder="my_recording.m4a", description="File", continuous_update=False)
    button = ipywidgets.Button(description="Denoise")
    output = ipywidgets.Output()

    def show(_: object) -> None:
        with capture_output(stdout=False, stderr=False) as drawn:
            # An upload lands in the folder that JupyterLab is showing, which is often one above the chapters.
            paths = [
                folder / Path(name.value.strip()).expanduser() for folder in map(Path, (".", "..", "../.."))
            ]
            try:
                if not (found := [path for path in paths if path.is_file()]):
                    raise TvfError(f"There is no file '{name.value}'. Put your recording in {Path.cwd()}.")
                recording_picture(found[0])
            except (TvfError, OSError) as error:
                display(Pretty(str(error)))
        _show_in(output, drawn)

    button.on_click(show)
    name.observe(show, "value")
    return ipywidgets.VBox([ipywidgets.HBox([name, button]), output])
