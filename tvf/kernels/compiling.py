"""How a Python function becomes a *kernel*, which numba compiles to machine code and keeps on disk.

numba's cache notices a change only in a kernel's own file, though a kernel also holds the functions and the
constants that it takes from other files. So ours lies in a folder named by one digest of all those sources.
"""

import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import user_cache_dir

from tvf.errors import TvfError

Kernel = Callable[..., Any]
_config: Any = numba.config  # its settings are made at run time
PACKAGE = Path(__file__).parent.parent
PATTERNS = (  # of every module that has a kernel, or a constant that a kernel uses
    *("kernels/*", "runtime/*", "hearing/*", "data/augment", "data/events"),
    *("filters/bands", "filters/graphic", "models/architecture", "models/offset"),
)
SOURCES = sorted(path for pattern in PATTERNS for path in PACKAGE.glob(f"{pattern}.py"))
KEPT = 4  # folders, the most recently used, since several versions may share one place


@cache
def cache_folder() -> Path | None:
    """The folder for these sources, in the first place that can be written to."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for path in SOURCES:
        digest.update(path.read_bytes())
    chosen = [_config.CACHE_DIR] if _config.CACHE_DIR else []
    for place in (*chosen, PACKAGE / "__pycache__", user_cache_dir("numba", False)):
        folder = Path(place, "tvf-kernels", digest.hexdigest()[:16]).absolute()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        with suppress(OSError):  # another process may be clearing them too
            folder.touch()
            for old in sorted(folder.parent.iterdir(), key=os.path.getmtime)[:-KEPT]:
                shutil.rmtree(old)
        return folder
    logging.getLogger("tvf").warning(
        "tvf: compiled code cannot be stored, so every run compiles it again; "
        "set NUMBA_CACHE_DIR to a folder that can be written to"
    )
    return None


class _Cache(FunctionCache):
    """numba's cache, in our folder."""

    def __init__(self, function: Kernel, folder: Path) -> None:
        self.folder = folder
        usual, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:  # other libraries keep their own
            _config.CACHE_DIR = usual

    def load_overload(self, sig: tuple, target_context: object) -> CompileResult | None:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception as error:  # unpickling can raise anything
            raise TvfError(
                f"the cache of compiled code is damaged; delete the folder {self.folder}"
            ) from error
        # Two processes that store at once can give one file to two signatures.
        return loaded if loaded and loaded.signature.args == tuple(sig) else None

    def save_overload(self, sig: tuple, data: CompileResult) -> None:
        with suppress(OSError):  # a full disk only costs the next run time
            super().save_overload(sig, data)


def compiled(function: Kernel, inline: Literal["never", "always"] = "never") -> Kernel:
    """Compile with no GIL and with fused multiply-adds. numba's other liberties would assume that no NaN occurs."""
    kernel: Any = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy", inline=inline)(function)
    if Path(function.__code__.co_filename) in SOURCES and (folder := cache_folder()):
        kernel._cache = _Cache(function, folder)
    return kernel


def inlined(function: Kernel) -> Kernel:
    """`compiled`, but compiled callers take its body as their own, so it is not compiled twice."""
    return compiled(function, "always")


_VERSIONS: dict[tuple[Kernel, Hashable], Kernel] = {}


def call_as(kind: Hashable, kernel: Any, *arguments: object) -> Any:
    """Call a kernel without finding its arguments' types, which takes a quarter as long as a frame does.

    The caller promises that calls of one `kind` have the same types.
    """
    if (kernel, kind) not in _VERSIONS:
        _VERSIONS[kernel, kind] = kernel.compile(tuple(map(numba.typeof, arguments)))
    return _VERSIONS[kernel, kind](*arguments)
