"""Quotients, roots, logarithms and powers of single-precision vectors.

The vector type adds and multiplies, which is all that a filter needs. A model of the ear also works in
decibels. A call to the C library for each lane would cost far more than the filters, so these functions stay
in the vector registers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.polynomial import Chebyshev, Polynomial

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import fill, intrinsic


@intrinsic
def divide(typer: Any, a: Any, b: Any) -> Any:
    """`a / b`, lane by lane."""
    return a(a, b), lambda context, builder, signature, args: builder.fdiv(*args)


@intrinsic
def sqrt(typer: Any, x: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(args[0].type, [args[0].type]), f"llvm.sqrt.v{x.width}f{x.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return x(x), generate


@intrinsic
def maximum(typer: Any, a: Any, b: Any) -> Any:
    """The greater of `a` and `b`, lane by lane."""
    return a(a, b), lambda context, builder, signature, args: builder.select(
        builder.fcmp_ordered(">", *args), *args
    )


# A float is stored as an exponent and a fraction: $x = 2^e m$ with $1 \le m < 2$. Taking it apart, or putting
# it together, is a shift of its bits.
FRACTION_BITS, BIAS = 23, 127


def _integers(vector: Any, value: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(32), vector.width), [value] * vector.width)


@intrinsic
def _exponent(typer: Any, x: Any) -> Any:
    """floor(log2(x)) of positive lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _integers(x, 0).type), _integers(x, FRACTION_BITS))
        return builder.sitofp(builder.sub(biased, _integers(x, BIAS)), args[0].type)

    return x(x), generate


@intrinsic
def _truncated(typer: Any, x: Any) -> Any:
    """Each lane rounded towards zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(builder.fptosi(args[0], _integers(x, 0).type), args[0].type)

    return x(x), generate


@intrinsic
def _halved(typer: Any, x: Any, times: Any) -> Any:
    """x / 2**times, for whole numbers of times."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = _integers(x, 0).type
        change = builder.shl(builder.fptosi(args[1], bits), _integers(x, FRACTION_BITS))
        return builder.bitcast(builder.sub(builder.bitcast(args[0], bits), change), args[0].type)

    return x(x, times), generate


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int) -> tuple[np.float32, ...]:
    """A polynomial close to the function from 0 to 1, highest power first.

    That leaves one octave to cover, and a short polynomial does it to about six digits.
    """
    series = Chebyshev.interpolate(function, degree, domain=[0, 1]).convert(kind=Polynomial)
    return tuple(series.coef[::-1].astype(np.float32))


_LOG2, _HALF_POWER = _fitted(lambda x: np.log2(1 + x), 7), _fitted(lambda x: 0.5**x, 5)


@compiled
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    total = fill(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + fill(x, coefficient)
    return total


@compiled
def log2(x: Any) -> Any:
    """The binary logarithm of positive lanes."""
    exponent = _exponent(x)
    return exponent + _polynomial(_LOG2, _halved(x, exponent) - fill(x, 1.0))


@compiled
def half_power(x: Any) -> Any:
    """0.5**x, for lanes from 0 to 120."""
    whole = _truncated(x)
    return _halved(_polynomial(_HALF_POWER, x - whole), whole)
