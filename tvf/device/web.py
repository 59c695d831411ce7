"""The denoiser in a browser, as one HTML file.

The page holds its scripts, the WebAssembly, the models and the samples. So it needs no server, works from a
disk, and can be sent to a class as one file. Its own policy forbids it any request.
"""

import base64
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from tvf.data.sample import SAMPLE
from tvf.device.c_parts import EXPORTED, parts_of
from tvf.device.export_c import SOURCES
from tvf.device.saving import save_export
from tvf.device.wasm import WEB, packed_values, prebuilt
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.weights import DEFAULT_MODEL, SHIPPED, ModelName

# Weights of your own are listed after the shipped models, under the name of their file.
ABOUT = {
    "plus": "The default, and our own design. It hears each frame of sound before it filters it, "
    "which delays the sound by 8 ms. It works at any input level.",
    "live": "Our design with no delay. It sets the equaliser from past sound alone, "
    "so it removes noise a little less well than plus. It works at any input level.",
    "paper": "The design of Rota, Ratmanski, Coldenhoff and Cernak, in “An Interpretable, Controllable "
    "Time-Varying IIR Denoiser for On-Device Assistive Hearing”, as we trained it. "
    "It expects speech near −26 dB on the input’s meter.",
}


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _model(model: ModelName) -> dict[str, object]:
    parts = parts_of(model)
    return {
        "name": Path(model).stem if model in SHIPPED else Path(model).name,
        "about": ABOUT[str(model)] if model in SHIPPED else "The weights that this page was exported with.",
        "family": parts.family,
        "live": bool(parts.sizes["LIVE"]),
        "frame": FRAME,
        "values": _text(packed_values(parts)),
    }


def _sample(path: Path) -> dict[str, str]:
    noise = path.stem.partition("_")[2]
    return {"name": noise + path.suffix, "label": f"Sample: {noise}", "sound": _text(path.read_bytes())}


def _data(model: ModelName) -> str:
    """Everything that the scripts need, as JSON in which no name can end the element that holds it."""
    models: list[ModelName] = [*EXPORTED] if model in EXPORTED else [*EXPORTED, model]
    data = {
        "rate": SAMPLE_RATE,
        "chosen": models.index(model),
        "models": [_model(each) for each in models],
        "code": {family: _text(prebuilt(family).read_bytes()) for family in SOURCES},
        "samples": [_sample(path) for path in sorted((SAMPLE / "test" / "noisy").glob("*.flac"))],
    }
    return json.dumps(data).replace("<", r"\u003c")


def export_web(
    folder: Path, model: ModelName = DEFAULT_MODEL, *, notify: Callable[[str], object] = warnings.warn
) -> Path:
    """Write `index.html` into a folder. The page offers the shipped models, and opens with `model` chosen.

    Any `index.html` there but an unedited export is kept as `index.original.html`, and `notify` is told so.

    In the template, a name between two `@` stands for the data or for a file beside it.
    """

    def part(name: str) -> str:
        return _data(model) if name == "data" else (WEB / name).read_text(encoding="utf-8")

    path = Path(folder) / "index.html"
    save_export({path: re.sub(r"@([\w.]+)@", lambda found: part(found[1]), part("page.html"))}, notify)
    return path
