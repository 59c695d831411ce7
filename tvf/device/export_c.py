"""A model as one C99 source file and its header.

The C code is in `assets/c`. We put the model's values in front of it as constants, so that the compiler can
fold them in and the weights stay in flash.
"""

import json
import re
import warnings
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from os.path import lexists
from pathlib import Path
from pkgutil import resolve_name
from string import Template
from typing import Any

import numpy as np

from tvf.errors import PathError, TvfError
from tvf.files import key_of, scratch
from tvf.filters import bands, graphic
from tvf.models import architecture as spec
from tvf.models.families import FAMILIES
from tvf.models.weights import ModelName
from tvf.project import ASSETS
from tvf.runtime import paper, plus
from tvf.runtime.engine import load_engine
from tvf.runtime.stream import IMPLAUSIBLE

# Sizes, numbers and arrays, taken from the same definitions that Python uses. The C code in `assets/c` holds
# no constant of a model. It names them, and this module gives each name its value. `tvf export-c` writes the
# values into the source, and the browser's page loads them as data.


@dataclass(frozen=True, eq=False)
class Parts:
    """The values behind the names that the C code uses.

    Every model of a family has the same names, in the same order. Only the values differ.
    """

    family: str
    sizes: dict[str, int]  # of arrays, so the header has them too
    numbers: dict[str, float]  # an int becomes a C int
    arrays: dict[str, np.ndarray]


def blocked(layer: np.ndarray) -> np.ndarray:
    """A matrix (1 + inputs, outputs) as one row, in the order in which the C's `dense` reads it.

    A Cortex-M4F has 32 registers for floats. The C keeps 24 sums in them while it reads the weights straight
    through, so that each weight costs one load and one multiply-add. Outputs that are left over go in eights.
    """
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % 8)))
    outputs = padded.shape[1]
    wide = outputs - outputs % 24
    starts = [*range(0, wide, 24), *range(wide, outputs, 8)]
    return np.concatenate([block.ravel() for block in np.hsplit(padded, starts[1:])])


def _named(owner: object, names: str) -> dict:
    """A constant keeps its Python name in the C."""
    return {name.upper(): getattr(owner, name) for name in names.split()}


def paper_parts(engine: paper.PaperEngine) -> Parts:
    """The sizes and constants of the paper's family."""
    sizes = {"LIVE": 0, "WINDOW": bands.FRAME, "SECTIONS": bands.SECTIONS, "WIDTH": engine.architecture.width}
    numbers = _named(spec, "POWER_FLOOR LOG_OFFSET LOG_SCALE") | _named(paper, "RUNAWAY PEAK_DECAY")
    numbers |= _named(bands, "MAX_GAIN_DB") | dict(zip(("Q_LOW", "Q_HIGH"), bands.Q_RANGE))
    arrays = dict(zip(("FIRST", "SECOND"), engine.kernels), EDGES_HZ=bands.band_edges_hz())
    return Parts("paper", sizes, numbers, arrays)


