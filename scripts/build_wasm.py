"""Rebuild the live page's WebAssembly in `tvf/assets/web`, with clang. This is `make wasm`.

The names that `tvf export-c` defines as constants are declared here as variables, and every array has room for
the family's largest architecture. So the built files depend on the C alone, and on no weights.
"""

import hashlib
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

from tvf.device import C_FAMILIES
from tvf.device.cortex import call
from tvf.device.export_c import C_TYPES, Parts, c_header, c_source, parts_of
from tvf.device.web import WEB, loaded_values
from tvf.models.architecture import CHOICES

OPTIONS = (
    *("--target=wasm32-wasi", "-O2", "-nostartfiles", "-Wl,--no-entry"),
    *("-Wl,--strip-all", "-Wl,--stack-first", "-Wl,-z,stack-size=262144"),
)


def largest_sizes(parts: Parts) -> dict[str, int]:
    """The largest that each size can be. In the paper's family only the width is free."""
    largest = {name.upper(): max(allowed) for name, allowed in CHOICES.items()}
    if parts.family == "paper":
        return parts.sizes | {"WIDTH": largest["WIDTH"]}
    largest |= {"LIVE": 1, "RUNS": largest["SECTIONS"]}
    return {name: largest[name] for name in parts.sizes}


def sources(family: str) -> dict[str, str]:
    """The files to compile. The shipped model of the family's name supplies the names and their types."""
    parts = parts_of(family, any_rate=True)
    declarations = []
    assignments = []
    for name, value in loaded_values(parts).items():
        kind = C_TYPES[value.dtype.name]
        if value.ndim:
            declarations.append(f"static const {kind} *{name};")
            assignments.append(f"    {name} = next(&words);")
        else:
            declarations.append(f"static {kind} {name};")
            assignments.append(f"    {name} = *(const {kind} *)next(&words);")
    exports = Template((WEB / "exports.c").read_text(encoding="utf-8"))
    code = c_source(parts, "\n".join(declarations)) + exports.substitute(assignments="\n".join(assignments))
    return {"tvf.h": c_header(replace(parts, sizes=largest_sizes(parts)), single=False), "tvf.c": code}


def stamp(family: str) -> bytes:
    """A last section, which browsers skip. Its digest tells a stale build from a fresh one with no compiler."""
    digest = hashlib.sha256(repr((sources(family), OPTIONS)).encode()).digest()
    section = b"\x06source" + digest  # a name starts with its length
    return bytes([0, len(section)]) + section


def compiled(family: str) -> bytes:
    """One family's WebAssembly."""
    with TemporaryDirectory() as folder:
        for name, text in sources(family).items():
            Path(folder, name).write_text(text, encoding="utf-8")
        call("clang", *OPTIONS, "tvf.c", "-o", "tvf.wasm", cwd=Path(folder))
        return Path(folder, "tvf.wasm").read_bytes() + stamp(family)


if __name__ == "__main__":
    if not shutil.which("clang"):
        sys.exit("this needs clang; on Debian 12: apt install clang lld wasi-libc libclang-rt-14-dev-wasm32")
    for family in C_FAMILIES:
        (WEB / f"{family}.wasm").write_bytes(compiled(family))
