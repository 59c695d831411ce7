"""A vector type for numba, so that a recursion can be written once and run on many lanes.

numba vectorises simple loops by itself, but not recursions. This notebook gives it a type for a short row of
floats that live in registers. LLVM maps the row to whatever vector instructions the processor has, so the
kernels stay portable.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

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
