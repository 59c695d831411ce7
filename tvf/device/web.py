"""The denoiser in a browser, as one HTML file.

The page holds its scripts, the WebAssembly, the models and the samples. So it needs no server, works from a
disk, and can be sent to a class as one file. Its own policy forbids it any request.
"""

import base64
import hashlib
import json
import re
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

import numpy as np

from tvf.data.sample import SAMPLE
from tvf.device.cortex import call
from tvf.device.export_c import C_TYPES, EXPORTED, SOURCES, Parts, c_header, c_source, parts_of, save_export
from tvf.errors import TvfError
from tvf.files import atomic
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.architecture import CHOICES
from tvf.models.families import family_named
from tvf.models.weights import DEFAULT_MODEL, SHIPPED, ModelName
from tvf.project import ASSETS

# The exported C, built once for every model of a family. `tvf export-c` writes a model's values into the
# source as constants. Here we declare the same names as variables, and give every array room for the largest
# architecture. So the two files in `assets/web` depend on the C source alone. Any weights, of any shape, are
# just data to them, and only a change to the C calls for `make wasm` and a compiler.

# Each value is a count and then that many 32-bit words. The C reads them in the order in which they are
# written.
WEB = ASSETS / "web"


def _values(parts: Parts) -> dict[str, np.ndarray]:
    numbers = {**parts.sizes, **parts.numbers}
    return {
        name: np.array(x, "i4" if isinstance(x, int) else "f4") for name, x in numbers.items()
    } | parts.arrays


def packed_values(parts: Parts) -> bytes:
    """A model's values, as the WebAssembly's `load` takes them."""
    return b"".join(np.int32(x.size).tobytes() + x.tobytes() for x in _values(parts).values())


def _room(parts: Parts) -> dict[str, int]:
    """The largest that each size can be.

    The shipped model that has a family's name supplies the names and their types, but none of the values.
    """
    free = [name for name in family_named(parts.family).settings if name in CHOICES]
    largest = {name.upper(): max(CHOICES[name]) for name in free}
    if "RUNS" in parts.sizes:
        largest |= {"LIVE": 1, "RUNS": largest["SECTIONS"]}
    return {name: largest.get(name, size) for name, size in parts.sizes.items()}


def wasm_sources(family: str) -> dict[str, str]:
    """The files that a family's WebAssembly is built from, by name."""
    parts, declarations, assignments = parts_of(family), [], []
    for name, value in _values(parts).items():
        kind = C_TYPES[value.dtype.name]
        declarations.append(f"static const {kind} *{name};" if value.ndim else f"static {kind} {name};")
        assignments.append(f"    {name} = {'' if value.ndim else f'*(const {kind} *)'}next(&words);")
    exports = Template((WEB / "exports.c").read_text("utf-8")).substitute(assignments="\n".join(assignments))
    return {
        "tvf.h": c_header(family, _room(parts), single=False),
        "tvf.c": c_source(family, "\n".join(declarations)) + exports,
    }


# A built file ends with a digest of its source and options, in a section that browsers skip. That lets a test
# tell a stale file from a fresh one on a machine with no compiler.
OPTIONS = (
    *("--target=wasm32-wasi", "-O2", "-nostartfiles", "-Wl,--no-entry"),
    *("-Wl,--strip-all", "-Wl,--stack-first", "-Wl,-z,stack-size=262144"),
)


def stamp(family: str) -> bytes:
    """The custom section that a build of today's source ends with."""
    digest = hashlib.sha256(repr((wasm_sources(family), OPTIONS)).encode()).digest()
    section = b"\x06source" + digest  # a name starts with its length
    return bytes([0, len(section)]) + section


def compile_wasm(family: str) -> bytes:
    """Build one family's WebAssembly with clang."""
    if not shutil.which("clang"):
        raise TvfError(
            "this needs clang; on Debian 12: apt install clang lld wasi-libc libclang-rt-14-dev-wasm32"
        )
    with TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in wasm_sources(family).items():
            (folder / file).write_text(text, encoding="utf-8")
        call("clang", *OPTIONS, "tvf.c", "-o", "tvf.wasm", cwd=folder)
        return (folder / "tvf.wasm").read_bytes() + stamp(family)


def prebuilt(family: str) -> Path:
    """The file that comes with the package."""
    return WEB / f"{family}.wasm"


def rebuild() -> None:
    """Replace the prebuilt files. This is `make wasm`."""
    for family in SOURCES:
        with atomic(prebuilt(family)) as temporary:
            temporary.write_bytes(compile_wasm(family))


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
