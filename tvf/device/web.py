"""The denoiser in a browser, as one HTML file.

The page holds its scripts, the WebAssembly, the models and the samples. So it needs no server, and its own policy
forbids it any request. The WebAssembly is the exported C with variables in place of its constants, so any weights
are just data to it, and no export needs a compiler.
"""

import base64
import json
import re
from pathlib import Path

import numpy as np

from tvf.data.sample import SAMPLE
from tvf.device import C_FAMILIES, EXPORTED
from tvf.device.export_c import Parts, in_32_bits, parts_of
from tvf.errors import TvfError
from tvf.filters.bands import SAMPLE_RATE
from tvf.models.weights import ModelName
from tvf.project import ASSETS
from tvf.runtime.buffering import RATES

WEB = ASSETS / "web"


def loaded_values(parts: Parts) -> dict[str, np.ndarray]:
    """A model's values, in the order in which the WebAssembly's `load` reads them."""
    values: dict[str, float | np.ndarray] = {**parts.sizes, **parts.numbers, **parts.arrays}
    return {name: in_32_bits(x) for name, x in values.items()}


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _model(model: ModelName) -> dict[str, object]:
    """Each value is packed as a count, and then that many 32-bit words."""
    parts = parts_of(model, any_rate=True)
    if parts.ears == 2:
        raise TvfError(f"'{model}' needs a microphone at each ear, which the page does not offer")
    packed = b"".join(np.int32(x.size).tobytes() + x.tobytes() for x in loaded_values(parts).values())
    return {
        "name": Path(model).name,
        "shipped": model in EXPORTED,
        "family": parts.family,
        "live": bool(parts.sizes["LIVE"]),
        "rates": RATES if parts.any_rate else (parts.rate, parts.rate),
        "values": _base64(packed),
    }


def _sample(path: Path) -> dict[str, str]:
    noise = path.stem.partition("_")[2]
    return {"name": noise + path.suffix, "label": f"Sample: {noise}", "sound": _base64(path.read_bytes())}


def _data(model: ModelName) -> str:
    """Everything that the scripts need, as JSON in which no name can end the element that holds it."""
    models: list[ModelName] = [*EXPORTED] if model in EXPORTED else [*EXPORTED, model]
    data = {
        "rate": SAMPLE_RATE,
        "chosen": models.index(model),
        "models": [_model(each) for each in models],
        "code": {family: _base64((WEB / f"{family}.wasm").read_bytes()) for family in C_FAMILIES},
        "samples": [_sample(path) for path in sorted((SAMPLE / "test" / "noisy").glob("*.flac"))],
    }
    return json.dumps(data).replace("<", r"\u003c")


def live_page(model: ModelName = EXPORTED[0]) -> str:
    """The page, which offers the shipped models and opens with `model` chosen."""

    def part(name: str) -> str:
        return _data(model) if name == "data" else (WEB / name).read_text(encoding="utf-8")

    # In the template, a name between two @ stands for the data or for a file beside it.
    return re.sub(r"@([\w.]+)@", lambda found: part(found[1]), part("page.html"))
