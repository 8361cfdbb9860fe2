"""A number for each of LANES draws, which a kernel handles as one with vector instructions.

An array of lanes is C-ordered float32, with LANES columns. numba leaves such short loops
unvectorised, so these few operations are written in LLVM's terms, which suit any processor.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 32
VECTOR = ir.VectorType(ir.FloatType(), LANES)
ZEROS = ir.Constant(VECTOR, [0.0] * LANES)
ROWS = types.Array(types.float32, ndim=2, layout="C")


class LanesType(types.Type):
    pass


lanes = LanesType(name=f"lanes{LANES}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, of_type: Any) -> None:
        super().__init__(manager, of_type, VECTOR)


def _address(context: Any, builder: Any, rows: Any, number: Any) -> Any:
    data = context.make_array(ROWS)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [number])


@intrinsic
def row(_: Any, rows: Any, number: Any) -> Any:
    """Return that row of an array of lanes."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, *given), align=4)

    return lanes(ROWS, types.int64), code


@intrinsic
def set_row(_: Any, rows: Any, number: Any, values: Any) -> Any:
    """Overwrite that row of an array of lanes."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, *given[:2]), align=4)

    return types.void(ROWS, types.int64, lanes), code


@intrinsic
def in_all_lanes(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        first = builder.insert_element(ZEROS, given[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, ZEROS, ir.VectorType(ir.IntType(32), LANES)(None))

    return lanes(types.float32), code


@intrinsic
def least_of(_: Any, one: Any, other: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *given), *given)

    return lanes(lanes, lanes), code


@intrinsic
def where_equal(_: Any, one: Any, other: Any, values: Any) -> Any:
    """Return the values in the lanes where the two are equal, and zero in the others."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", *given[:2]), given[2], ZEROS)

    return lanes(lanes, lanes, lanes), code


@intrinsic
def lanes_below(_: Any, one: Any, other: Any) -> Any:
    """Return a number with a bit set for each lane in which the one is less than the other."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *given), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(lanes, lanes), code


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def by_lane(_: Any, one: Any, other: Any) -> Any:
        def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
            return getattr(builder, instruction)(*given)

        return lanes(lanes, lanes), code

    @overload(operation)
    def for_lanes(one, other):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda one, other: by_lane(one, other)) if one == other == lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
