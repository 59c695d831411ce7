"""A model as one C99 source file and its header, and as a LADSPA plug-in.

The C in `assets/c` names a model's sizes, numbers and arrays, and holds none of their values. This module takes
them from the definitions that Python uses, and puts them in front of the code as constants, so that the compiler
can fold them in and the weights stay in flash. The live page loads the same values as data. The tables of the
sample rate are constants too, but the plug-in and the page learn their rate late, so there the C computes them.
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
from numpy.typing import ArrayLike

from tvf.device import C_FAMILIES, DEFAULT_PREFIX, EXPORTED
from tvf.errors import PathError, TvfError
from tvf.files import atomic
from tvf.filters import bands, graphic
from tvf.models import architecture as spec
from tvf.models.weights import ModelName
from tvf.project import ASSETS
from tvf.runtime import paper, plus
from tvf.runtime.buffering import IMPLAUSIBLE, RATES, check_limits
from tvf.runtime.engine import load_engine

C_TYPES = {"int32": "int", "float32": "float"}
WIDE_BLOCK = 24  # sums that the C's `dense` keeps in the 32 float registers of a Cortex-M4F
NARROW_BLOCK = 8  # for the outputs that are left over
LANE_BLOCK = 6  # outputs of the band network, each of which has a sum for each of four runs


@dataclass(frozen=True, eq=False)
class Parts:
    """The values behind the names that the C uses. Every model of a family has the same names, in one order."""

    family: str
    sizes: dict[str, int]  # of arrays, so the header has them too
    numbers: dict[str, float]  # an int becomes a C int
    arrays: dict[str, np.ndarray]
    rate: int  # in Hz
    tables: dict[str, np.ndarray]  # the fields of that rate's `tvf_rate`
    any_rate: bool = False  # whether the C computes those itself, for any of RATES
    ears: int = 1


def blocked(layer: np.ndarray, wide: int = WIDE_BLOCK, narrow: int = NARROW_BLOCK) -> np.ndarray:
    """A matrix (1 + inputs, outputs) as one row, which the C's `dense` reads straight through."""
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % narrow)))
    outputs = padded.shape[1]
    rest = outputs - outputs % wide
    starts = [*range(0, rest, wide), *range(rest, outputs, narrow)]
    return np.concatenate([block.ravel() for block in np.hsplit(padded, starts[1:])])


def _named(owner: object, names: str) -> dict:
    """A constant keeps its Python name in the C."""
    return {name.upper(): getattr(owner, name) for name in names.split()}


