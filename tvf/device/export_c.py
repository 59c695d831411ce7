"""A model as one C99 source file and its header.

The C code is in `assets/c`. We put the model's values in front of it as constants, so that the compiler can
fold them in and the weights stay in flash.
"""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from string import Template

import numpy as np

from tvf.device.c_parts import EXPORTS, FIXED_SIZES, Parts, parts_of
from tvf.device.ladspa import pipewire_configuration, wrapper
from tvf.device.prefix import DEFAULT_PREFIX, checked_prefix, renamed
from tvf.device.saving import save_export
from tvf.models.weights import ModelName
from tvf.project import ASSETS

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
