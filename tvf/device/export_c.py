"""A model as one C99 source file and its header, and as a LADSPA plug-in.

The C in `assets/c` names a model's sizes, numbers and arrays, and holds none of their values. This module takes
them from the definitions that Python uses, and puts them in front of the code as constants, so that the compiler
can fold them in and the weights stay in flash. The live page loads the same values as data.
"""

import json
import re
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from string import Template

import numpy as np

from tvf.device import C_FAMILIES, DEFAULT_PREFIX, EXPORTED
from tvf.errors import PathError, TvfError
from tvf.files import atomic
from tvf.filters import bands, graphic
from tvf.models import architecture as spec
from tvf.models.weights import ModelName
from tvf.project import ASSETS
from tvf.runtime import paper, plus
from tvf.runtime.buffering import IMPLAUSIBLE
from tvf.runtime.engine import load_engine

C_TYPES = {"int32": "int", "float32": "float"}
WIDE_BLOCK = 24  # sums that the C's `dense` keeps in the 32 float registers of a Cortex-M4F
NARROW_BLOCK = 8  # for the outputs that are left over


@dataclass(frozen=True, eq=False)
class Parts:
    """The values behind the names that the C uses. Every model of a family has the same names, in one order."""

    family: str
    sizes: dict[str, int]  # of arrays, so the header has them too
    numbers: dict[str, float]  # an int becomes a C int
    arrays: dict[str, np.ndarray]


def blocked(layer: np.ndarray) -> np.ndarray:
    """A matrix (1 + inputs, outputs) as one row, which the C's `dense` reads straight through."""
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % NARROW_BLOCK)))
    outputs = padded.shape[1]
    wide = outputs - outputs % WIDE_BLOCK
    starts = [*range(0, wide, WIDE_BLOCK), *range(wide, outputs, NARROW_BLOCK)]
    return np.concatenate([block.ravel() for block in np.hsplit(padded, starts[1:])])


def _named(owner: object, names: str) -> dict:
    """A constant keeps its Python name in the C."""
    return {name.upper(): getattr(owner, name) for name in names.split()}


def _paper_parts(engine: paper.PaperEngine) -> Parts:
    sizes = {"LIVE": 0, "WINDOW": bands.FRAME, "SECTIONS": bands.SECTIONS, "WIDTH": engine.architecture.width}
    numbers = _named(spec, "POWER_FLOOR LOG_OFFSET LOG_SCALE") | _named(paper, "RUNAWAY PEAK_DECAY")
    numbers |= {"MAX_GAIN_DB": bands.MAX_GAIN_DB, "Q_LOW": bands.Q_RANGE[0], "Q_HIGH": bands.Q_RANGE[1]}
    arrays = {"FIRST": engine.kernels[0], "SECOND": engine.kernels[1], "EDGES_HZ": bands.band_edges_hz()}
    return Parts("paper", sizes, numbers, arrays)


def _plus_parts(engine: plus.PlusEngine) -> Parts:
    shape = engine.architecture
    sizes = {"LIVE": int(shape.live)}
    sizes |= _named(shape, "window sections width bands neighbours context local_width group runs recovery")
    numbers = _named(spec, "BAND_FLOOR RELATIVE_FLOOR FEATURE_SCALE FEATURE_OFFSET RECOVERY_MARGIN")
    numbers |= _named(spec, "OFFSET_MEMORY OFFSET_STILL")
    numbers |= {
        "FINE_PART": plus.FINE_PART,
        "MAX_SECTION_DB": graphic.MAX_SECTION_DB,
        "MIN_GAIN": float(shape.min_gain),
        "FEATURE_LIMIT": float(shape.feature_limit),
        "LOCAL": int(shape.local),
        "REMOVE_OFFSET": int(shape.remove_offset),
        "GRU": int(shape.cell == "gru"),
    }
    freq_hz, q = graphic.centres_and_q(shape.sections, shape.spacing)
    warped = np.tan(np.pi * freq_hz / bands.SAMPLE_RATE)
    rises, falls = spec.tracker_rates(shape).T
    arrays = {
        "EDGES": spec.analysis_edges(shape),
        "RISES": rises,
        "FALLS": falls,
        "RECOVERING": spec.recovering(shape),
        "NEARBY": spec.neighbourhoods(shape),
        "STRENGTHS": spec.band_strengths(shape),
        "STEERING": graphic.steering_matrix(freq_hz, q),
        "WARPED": warped,
        "BANDWIDTHS": warped / q,
        "RAMP": np.array(spec.RAMP),
    }
    return Parts("plus", sizes, numbers, arrays)


