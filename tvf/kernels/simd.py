"""A vector type for numba, so that a recursion can be written once and run on many lanes.

numba vectorises simple loops by itself, but not recursions. A `Vector` is a short row of floats that live in
registers. LLVM maps it to whatever vector instructions the processor has, so the kernels stay portable.

An *intrinsic* is a function that emits LLVM instructions. It returns a signature and the function that
generates the code, or `None` if the arguments' types do not fit. None of them checks its bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.extending import models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import DTypeLike

from tvf.kernels.compiling import Kernel, compiled

intrinsic: Callable[..., Kernel] = numba.extending.intrinsic  # numba's hints expect callers to pass `typer`
Lanes: TypeAlias = Any  # a value of the type `Vector`, which exists only in compiled code
CACHE_LINE = 64  # bytes
FRACTION_BITS, BIAS = 23, 127  # of a float32


class Vector(types.Type):
    """The numba type of `width` floats that are operated on together."""

    def __init__(self, dtype: types.Type, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


class Block(NamedTuple):
    """What one step of a training kernel works on, with a cascade in each lane."""

    sound: np.ndarray  # (samples, lanes)
    coefficients: np.ndarray  # (pieces, depth, coefficients, lanes)
    busy: np.ndarray  # (pieces, lanes): 0 where a lane has not started, has finished, or is spare
    tape: np.ndarray  # (2 * depth, samples + 2, lanes): what the backward pass notes while it recomputes


def aligned(*shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """An array of zeros that starts on a line of the cache. A vector across two lines takes two reads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


def _pointer(context: BaseContext, builder: ir.IRBuilder, kind: types.Array, args: list, width: int) -> Any:
    """For the arguments (array, index), a pointer to the vector that starts at `array[*index]`."""
    where = [*cgutils.unpack_tuple(builder, args[1]), context.get_constant(types.intp, 0)][: kind.ndim]
    view = context.make_array(kind)(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, kind, view, where)
    return builder.bitcast(first, context.get_value_type(Vector(kind.dtype, width)).as_pointer())


@intrinsic(prefer_literal=True)
def load(typer: object, array: types.Array, index: types.BaseTuple, width: types.Integer) -> tuple | None:
    """`array[*index, :width]` as a vector. The array is C-contiguous and `width` a constant."""
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = Vector(array.dtype, width.literal_value)

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: list) -> ir.Value:
        return builder.load(_pointer(context, builder, array, args, vector.width), align=4)

    return vector(array, types.UniTuple(types.intp, len(index)), width), generate


@intrinsic
def store(typer: object, array: types.Array, index: types.BaseTuple, vector: Vector) -> tuple | None:
    """`array[*index, :width] = vector`."""
    if array.dtype != vector.dtype or array.layout != "C":
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: list) -> None:
        builder.store(args[2], _pointer(context, builder, array, args, vector.width), align=4)

    return types.void(array, types.UniTuple(types.intp, len(index)), vector), generate


