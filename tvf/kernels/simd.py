"""A vector type for numba, so that a recursion can be written once and run on many lanes.

numba vectorises simple loops by itself, but not recursions. This notebook gives it a type for a short row of
floats that live in registers. LLVM maps the row to whatever vector instructions the processor has, so the
kernels stay portable.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial

from tvf.kernels.compiling import compiled

intrinsic: Any = numba.extending.intrinsic  # numba's own hints do not know that callers leave out `typer`


class Vector(types.Type):
    """The numba type of `width` floats that are operated on together.

    numba needs two descriptions of a new type. The first is for type inference: vectors are of one type when
    their element and their width agree.
    """

    def __init__(self, dtype: types.Float, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The second says how a value is stored: as one of LLVM's own vectors."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _row_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Vector) -> Any:
    """Address of `array[*index]`, or of its first element if that is a row, as a pointer to a vector.

    An *intrinsic* is a function that emits LLVM instructions. It returns a signature, and the function that
    generates the code. None of these checks its bounds: the callers check shapes first. Returning `None`
    tells numba that the arguments' types do not fit.

    A vector comes from the start of an array's last axis, and goes back there. Both moves need that row's
    address.
    """
    where = [*cgutils.unpack_tuple(builder, index), context.get_constant(types.intp, 0)][: array_type.ndim]
    view = context.make_array(array_type)(context, builder, array)
    first = cgutils.get_item_pointer(context, builder, array_type, view, where)
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(typer: Any, array: Any, index: Any, width: Any) -> Any:
    """`array[*index, :width]` as a vector. The array is C-contiguous and `width` a constant.

    The width is part of the type, so it has to be known when the kernel is compiled.
    """
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = Vector(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, array, args[0], args[1], vector), align=4)

    return vector(array, types.UniTuple(types.intp, len(index)), width), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[*index, :width] = vector`."""
    if array.dtype != vector.dtype or array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row_pointer(context, builder, array, args[0], args[1], vector), align=4)

    return types.void(array, types.UniTuple(types.intp, len(index)), vector), generate


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """One instruction rearranges lanes. It numbers the lanes of two vectors in a row, and picks from them by a
    fixed list.
    """
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


@intrinsic
def fill(typer: Any, like: Any, value: Any) -> Any:
    """A vector of the same type as `like` with `value` in every lane.

    Arithmetic works on two vectors only, so a single number is first spread over all the lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = builder.insert_element(args[0], args[1], ir.IntType(32)(0))
        return _shuffle(builder, one, one, [0] * like.width)

    return like(like, like.dtype), generate


@intrinsic
def shift(typer: Any, first: Any, vector: Any) -> Any:
    """Move every lane up by one. Lane 0 is taken from `first`, and the last lane drops out.

    When each lane holds one section of a cascade, as in the skewed kernel, a section's output is the next
    lane's input. One shift hands them all on, and lets a new sample in.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[1], args[0], [vector.width, *range(vector.width - 1)])

    return vector(vector, vector), generate


@intrinsic
def weave(typer: Any, first: Any, vector: Any) -> Any:
    """`shift`, for lanes that are in the order 0, 2, 4, ..., 1, 3, 5, ...

    A wide vector takes two registers, and moving a lane from one to the other is slow. So a cascade may keep
    its even sections in the lower half, and its odd ones in the upper. The lower half is then handed on
    whole, and only the upper one has to be shifted.
    """
    width, half = vector.width, vector.width // 2

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[1], args[0], [width, *range(half, width - 1), *range(half)])

    return vector(vector, vector), generate


@intrinsic
def last(typer: Any, vector: Any) -> Any:
    """The value in the last lane.

    The cascade's output leaves at the other end.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], ir.IntType(32)(vector.width - 1))

    return vector.dtype(vector), generate


@intrinsic
def choose(typer: Any, flag: Any, new: Any, old: Any) -> Any:
    """`new` in the lanes where `flag` is positive, `old` in the others.

    Lanes cannot take different branches of an `if`. Instead both results are computed, and each lane keeps
    one.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        positive = builder.fcmp_ordered(">", args[0], ir.Constant(args[0].type, None))
        return builder.select(positive, args[1], args[2])

    return new(flag, new, old), generate


def _teach(symbols: tuple[Any, ...], instruction: str) -> None:
    """Make Python's operators work lane by lane on two vectors.

    Last come `+`, `-` and `*`, so that a kernel reads like the equation that it computes.
    """

    @intrinsic
    def apply(typer: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, b), generate

    for symbol in symbols:
        overload(symbol)(
            lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None
        )


_teach((operator.add, operator.iadd), "fadd")
_teach((operator.sub, operator.isub), "fsub")
_teach((operator.mul, operator.imul), "fmul")


# Quotients, roots, logarithms and powers of single-precision vectors. The vector type adds and multiplies,
# which is all that a filter needs. A model of the ear also works in decibels. A call to the C library for
# each lane would cost far more than the filters, so these functions stay in the vector registers.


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


# Between one row for each channel and one lane for each channel. A recursion wants its channels side by side,
# and a delay or a correlation wants each channel in a row of its own. Moving the numbers one at a time costs
# as much as filtering them, so we move 64 at once.

SIDE = 8
_SHUFFLES = (  # rows this far apart are mixed in these two orders, each of which is one instruction
    (2, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
)


def _rows(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> list[Any]:
    """Pointers to the rows of the block whose corner is `array[row, column]`."""
    view, vector = (
        context.make_array(kind)(context, builder, array),
        ir.VectorType(context.get_value_type(kind.dtype), SIDE),
    )
    corners = ([builder.add(row, row.type(k)), column] for k in range(SIDE))
    return [
        builder.bitcast(cgutils.get_item_pointer(context, builder, kind, view, at), vector.as_pointer())
        for at in corners
    ]


@intrinsic
def _block(typer: Any, source: Any, into: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [
            builder.load(at, align=4) for at in _rows(context, builder, source, args[0], args[2], args[3])
        ]
        for gap, *orders in _SHUFFLES:
            masks = [ir.Constant(ir.VectorType(ir.IntType(32), SIDE), order) for order in orders]
            rows = [
                builder.shuffle_vector(rows[k & ~gap], rows[k | gap], masks[bool(k & gap)])
                for k in range(SIDE)
            ]
        for values, at in zip(rows, _rows(context, builder, into, args[1], args[3], args[2])):
            builder.store(values, at, align=4)

    return types.void(source, into, types.intp, types.intp), generate


@compiled
def transpose(source: np.ndarray, into: np.ndarray) -> None:
    """`into[:] = source.T`, as far as both reach. The numbers within each row must be adjacent."""
    rows, columns = min(source.shape[0], into.shape[1]), min(source.shape[1], into.shape[0])
    whole_rows, whole_columns = rows - rows % SIDE, columns - columns % SIDE
    for column in range(0, whole_columns, SIDE):
        for row in range(0, whole_rows, SIDE):
            _block(source, into, row, column)
    for row in range(0 if whole_columns < columns else whole_rows, rows):
        for column in range(whole_columns if row < whole_rows else 0, columns):
            into[column, row] = source[row, column]


def aligned(*shape: int) -> np.ndarray:
    """An empty single-precision array that starts on a line of the cache.

    A vector that lies across two lines of the cache takes two reads, and NumPy does not see to that.
    """
    room = np.empty(math.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)
