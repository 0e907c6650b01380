"""The innermost step of a search, in vector instructions that Numba would not find by itself."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from nichekit_plugins.geometry.compiled import cache

LEAF = 32
intrinsic: Any = extending.intrinsic


def kernel(**options: Any) -> Callable[[Any], Any]:
    """Compiles a function that frees the interpreter's lock, and caches it if it can."""

    def compile_(function: Any) -> Any:
        given: Any = {"nogil": True, "error_model": "numpy", "_nrt": False} | options
        return cache.attached(numba.njit(**given)(function))

    return compile_


@intrinsic
def measure_leaf(
    typing: Any,
    blocks: Any,
    ranks: Any,
    leaf: Any,
    point: Any,
    limit: Any,
    reach: Any,
    squared: Any,
) -> Any:
    """Fills `squared` [LEAF] with the distances from `point` [D] to `blocks[leaf]` [D, LEAF].

    Returns a bit for each that is within `reach` and whose `ranks[leaf]` is below `limit`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        columns, rank, own, found = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3, 6)
        )
        size, number = own.nitems, own.data.type.pointee
        vector = ir.VectorType(number, LEAF)

        def row(array: Any, index: Any) -> Any:
            pointer = ir.VectorType(array.data.type.pointee, LEAF).as_pointer()
            return builder.gep(builder.bitcast(array.data, pointer), [index])

        spread = functools.partial(_spread, builder)
        name = f"llvm.fmuladd.v{LEAF}{number.intrinsic_name}"
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), name
        )
        total, one = cgutils.alloca_once_value(builder, vector(None)), size.type(1)

        def add(axis: Any) -> None:
            column = builder.load(
                row(columns, builder.add(builder.mul(args[2], size), axis)), align=4
            )
            gap = builder.fsub(column, spread(builder.load(builder.gep(own.data, [axis]))))
            builder.store(builder.call(fused, [gap, gap, builder.load(total)]), total)

        # XLA sums the second axis first. So does this, for the same distances to the bit.
        with builder.if_then(builder.icmp_signed(">", size, one)):
            add(one)
        add(size.type(0))
        with cgutils.for_range_slice(builder, size.type(2), size, one) as (axis, _):
            add(axis)
        builder.store(builder.load(total), row(found, size.type(0)), align=4)
        near = builder.fcmp_ordered("<=", builder.load(total), spread(args[5]))
        usable = builder.icmp_signed(
            "<", builder.load(row(rank, args[2]), align=4), spread(args[4])
        )
        return builder.zext(
            builder.bitcast(builder.and_(near, usable), ir.IntType(LEAF)), ir.IntType(64)
        )

    return types.int64(
        blocks, ranks, types.intp, point, types.int32, point.dtype, squared
    ), generate


@intrinsic
def add_square(typing: Any, total: Any, gap: Any) -> Any:
    """`total + gap * gap`, rounded as `measure_leaf` rounds it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = args[0].type
        fused = builder.module.declare_intrinsic(
            "llvm.fmuladd", [number], ir.FunctionType(number, [number] * 3)
        )
        return builder.call(fused, [args[1], args[1], args[0]])

    return gap(gap, gap), generate


@intrinsic
def nearest_lane(typing: Any, squared: Any, among: Any) -> Any:
    """The place of the least of `squared` [LEAF] whose bit is set, found with no branch."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        whole = ir.VectorType(ir.IntType(squared.dtype.bitwidth), LEAF)  # in the floats' order
        values = builder.load(builder.bitcast(array.data, whole.as_pointer()), align=4)
        mask = builder.bitcast(
            builder.trunc(args[1], ir.IntType(LEAF)), ir.VectorType(cgutils.bool_t, LEAF)
        )
        values = builder.select(mask, values, whole([-1] * LEAF))
        name = f"llvm.vector.reduce.umin.v{LEAF}{whole.element}"
        least = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(whole.element, [whole]), name
        )
        equal = builder.icmp_unsigned("==", values, _spread(builder, builder.call(least, [values])))
        return builder.zext(
            builder.cttz(builder.bitcast(equal, ir.IntType(LEAF)), cgutils.true_bit), args[1].type
        )

    return types.int64(squared, types.int64), generate


def _spread(builder: Any, value: Any) -> Any:
    blank, zero = ir.VectorType(value.type, LEAF)(None), ir.IntType(32)(0)
    first = builder.insert_element(blank, value, zero)
    return builder.shuffle_vector(first, blank, ir.VectorType(zero.type, LEAF)(None))
