"""The innermost steps of a search, in vector instructions that Numba would not find by itself.

Each `@intrinsic` returns its Numba signature, and a function that writes its LLVM code.
"""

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
    """A decorator that compiles a function to run without the GIL, and caches it if it can."""

    def compile_(function: Any) -> Any:
        all_options: Any = {"nogil": True, "error_model": "numpy", "_nrt": False} | options
        return cache.with_disk_cache(numba.njit(**all_options)(function))

    return compile_


@intrinsic
def measure_leaf(typing: Any, block: Any, queries: Any, squared: Any) -> Any:
    """Writes the squared distances from each of a tuple of `queries` [D] to the points of a leaf.

    `block` [D, LEAF] holds the points. Each query fills one row of `squared` [..., LEAF]. The sum
    is taken one axis at a time.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        columns, output = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2)
        )
        points = [
            context.make_array(queries.dtype)(context, builder, query)
            for query in cgutils.unpack_tuple(builder, args[1])
        ]
        size, vector = points[0].nitems, ir.VectorType(output.data.type.pointee, LEAF)
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in points]
        one = size.type(1)

        def add(axis: Any) -> None:
            column = builder.load(_row(builder, columns, axis), align=4)
            for point, total in zip(points, totals, strict=True):
                coordinate = _broadcast(builder, builder.load(builder.gep(point.data, [axis])))
                _add_square(builder, total, builder.fsub(column, coordinate))

        # XLA sums the second axis first. So does this, for the same distances to the bit.
        with builder.if_then(builder.icmp_signed(">", size, one)):
            add(one)
        add(size.type(0))
        with cgutils.for_range_slice(builder, size.type(2), size, one) as (axis, _):
            add(axis)
        for row, total in enumerate(totals):
            builder.store(builder.load(total), _row(builder, output, size.type(row)), align=4)
        return context.get_dummy_value()

    return types.none(block, queries, squared), generate


@intrinsic
def accepted_lanes(typing: Any, squared: Any, reach: Any, rank: Any, limit: Any) -> Any:
    """A bit mask of the lanes where `squared` [LEAF] is within `reach` and `rank` is below `limit`.

    `reach`, `rank` and `limit` are each one number, or an array [LEAF].
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def lanes(kind: Any, value: Any) -> Any:
            if not isinstance(kind, types.Array):
                return _broadcast(builder, value)
            array = context.make_array(kind)(context, builder, value)
            return builder.load(_row(builder, array, ir.IntType(64)(0)), align=4)

        values = list(map(lanes, signature.args, args))
        accepted = builder.and_(
            builder.fcmp_ordered("<=", *values[:2]), builder.icmp_signed("<", *values[2:])
        )
        return builder.zext(builder.bitcast(accepted, ir.IntType(LEAF)), ir.IntType(64))

    kinds = zip((reach, rank, limit), (squared.dtype, types.int32, types.int32), strict=True)
    return types.int64(
        squared, *(x if isinstance(x, types.Array) else y for x, y in kinds)
    ), generate


@intrinsic
def squared_distance(typing: Any, a: Any, b: Any) -> Any:
    """The squared distance of two points [D], from LEAF running sums, added up in halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1)]
        size, vector = pair[0].nitems, ir.VectorType(pair[0].data.type.pointee, LEAF)
        total, index = cgutils.alloca_once_value(builder, vector(None)), ir.IntType(32)

        def gaps(start: Any) -> Any:
            pointers = (
                builder.bitcast(builder.gep(x.data, [start]), vector.as_pointer()) for x in pair
            )
            return builder.fsub(*(builder.load(pointer, align=4) for pointer in pointers))

        last = builder.sub(size, size.type(LEAF))
        with cgutils.for_range_slice(builder, size.type(0), last, size.type(LEAF)) as (start, _):
            _add_square(builder, total, gaps(start))
        # The last stretch may overlap the one before it.
        overlap = builder.trunc(builder.and_(builder.neg(size), size.type(LEAF - 1)), index)
        lane_numbers = ir.VectorType(index, LEAF)(list(range(LEAF)))
        uncounted = builder.icmp_signed(">=", lane_numbers, _broadcast(builder, overlap))
        _add_square(builder, total, builder.select(uncounted, gaps(last), vector(None)))
        sums = builder.load(total)
        while (half := sums.type.count // 2) > 0:
            sides = (ir.VectorType(index, half)(list(range(i, i + half))) for i in (0, half))
            sums = builder.fadd(*[builder.shuffle_vector(sums, sums, side) for side in sides])
        return builder.extract_element(sums, index(0))

    return a.dtype(a, b), generate


@intrinsic
def add_square(typing: Any, total: Any, gap: Any) -> Any:
    """`total + gap * gap`, rounded as `measure_leaf` rounds it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        float_type = args[0].type
        fused = builder.module.declare_intrinsic(
            "llvm.fmuladd", [float_type], ir.FunctionType(float_type, [float_type] * 3)
        )
        return builder.call(fused, [args[1], args[1], args[0]])

    return gap(gap, gap), generate


@intrinsic
def nearest_lane(typing: Any, squared: Any, among: Any) -> Any:
    """Finds, with no branch, the lane of the least `squared` [LEAF] in the bit mask `among`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        # As integers, floats that are not negative keep their order.
        integers = ir.VectorType(ir.IntType(squared.dtype.bitwidth), LEAF)
        values = builder.load(builder.bitcast(array.data, integers.as_pointer()), align=4)
        mask = builder.bitcast(
            builder.trunc(args[1], ir.IntType(LEAF)), ir.VectorType(cgutils.bool_t, LEAF)
        )
        values = builder.select(mask, values, integers([-1] * LEAF))
        name = f"llvm.vector.reduce.umin.v{LEAF}{integers.element}"
        least = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(integers.element, [integers]), name
        )
        equal = builder.icmp_unsigned(
            "==", values, _broadcast(builder, builder.call(least, [values]))
        )
        return builder.zext(
            builder.cttz(builder.bitcast(equal, ir.IntType(LEAF)), cgutils.true_bit), args[1].type
        )

    return types.int64(squared, types.int64), generate


def _row(builder: Any, array: Any, index: Any) -> Any:
    """A pointer to row `index` of an array [..., LEAF], as one vector."""
    pointer = ir.VectorType(array.data.type.pointee, LEAF).as_pointer()
    return builder.gep(builder.bitcast(array.data, pointer), [index])


def _add_square(builder: Any, total: Any, gap: Any) -> None:
    name = f"llvm.fmuladd.v{LEAF}{gap.type.element.intrinsic_name}"
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(gap.type, [gap.type] * 3), name
    )
    builder.store(builder.call(fused, [gap, gap, builder.load(total)]), total)


def _broadcast(builder: Any, value: Any) -> Any:
    blank, zero = ir.VectorType(value.type, LEAF)(None), ir.IntType(32)(0)
    first = builder.insert_element(blank, value, zero)
    return builder.shuffle_vector(first, blank, ir.VectorType(zero.type, LEAF)(None))