def _integers(values: list[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


@intrinsic
def fill(typer: object, like: Vector, value: types.Number) -> tuple:
    """A vector of the same type as `like` with `value` in every lane."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: list) -> ir.Value:
        one = builder.insert_element(*args, ir.IntType(32)(0))
        return builder.shuffle_vector(one, one, _integers([0] * like.width))

    return like(like, like.dtype), generate


@intrinsic
def last(typer: object, vector: Vector) -> tuple:
    """The value in the last lane."""
    lane = ir.IntType(32)(vector.width - 1)
    return vector.dtype(vector), lambda context, builder, _, args: builder.extract_element(args[0], lane)


@intrinsic
def choose(typer: object, flag: Vector, new: Vector, old: Vector) -> tuple:
    """`new` in the lanes where `flag` is positive, and `old` in the others, since lanes cannot branch."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: list) -> ir.Value:
        positive = builder.fcmp_ordered(">", args[0], ir.Constant(args[0].type, None))
        return builder.select(positive, args[1], args[2])

    return new(flag, new, old), generate


def _unary(emit: Callable[..., ir.Value]) -> Kernel:
    """The intrinsic f(x) on a vector, from `emit(builder, x)`."""
    return intrinsic(lambda typer, x: (x(x), lambda context, builder, _, args: emit(builder, *args)))


def _binary(emit: Callable[..., ir.Value]) -> Kernel:
    """The intrinsic f(a, b) on two vectors of one type, from `emit(builder, a, b)`."""
    return intrinsic(lambda typer, a, b: (b(b, b), lambda context, builder, _, args: emit(builder, *args)))


def _arithmetic(instruction: Callable[..., ir.Value], *symbols: Callable) -> None:
    """Make Python's operators work lane by lane on two vectors."""
    apply = _binary(lambda builder, a, b: instruction(builder, a, b, flags=("contract",)))

    def implementation(a: types.Type, b: types.Type) -> Callable | None:
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None

    for symbol in symbols:
        overload(symbol, strict=False)(implementation)


_arithmetic(ir.IRBuilder.fadd, operator.add, operator.iadd)
_arithmetic(ir.IRBuilder.fsub, operator.sub, operator.isub)
_arithmetic(ir.IRBuilder.fmul, operator.mul, operator.imul)
divide = _binary(ir.IRBuilder.fdiv)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_binary
def shift(builder: ir.IRBuilder, first: ir.Value, vector: ir.Value) -> ir.Value:
    """Move every lane up by one. Lane 0 is taken from `first`, and the last lane drops out."""
    width = vector.type.count
    return builder.shuffle_vector(vector, first, _integers([width, *range(width - 1)]))


@_binary
def weave(builder: ir.IRBuilder, first: ir.Value, vector: ir.Value) -> ir.Value:
    """`shift`, for lanes in the order 0, 2, 4, ..., 1, 3, 5, ...

    Moving a lane between the two registers of a wide vector is slow. In this order, one moves whole.
    """
    width = vector.type.count
    order = [width, *range(width // 2, width - 1), *range(width // 2)]
    return builder.shuffle_vector(vector, first, _integers(order))


@_unary
def sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """The square root of each lane."""
    name = f"llvm.sqrt.v{x.type.count}{x.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), name)
    return builder.call(function, [x])


# Logarithms and powers of float32 lanes, for the model of the ear. A call to the C library for each lane would
# cost far more than its filters. A float's exponent is a shift of its bits away, which leaves one octave for
# a polynomial to cover, to about six digits.
@_unary
def _exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """floor(log2(x)) of positive lanes."""
    places = _integers([FRACTION_BITS] * x.type.count)
    biased = builder.lshr(builder.bitcast(x, places.type), places)
    return builder.sitofp(builder.sub(biased, _integers([BIAS] * x.type.count)), x.type)


@_unary
def _truncated(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.sitofp(builder.fptosi(x, ir.VectorType(ir.IntType(32), x.type.count)), x.type)


@_binary
def _halved(builder: ir.IRBuilder, x: ir.Value, times: ir.Value) -> ir.Value:
    """x / 2**times, for whole numbers of times."""
    places = _integers([FRACTION_BITS] * x.type.count)
    change = builder.shl(builder.fptosi(times, places.type), places)
    return builder.bitcast(builder.sub(builder.bitcast(x, places.type), change), x.type)


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int) -> tuple[np.float32, ...]:
    """A polynomial close to the function from 0 to 1, highest power first."""
    series = Chebyshev.interpolate(function, degree, domain=[0, 1]).convert(kind=Polynomial)
    return tuple(series.coef[::-1].astype(np.float32))


_LOG2 = _fitted(lambda x: np.log2(1 + x), 7)
_HALF_POWER = _fitted(lambda x: 0.5**x, 5)


@compiled
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    total = fill(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + fill(x, coefficient)
    return total


@compiled
def log2(x: Lanes) -> Lanes:
    """The binary logarithm of positive lanes."""
    exponent = _exponent(x)
    return exponent + _polynomial(_LOG2, _halved(x, exponent) - fill(x, 1.0))


@compiled
def half_power(x: Lanes) -> Lanes:
    """0.5**x, for lanes from 0 to 120."""
    whole = _truncated(x)
    return _halved(_polynomial(_HALF_POWER, x - whole), whole)


# Transposing one number at a time costs as much as filtering it, so a tile of 8 by 8 moves at once.
SIDE = 8
_SHUFFLES = (  # rows this far apart are mixed in these two orders, each of which is one instruction
    (2, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
)


@intrinsic
def _tile(typer: object, source: types.Array, into: types.Array, row: object, column: object) -> tuple:
    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: list) -> None:
        def pointers(kind: types.Array, array: ir.Value, top: ir.Value, left: ir.Value) -> list[ir.Value]:
            starts = [cgutils.pack_array(builder, [builder.add(top, top.type(k)), left]) for k in range(SIDE)]
            return [_pointer(context, builder, kind, [array, start], SIDE) for start in starts]

        rows = [builder.load(at, align=4) for at in pointers(source, args[0], args[2], args[3])]
        for gap, *orders in _SHUFFLES:
            masks = [_integers(orders[bool(k & gap)]) for k in range(SIDE)]
            rows = [builder.shuffle_vector(rows[k & ~gap], rows[k | gap], masks[k]) for k in range(SIDE)]
        for values, at in zip(rows, pointers(into, args[1], args[3], args[2])):
            builder.store(values, at, align=4)

    return types.void(source, into, types.intp, types.intp), generate


@compiled
def transpose(source: np.ndarray, into: np.ndarray) -> None:
    """`into[:] = source.T`, as far as both reach. The numbers within each row must be adjacent."""
    rows = min(source.shape[0], into.shape[1])
    columns = min(source.shape[1], into.shape[0])
    whole_rows = rows - rows % SIDE
    whole_columns = columns - columns % SIDE
    for column in range(0, whole_columns, SIDE):
        for row in range(0, whole_rows, SIDE):
            _tile(source, into, row, column)
    for row in range(0 if whole_columns < columns else whole_rows, rows):
        for column in range(whole_columns if row < whole_rows else 0, columns):
            into[column, row] = source[row, column]