def parts_of(model: ModelName) -> Parts:
    """Everything that the C needs to run a model, in 32 bits."""
    engine = load_engine(model)
    if isinstance(engine, plus.PlusEngine):
        own = _plus_parts(engine)
    elif isinstance(engine, paper.PaperEngine):
        own = _paper_parts(engine)
    else:
        raise TvfError(f"'{model}' looks ahead, so it cannot run live; use one of {', '.join(EXPORTED)}")
    window = own.sizes["WINDOW"]
    angles = -2 * np.pi * np.arange(window // 2) / window
    arrays = own.arrays | {
        "TAPER": spec.analysis_window(window),
        "COSINE": np.cos(angles),
        "SINE": np.sin(angles),
        "DECAY": engine.decay,
        "LAYERS": np.concatenate([blocked(layer) for layer in engine.layers]),
    }
    narrow = {name: x.astype(np.float32 if x.dtype.kind == "f" else np.int32) for name, x in arrays.items()}
    return Parts(own.family, own.sizes, own.numbers | {"IMPLAUSIBLE": IMPLAUSIBLE}, narrow)


def _literal(value: float) -> str:
    """Without the suffix `f`, C would compute in double precision, which a small processor does in software."""
    if isinstance(value, int):
        return str(value)
    return np.format_float_scientific(np.float32(value), trim="0") + "f"


def _array(name: str, values: np.ndarray) -> str:
    words = [_literal(value) for value in values.ravel().tolist()]
    lines = ",\n".join("    " + ", ".join(words[start : start + 6]) for start in range(0, len(words), 6))
    return f"static const {C_TYPES[values.dtype.name]} {name}[{len(words)}] = {{\n{lines}\n}};\n"


def _defines(numbers: Mapping[str, float], prefix: str = "") -> str:
    return "".join(f"#define {prefix}{name} {_literal(value)}\n" for name, value in numbers.items())


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def uses_doubles(family: str, single: bool) -> bool:
    """Only the paper's filters compute in double precision, and `single` stops that."""
    return family == "paper" and not single


def c_header(family: str, sizes: dict[str, int], single: bool) -> str:
    """The text of `tvf.h`, with room for the state of a model of these sizes."""
    fixed = _named(bands, "SAMPLE_RATE FRAME") | {
        "FEATURES": spec.FEATURES,
        "PART": bands.FRAME // len(spec.RAMP),
    }
    defines = _defines(fixed | sizes | {"SINGLE": int(not uses_doubles(family, single))}, "TVF_")
    return Template(_asset("c/header.h")).substitute(sizes=defines, state=_asset(f"c/{family}.h"))


def c_source(family: str, constants: str) -> str:
    """The text of `tvf.c`, given the declarations of the model's values."""
    common = Template(_asset("c/common.c")).substitute(constants=constants)
    return "\n".join([common, *(_asset(f"c/{name}") for name in C_FAMILIES[family])])


def _renamed(text: str, prefix: str) -> str:
    """Every public name starts with `tvf_` or `TVF_`, so replacing that start keeps two exports apart."""
    return re.sub(r"\bTVF(?=_)", prefix.upper(), re.sub(r"\btvf(?=_|\.[ch]\b)", prefix, text))


def _checked_prefix(prefix: str, code: str) -> str:
    """The prefix without a final underscore. `run` is refused, since the code has its own `run_sample`."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise TvfError(
            f"the prefix must be a letter and then up to 39 letters, digits or underscores, got {prefix!r}"
        )
    prefix = prefix.rstrip("_")
    names = set(re.findall(r"\b[A-Za-z]\w*(?:\.[ch]\b)?", code))
    public = {name for name in names if _renamed(name, "other") != name}
    if clashes := sorted({_renamed(name, prefix) for name in public} & (names - public)):
        raise TvfError(f"the prefix '{prefix}' would make {clashes[0]}, which is in use; choose another")
    return prefix


def build_line(prefix: str) -> str:
    """The command that builds the plug-in, in the export's folder."""
    flags = "-std=c99 -O2 -shared -fPIC -fvisibility=hidden"
    return f"cc {flags} {prefix}_ladspa.c {prefix}.c -lm -o {prefix}_ladspa.so"


def _plugin(prefix: str) -> str:
    """Some hosts know a plug-in by a number under 2²⁴. Mono gets an even one from the prefix, and stereo the next."""
    template = Template(_renamed(_asset("ladspa/plugin.c"), prefix))
    identifier = 2**23 + 2 * (zlib.crc32(prefix.encode()) % 2**22)
    return template.substitute(build=build_line(prefix), identifier=identifier)


def _pipewire_configuration(folder: Path, prefix: str) -> str:
    """It names the built library by its full path, as a JSON string."""
    library = str(folder.resolve() / f"{prefix}_ladspa.so")
    if library.encode(errors="replace").decode() != library:
        raise PathError(folder, "PipeWire needs a path that is valid UTF-8; choose another folder")
    template = Template(_renamed(_asset("ladspa/pipewire.conf"), prefix))
    return template.substitute(library=json.dumps(library, ensure_ascii=False))


def c_files(
    model: ModelName, folder: Path, single: bool = False, prefix: str = DEFAULT_PREFIX, ladspa: bool = False
) -> dict[Path, str]:
    """The text of each file of an export, by its path: `tvf.h`, `tvf.c` and `example.c`.

    Args:
        model: A shipped model's name, or the path of a weights file.
        folder: Where the files will go.
        single: Use no double-precision arithmetic. This changes only the paper's family.
        prefix: What takes the place of `tvf` in the names of the files, functions, types and macros.
        ladspa: Add `tvf_ladspa.c`, a LADSPA plug-in, and `tvf_pipewire.conf`, which loads it.
    """
    parts = parts_of(model)
    arrays = "".join(_array(name, values) for name, values in parts.arrays.items())
    texts = {
        "tvf.h": c_header(parts.family, parts.sizes, single),
        "tvf.c": c_source(parts.family, _defines({**parts.sizes, **parts.numbers}) + "\n" + arrays),
        "example.c": _asset("c/example.c"),
    }
    prefix = _checked_prefix(prefix, "\n".join([*texts.values(), _plugin(DEFAULT_PREFIX) if ladspa else ""]))
    files = {folder / _renamed(name, prefix): _renamed(text, prefix) for name, text in texts.items()}
    if ladspa:
        files[folder / f"{prefix}_ladspa.c"] = _plugin(prefix)
        files[folder / f"{prefix}_pipewire.conf"] = _pipewire_configuration(folder, prefix)
    return files


def write_together(files: Mapping[Path, str]) -> None:
    """No file takes its place until all are written: a new header beside old code would compile, and crash."""
    with ExitStack() as stack:
        for path, text in files.items():
            stack.enter_context(atomic(path)).write_text(text, encoding="utf-8", newline="\n")
