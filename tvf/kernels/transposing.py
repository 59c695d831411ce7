"""Between one row for each channel and one lane for each channel.

A recursion wants its channels side by side, and a delay or a correlation wants each channel in a row of its
own. Moving the numbers one at a time costs as much as filtering them, so we move 64 at once.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import intrinsic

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
