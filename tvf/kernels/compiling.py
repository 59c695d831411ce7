"""How a Python function becomes a kernel, and two ways to avoid numba's overheads.

A *kernel* is a function that numba compiles to machine code. Every kernel of the project gets the same
options. Of numba's liberties with arithmetic we allow one, fusing a multiplication with an addition. The
others would let it assume that NaN never occurs, and we check for NaN.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numba
from numba import typeof

from tvf.kernels.cache import KernelCache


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