def _analysis(frame: int, taper: np.ndarray) -> dict:
    turns = np.exp(-2j * np.pi * np.arange(len(taper) // 2) / len(taper))
    return {"frame": frame, "fft": len(taper), "taper": taper, "cosine": turns.real, "sine": turns.imag}


def _paper_parts(engine: paper.PaperEngine) -> Parts:
    sizes = {"LIVE": 0, "WINDOW": bands.FRAME, "SECTIONS": bands.SECTIONS, "WIDTH": engine.architecture.width}
    numbers = _named(spec, "POWER_FLOOR LOG_OFFSET LOG_SCALE") | _named(paper, "RUNAWAY PEAK_DECAY")
    numbers |= {"MAX_GAIN_DB": bands.MAX_GAIN_DB, "Q_LOW": bands.Q_RANGE[0], "Q_HIGH": bands.Q_RANGE[1]}
    arrays = {"FIRST": engine.kernels[0], "SECOND": engine.kernels[1], "EDGES_HZ": bands.band_edges_hz()}
    arrays |= {"DECAY": engine.decay, "LAYERS": np.concatenate([blocked(layer) for layer in engine.layers])}
    tables = _analysis(bands.FRAME, spec.analysis_window(bands.FRAME))
    return Parts("paper", sizes, numbers, arrays, bands.SAMPLE_RATE, tables)


def _plus_parts(engine: plus.PlusEngine, any_rate: bool) -> Parts:
    shape = engine.architecture
    sizes = {"LIVE": int(shape.live)}
    sizes |= _named(shape, "window sections width bands neighbours context local_width group runs recovery")
    numbers = _named(spec, "BAND_FLOOR RELATIVE_FLOOR FEATURE_SCALE FEATURE_OFFSET RECOVERY_MARGIN")
    numbers |= _named(plus, "FINE_PART OFFSET_FRAMES HIGHEST_SHARE") | _named(graphic, "MAX_SECTION_DB")
    numbers |= {
        "MIN_GAIN": float(shape.min_gain),
        "FEATURE_LIMIT": float(shape.feature_limit),
        "LOCAL": int(shape.local),
        "REMOVE_OFFSET": int(shape.remove_offset),
        "GRU": int(shape.cell == "gru"),
    }
    if shape.ears == 2:
        numbers |= {"CUE_SCALE": float(shape.cue_scale), "SPREAD_DB": float(shape.spread_db)}
        numbers |= _named(spec, "LIKENESS_MARGIN MAX_LEAD")
    freq_hz, q = graphic.centres_and_q(shape.sections, shape.spacing)
    rises, falls = spec.tracker_rates(shape).T
    first = len(engine.layers) - 4 * shape.local  # of the band network's four layers
    layers = [blocked(layer) for layer in engine.layers[:first]]
    layers += [blocked(layer, LANE_BLOCK, LANE_BLOCK) for layer in engine.layers[first:]]
    arrays = {
        "RISES": rises,
        "FALLS": falls,
        "RECOVERING": spec.recovering(shape),
        "NEARBY": spec.neighbourhoods(shape),
        "STRENGTHS": spec.band_strengths(shape),
        "STEERING": graphic.steering_matrix(freq_hz, q),
        "RAMP": np.array(spec.RAMP),
        "DECAY": engine.decay,
        "LAYERS": np.concatenate(layers),
    }
    if any_rate:
        numbers |= {"TRAINED_RATE": bands.SAMPLE_RATE, "TRAINED_FRAME": bands.FRAME}
        arrays |= {"EDGES": spec.analysis_edges(shape), "CENTRES_HZ": freq_hz, "QUALITIES": q}
    tables = _analysis(engine.frame, engine.taper) | {"edges": engine.edges}
    tables["sections"] = np.array(len(engine.q))
    tables |= {"warped": engine.tuning, "bandwidths": engine.tuning / engine.q}
    return Parts("plus", sizes, numbers, arrays, int(engine.rate), tables, any_rate, shape.ears)


def parts_of(model: ModelName, rate: int = bands.SAMPLE_RATE, any_rate: bool = False) -> Parts:
    """All that the C needs to run a model at `rate`. With `any_rate`, at any other too, if its family can."""
    check_limits(rate, channels=1)
    engine = load_engine(model, rate)
    if isinstance(engine, plus.PlusEngine):
        parts = _plus_parts(engine, any_rate)
    elif isinstance(engine, paper.PaperEngine):
        parts = _paper_parts(engine)
    else:
        raise TvfError(f"'{model}' looks ahead, so it cannot run live; use one of {', '.join(EXPORTED)}")
    if parts.rate != rate:
        raise TvfError(f"'{model}' runs only at {parts.rate} Hz; for {rate} Hz, use plus or live")
    parts.numbers["IMPLAUSIBLE"] = IMPLAUSIBLE
    return parts


def in_32_bits(value: ArrayLike) -> np.ndarray:
    """A number or an array as the C's `float` or `int`."""
    array = np.asarray(value)
    return array.astype(np.float32 if array.dtype.kind == "f" else np.int32)


def _literal(value: float) -> str:
    """Without the suffix `f`, C would compute in double precision, which a small processor does in software."""
    if isinstance(value, int):
        return str(value)
    return np.format_float_scientific(np.float32(value), trim="0") + "f"


def _braced(values: np.ndarray) -> str:
    words = [_literal(value) for value in in_32_bits(values).ravel().tolist()]
    lines = ",\n".join("    " + ", ".join(words[start : start + 6]) for start in range(0, len(words), 6))
    return f"{{\n{lines}\n}}" if np.ndim(values) else words[0]


def _defines(numbers: Mapping[str, float], prefix: str = "") -> str:
    return "".join(f"#define {prefix}{name} {_literal(value)}\n" for name, value in numbers.items())


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def c_header(parts: Parts, single: bool) -> str:
    """The text of `tvf.h`, with room for the state at the highest rate."""
    lowest, highest = RATES if parts.any_rate else (parts.rate, parts.rate)
    frame = int(parts.tables["frame"])
    ratio = highest // bands.SAMPLE_RATE
    sizes = {
        "SAMPLE_RATE": parts.rate,
        "FRAME": frame,
        "LOWEST_RATE": lowest,
        "HIGHEST_RATE": highest,
        "LONGEST_FRAME": ratio * bands.FRAME if parts.any_rate else frame,
        "FFT": ratio * parts.sizes["WINDOW"] if parts.any_rate else len(parts.tables["taper"]),
        "EARS": parts.ears,
        "FEATURES": spec.FEATURES,
        "PARTS": len(spec.RAMP),
        "SINGLE": int(single or parts.family != "paper"),
    }
    defines = _defines(sizes | parts.sizes, "TVF_")
    return Template(_asset("c/header.h")).substitute(sizes=defines, state=_asset(f"c/{parts.family}.h"))


def c_source(parts: Parts, constants: str) -> str:
    """The text of `tvf.c`, given the declarations of the model's values."""
    if not parts.any_rate:
        fields = ", ".join(f".{name} = {_braced(values)}" for name, values in parts.tables.items())
        constants += f"\nstatic const tvf_rate RATE = {{{fields}}};\n"
    common = Template(_asset("c/common.c")).substitute(constants=constants)
    return "\n".join([common, *(_asset(f"c/{name}") for name in C_FAMILIES[parts.family])])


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


def _pipewire_configuration(folder: Path, prefix: str, parts: Parts) -> str:
    """It names the built library by its full path, as a JSON string."""
    library = str(folder.resolve() / f"{prefix}_ladspa.so")
    if library.encode(errors="replace").decode() != library:
        raise PathError(folder, "PipeWire needs a path that is valid UTF-8; choose another folder")
    template = Template(_renamed(_asset("ladspa/pipewire.conf"), prefix))
    return template.substitute(
        library=json.dumps(library, ensure_ascii=False),
        comment="# " if parts.any_rate else "",
        label="stereo" if parts.ears == 2 else "mono",
        ears=parts.ears,
        position="FL FR" if parts.ears == 2 else "MONO",
    )


def c_files(
    model: ModelName,
    folder: Path,
    single: bool = False,
    prefix: str = DEFAULT_PREFIX,
    ladspa: bool = False,
    rate: int = bands.SAMPLE_RATE,
) -> dict[Path, str]:
    """The text of each file of an export, by its path: `tvf.h`, `tvf.c` and `example.c`.

    Args:
        model: A shipped model's name, or the path of a weights file.
        folder: Where the files will go.
        single: Use no double-precision arithmetic. This changes only the paper's family.
        prefix: What takes the place of `tvf` in the names of the files, functions, types and macros.
        ladspa: Add `tvf_ladspa.c`, a LADSPA plug-in, and `tvf_pipewire.conf`, which loads it.
        rate: The sample rate in Hz. With `ladspa`, the plus family can also start at any other.
    """
    parts = parts_of(model, rate, any_rate=ladspa)
    constants = _defines({**parts.sizes, **parts.numbers})
    for name, values in parts.arrays.items():
        constants += f"static const {C_TYPES[in_32_bits(values).dtype.name]} {name}[] = {_braced(values)};\n"
    texts = {
        "tvf.h": c_header(parts, single),
        "tvf.c": c_source(parts, constants),
        "example.c": Template(_asset("c/example.c")).substitute(rate=rate, ears=parts.ears),
    }
    prefix = _checked_prefix(prefix, "\n".join([*texts.values(), _plugin(DEFAULT_PREFIX) if ladspa else ""]))
    files = {folder / _renamed(name, prefix): _renamed(text, prefix) for name, text in texts.items()}
    if ladspa:
        files[folder / f"{prefix}_ladspa.c"] = _plugin(prefix)
        files[folder / f"{prefix}_pipewire.conf"] = _pipewire_configuration(folder, prefix, parts)
    return files


def write_together(files: Mapping[Path, str]) -> None:
    """No file takes its place until all are written: a new header beside old code would compile, and crash."""
    with ExitStack() as stack:
        for path, text in files.items():
            stack.enter_context(atomic(path)).write_text(text, encoding="utf-8", newline="\n")
