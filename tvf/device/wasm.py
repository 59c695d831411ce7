"""The exported C, built once for every model of a family.

`tvf export-c` writes a model's values into the source as constants. Here we declare the same names as
variables, and give every array room for the largest architecture. So the two files in `assets/web` depend on
the C source alone. Any weights, of any shape, are just data to them, and only a change to the C calls for
`make wasm` and a compiler.
"""

import hashlib
import shutil
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

import numpy as np

from tvf.device.c_parts import Parts, parts_of
from tvf.device.driver import call
from tvf.device.export_c import C_TYPES, SOURCES, c_header, c_source
from tvf.errors import TvfError
from tvf.files import atomic
from tvf.models.architecture import CHOICES
from tvf.models.families import family_named
from tvf.project import ASSETS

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
