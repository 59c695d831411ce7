"""How a Python function becomes a kernel, and two ways to avoid numba's overheads.

A *kernel* is a function that numba compiles to machine code. Every kernel of the project gets the same
options. Of numba's liberties with arithmetic we allow one, fusing a multiplication with an addition. The
others would let it assume that NaN never occurs, and we check for NaN.
"""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import typeof
from numba.core import caching, serialize, sigutils

from tvf.errors import TvfError
from tvf.files import atomic, key_of

Kernel = Callable[..., Any]

# Keeps each kernel's machine code on disk, for as long as nothing that it was compiled from changes.
# Compiling a kernel takes seconds, so the result is stored. We replace numba's own cache for two reasons. It
# notices changes only in a kernel's own file, though a kernel also contains the functions and constants that
# it uses from other files. And it trusts what it finds on disk, so a damaged file can stop a program or give
# it the wrong code. `tests/test_kernel_cache.py` edits, damages and blocks the cache of a small package, and
# checks what is compiled again.


def _names(code: CodeType) -> list[str]:
    """The global names and attributes that some code uses, with those of the functions inside it.

    A function's bytecode lists the global names that it uses. We follow those names to other kernels, to
    helpers and modules of the same package, and to constants, and describe everything that we meet. An edit
    to any of it changes the description. An edit to anything else, or to a comment, does not.
    """
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return [*code.co_names, *inner]


def _used_by(function: FunctionType, package: str) -> Iterator[Any]:
    """The values behind a function's global names. A module of the package gives the attributes that are named."""
    names = _names(function.__code__)
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] == package:
            yield from (vars(value)[name] for name in names if name in vars(value))


def described(thing: Any, package: str, seen: set[int]) -> object:
    """A value as lists and strings, with all that it draws on. `seen` holds the functions already described."""
    if hasattr(thing, "py_func") or hasattr(thing, "_defn"):  # a kernel or an intrinsic
        parts = [getattr(thing, "py_func", None) or thing._defn, getattr(thing, "targetoptions", {})]
    elif isinstance(thing, FunctionType) and thing.__module__.partition(".")[0] == package:
        if id(thing) in seen:
            return thing.__name__
        seen.add(id(thing))
        captured = [cell.cell_contents for cell in thing.__closure__ or ()]
        parts = [thing.__code__, thing.__defaults__, captured, *_used_by(thing, package)]
    elif isinstance(thing, CodeType):
        parts = [thing.co_code, thing.co_names, thing.co_consts]
    elif isinstance(thing, dict):
        parts = list(thing.items())
    elif isinstance(thing, tuple | list | set | frozenset):
        parts = list(thing) if isinstance(thing, tuple | list) else sorted(thing, key=repr)
    elif isinstance(thing, np.ndarray):
        return repr((thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()))
    else:
        return repr((getattr(thing, "__qualname__", thing), getattr(thing, "_fields", None)))
    return [described(part, package, seen) for part in parts]


# Three more things shape the machine code without being named in it: the compiler's version, the arithmetic
# of our vector type, and the order of the fields in a named tuple that is passed in.
_VECTOR_TYPE = hashlib.sha256((files("tvf") / "kernels" / "simd.py").read_bytes()).hexdigest()
_COMPILER = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)


def _layout(kind: Any) -> object:
    """An argument's type, with the field names of any named tuple."""
    fields = list(kind.fields) if hasattr(kind, "instance_class") else []
    return [str(kind), fields, *map(_layout, kind.types if fields else ())]


@cache
def _say_once() -> None:
    """Each signature of each kernel has one file, which is written atomically. It begins with a checksum over
    the description and the machine code together, so a stale file and a damaged one both fail the same test,
    and the kernel is compiled again.
    """
    logging.getLogger("tvf").warning(
        "tvf: compiled code cannot be stored, so every run compiles it again; "
        "set NUMBA_CACHE_DIR to a folder that can be written to"
    )


class KernelCache(caching.NullCache):
    """What numba asks before and after it compiles a kernel. No fault of the disk gets past it."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    @cached_property
    def _store(self) -> Any:
        """numba's helper, which finds a folder that can be written to and packs machine code. May raise."""
        return caching.CompileResultCacheImpl(self.kernel.py_func)

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments, function = sigutils.normalize_signature(signature)[0], self.kernel.py_func
        version = key_of([_layout(kind) for kind in arguments], codegen.magic_tuple(), _COMPILER)
        name = f"{function.__module__}.{function.__name__.strip('<>')}-{version}.nbc"
        return Path(os.fspath(self._store.locator.get_cache_path())) / name

    def _checksum(self, code: bytes) -> bytes:
        sources = described(self.kernel, self.kernel.py_func.__module__.partition(".")[0], set())
        return hashlib.sha256(repr((sources, _VECTOR_TYPE)).encode() + code).digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(OSError, RuntimeError):
            stored = self._path(sig, target_context.codegen()).read_bytes()
            if stored[:32] == self._checksum(stored[32:]):
                return self._store.rebuild(target_context, pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            if self._store.check_cachable(cres):
                code = serialize.dumps(self._store.reduce(cres))
                with atomic(self._path(sig, cres.codegen)) as temporary:
                    temporary.write_bytes(self._checksum(code) + code)
        except (OSError, RuntimeError, TvfError):
            _say_once()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with numba: no GIL, fused multiply-adds, and a disk cache if the source is a module."""
    kernel: Any = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy")(function)
    if function.__module__ != "__main__":
        kernel._cache = KernelCache(kernel)
    return kernel


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, but compiled callers take its body as their own. Python can still call it.

    numba compiles each function by itself, with glue for Python to call it by, and then compiles it again
    inside each caller. For a function that has one caller, once is enough.
    """
    kernel: Any = compiled(function)
    kernel.targetoptions["inline"] = "always"
    return kernel


# On every call, numba works out the type of every argument, to choose among its compiled versions. For an
# engine's named tuples that takes a quarter as long as a frame does, and the answer is always the same.
_VERSIONS: dict[tuple[Any, Hashable], Callable[..., Any]] = {}


def call_as(kind: Hashable, kernel: Any, *arguments: Any) -> Any:
    """Call a kernel without checking types. The caller promises that calls of one `kind` have the same ones."""
    if (kernel, kind) not in _VERSIONS:
        _VERSIONS[kernel, kind] = kernel.compile(tuple(map(typeof, arguments)))
    return _VERSIONS[kernel, kind](*arguments)