def _plus_arrays(shape: spec.Architecture) -> dict[str, np.ndarray]:
    freq_hz, q = graphic.centres_and_q(shape.sections, shape.spacing)
    warped, (rises, falls) = np.tan(np.pi * freq_hz / bands.SAMPLE_RATE), spec.tracker_rates(shape).T
    return {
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


def plus_parts(engine: plus.PlusEngine) -> Parts:
    """The sizes and constants of the plus family."""
    shape = engine.architecture
    sizes = _named(
        shape, "live window sections width bands neighbours context local_width group runs recovery"
    )
    numbers = _named(spec, "BAND_FLOOR RELATIVE_FLOOR FEATURE_SCALE FEATURE_OFFSET RECOVERY_MARGIN")
    numbers |= _named(spec, "OFFSET_MEMORY OFFSET_STILL") | _named(plus, "FINE_PART")
    numbers |= _named(graphic, "MAX_SECTION_DB")
    numbers |= {"MIN_GAIN": float(shape.min_gain), "FEATURE_LIMIT": float(shape.feature_limit)}
    switches = _named(shape, "local remove_offset") | {"GRU": shape.cell == "gru"}
    numbers |= {name: int(bool(on)) for name, on in switches.items()}
    return Parts("plus", {name: int(size) for name, size in sizes.items()}, numbers, _plus_arrays(shape))


# The spectrum and the layers are common to both families. Arrays become 32-bit, since that is all that the
# device has.
EXPORTS = {family.name: family.export for family in FAMILIES if family.export}
EXPORTED = tuple(name for family in FAMILIES if family.export for name in family.shipped)
FIXED_SIZES = _named(bands, "SAMPLE_RATE FRAME") | _named(spec, "FEATURES") | _named(plus, "PART")


def parts_of(model: ModelName) -> Parts:
    """Everything that the C code needs to run a model."""
    engine: Any = load_engine(model)
    if (export := engine.architecture.kind.export) is None:
        cause = (
            "has no version in C"
            if engine.architecture.kind.streams
            else "looks ahead, so it cannot run live"
        )
        raise TvfError(f"'{model}' {cause}; use one of {', '.join(EXPORTED)}")
    own = resolve_name(export.parts)(engine)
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


# Renames an export, so that one program can hold several models. C has one namespace. Every name that an
# export makes public starts with `tvf_` or `TVF_`, its include guard too, so replacing that start is enough
# to keep two exports apart.

DEFAULT_PREFIX = "tvf"


def renamed(text: str, prefix: str) -> str:
    """The text with `prefix` in place of `tvf` in the names of functions, types, macros and files."""
    return re.sub(r"\bTVF(?=_)", prefix.upper(), re.sub(r"\btvf(?=_|\.[ch]\b)", prefix, text))


def checked_prefix(prefix: str, code: str) -> str:
    """The prefix without a final underscore, if it gives valid and distinct names in this C code.

    A few prefixes would turn a public name into one that the code already uses: `run` makes `run_sample`,
    which is one of its own functions, and `math` makes `math.h`. We refuse those here, where we can say why.
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise TvfError(
            f"the prefix must be a letter and then up to 39 letters, digits or underscores, got {prefix!r}"
        )
    prefix, names = prefix.rstrip("_"), set(re.findall(r"\b[A-Za-z]\w*(?:\.[ch]\b)?", code))
    ours = {name for name in names if renamed(name, "other") != name}
    if clashes := sorted({renamed(name, prefix) for name in ours} & (names - ours)):
        raise TvfError(f"the prefix '{prefix}' would make {clashes[0]}, which is in use; choose another")
    return prefix


# The files that make an export a plug-in, and a denoised microphone in PipeWire. LADSPA is the plug-in
# interface that FFmpeg and PipeWire both load. The wrapper is `assets/ladspa/plugin.c`. It is the same for
# every model, because the exported header says whether the model is live or needs whole frames.


def build_line(prefix: str) -> str:
    """The command that builds the plug-in, in the export's folder."""
    flags = "-std=c99 -O2 -shared -fPIC -fvisibility=hidden"
    return f"cc {flags} {prefix}_ladspa.c {prefix}.c -lm -o {prefix}_ladspa.so"


def wrapper(prefix: str) -> str:
    """The C source of the plug-in.

    Some hosts know a plug-in by a number, which must be under 2²⁴. We derive it from the prefix, so that two
    exports with different prefixes can be installed together. The mono label gets an even number, and the
    stereo label the next.
    """
    template = renamed((ASSETS / "ladspa" / "plugin.c").read_text(encoding="utf-8"), prefix)
    identifier = 2**23 + 2 * (zlib.crc32(prefix.encode()) % 2**22)
    return Template(template).substitute(build=build_line(prefix), identifier=identifier)


def pipewire_configuration(folder: Path, prefix: str) -> str:
    """A file for `pipewire.conf.d` that adds a denoised microphone, once the plug-in is built in `folder`.

    PipeWire's configuration names the built library by its full path, as a JSON string.
    """
    template = renamed((ASSETS / "ladspa" / "pipewire.conf").read_text(encoding="utf-8"), prefix)
    library = str(folder.resolve() / f"{prefix}_ladspa.so")
    if library.encode(errors="replace").decode() != library:
        raise PathError(folder, "PipeWire needs a path that is valid UTF-8; choose another folder")
    return Template(template).substitute(library=json.dumps(library, ensure_ascii=False))


# Writes all of an export's files or none, and keeps any file of the user's that is in the way. An export goes
# into a folder that may hold other work, such as an `index.html` or an edited `example.c`. That must not be
# lost. But exporting twice should not leave a copy of the first export either, so each file ends with a
# comment that holds a digest of the rest. A file whose digest still matches is ours, and may be replaced.

_COMMENTS = {".c": "/* {} */", ".h": "/* {} */", ".conf": "# {}", ".html": "<!-- {} -->"}


def _with_digest(text: str, suffix: str) -> str:
    note = f"Digest {key_of(text)}, by which the next export tells whether this file was edited."
    return text + _COMMENTS[suffix].format(note) + "\n"


def _is_unedited(path: Path) -> bool:
    """Whether the file is as an export wrote it, apart from its line endings, which Git may change."""
    try:
        text = path.read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return False
    return text == _with_digest(text[: text.rfind("\n", 0, -1) + 1], path.suffix)


def _name_to_keep(path: Path) -> Path:
    """Any other file is renamed. A page stays a page, as `index.original.html`. A source file becomes
    `example.c.original`, because many builds compile every `.c` file in a folder, and PipeWire loads every
    `.conf`.
    """
    marks = (f".original{f'-{n}' * (n > 1)}" for n in count(1))
    names = (path.stem + mark + path.suffix if path.suffix == ".html" else path.name + mark for mark in marks)
    return next(kept for kept in map(path.with_name, names) if not lexists(kept))


def _staged(path: Path, text: str, temporaries: ExitStack) -> Path:
    """A new header beside an old source file would compile, and then crash. So every file is written in full
    under a temporary name before any takes its place, and if a rename fails, the earlier ones are undone.
    """
    if path.exists() and not path.is_file():
        raise PathError(path, "is a folder, not a file" if path.is_dir() else "is not a regular file")
    temporary = temporaries.enter_context(scratch(path))
    try:
        temporary.write_text(_with_digest(text, path.suffix), encoding="utf-8", newline="\n")
    except OSError as error:
        raise PathError(path, f"cannot be written ({error.strerror}), so nothing was exported") from error
    return temporary


def save_export(files: Mapping[Path, str], notify: Callable[[str], object]) -> None:
    """Write each text to its path, or change nothing. `notify` gets a line for each file that was kept."""
    kept = {path: _name_to_keep(path) for path in files if lexists(path) and not _is_unedited(path)}
    with ExitStack() as temporaries, ExitStack() as undo:
        staged = {path: _staged(path, text, temporaries) for path, text in files.items()}
        for path, temporary in staged.items():
            if lexists(path):
                old = path.replace(kept.get(path) or temporaries.enter_context(scratch(path)))
                undo.callback(old.replace, path)
            else:
                undo.callback(path.unlink, missing_ok=True)
            temporary.replace(path)
        undo.pop_all()
    for path, name in kept.items():
        notify(f"{path}: the file that was there may hold your own work, so it is kept as {name.name}")


# A float gets the suffix `f`. Without it C would compute in double precision, which a small processor does in
# software.
C_TYPES = {"int32": "int", "float32": "float", "float64": "double"}


def _literal(value: np.generic) -> str:
    if not isinstance(value, np.floating):
        return str(value)
    return np.format_float_scientific(value, trim="0") + "f" * (value.dtype == np.float32)


def c_array(name: str, values: np.ndarray) -> str:
    """A constant array of int32, float32 or float64, with every digit that it needs."""
    words = [_literal(value) for value in values.ravel()]
    lines = ",\n".join("    " + ", ".join(words[start : start + 6]) for start in range(0, len(words), 6))
    return f"static const {C_TYPES[values.dtype.name]} {name}[{len(words)}] = {{\n{lines}\n}};\n"


def _defines(numbers: Mapping[str, float], prefix: str = "") -> str:
    return "".join(
        f"#define {prefix}{name} {value if isinstance(value, int) else _literal(np.float32(value))}\n"
        for name, value in numbers.items()
    )


# The header sets aside room for the state. The source is the code that the families share, and then the
# family's own.
SOURCES = {family: list(export.sources) for family, export in sorted(EXPORTS.items())}


def _template(name: str) -> str:
    return (ASSETS / "c" / name).read_text(encoding="utf-8")


def c_header(family: str, sizes: dict[str, int], single: bool) -> str:
    """The text of `tvf.h`, with room for a model of these sizes."""
    defines = _defines(FIXED_SIZES | sizes | {"SINGLE": int(single or not EXPORTS[family].double)}, "TVF_")
    return Template(_template("header.h")).substitute(sizes=defines, state=_template(f"{family}.h"))


def c_source(family: str, constants: str) -> str:
    """The text of `tvf.c`, given the declarations of the model's values."""
    common = Template(_template("common.c")).substitute(constants=constants)
    return "\n".join([common, *map(_template, SOURCES[family])])


def _constants(parts: Parts) -> str:
    arrays = "".join(c_array(name, values) for name, values in parts.arrays.items())
    return f"{_defines({**parts.sizes, **parts.numbers})}\n{arrays}"


# The files get the chosen prefix, and are saved together with those of the plug-in, if it was asked for.
def export_c(
    model: ModelName,
    folder: Path,
    single: bool = False,
    *,
    prefix: str = DEFAULT_PREFIX,
    ladspa: bool = False,
    notify: Callable[[str], object] = warnings.warn,
) -> list[Path]:
    """Write a model as C99: `tvf.h`, `tvf.c` and `example.c`. Either all the files are written, or none is.

    Args:
        model: A shipped model's name, or the path of a weights file.
        folder: Where to write. It is created if it is missing.
        single: Use no double-precision arithmetic. This changes only the paper's family.
        prefix: What takes the place of `tvf` in the names of the files, functions, types and macros.
        ladspa: Also write `tvf_ladspa.c`, a LADSPA plug-in, and `tvf_pipewire.conf`, which loads it.
        notify: Called with one line for each edited or foreign file that was renamed to make room.

    Returns:
        The paths that were written, in the order above.

    Raises:
        TvfError: The model has no version in C, the prefix is unusable, or a file cannot be written.
    """
    parts, folder = parts_of(model), Path(folder)
    texts = {
        "tvf.h": c_header(parts.family, parts.sizes, single),
        "tvf.c": c_source(parts.family, _constants(parts)),
        "example.c": _template("example.c"),
    }
    prefix = checked_prefix(prefix, "\n".join([*texts.values(), wrapper(DEFAULT_PREFIX) if ladspa else ""]))
    files = {folder / renamed(name, prefix): renamed(text, prefix) for name, text in texts.items()}
    if ladspa:
        files[folder / f"{prefix}_ladspa.c"] = wrapper(prefix)
        files[folder / f"{prefix}_pipewire.conf"] = pipewire_configuration(folder, prefix)
    save_export(files, notify)
    return list(files)
