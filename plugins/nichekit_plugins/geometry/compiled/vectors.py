"""The innermost step of a search, in vector instructions that Numba would not find by itself."""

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
def measure(typing: Any, block: Any, queries: Any, squared: Any) -> Any:
    """Fills a row of `squared` [..., LEAF] for each of a tuple of `queries` [D].

    It gets the distances to the points of `block` [D, LEAF], summed an axis at a time.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        columns, found = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2)
        )
        points = [
            context.make_array(queries.dtype)(context, builder, query)
            for query in cgutils.unpack_tuple(builder, args[1])
        ]
        size, vector = points[0].nitems, ir.VectorType(found.data.type.pointee, LEAF)
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in points]
        one = size.type(1)

        def add(axis: Any) -> None:
            column = builder.load(_row(builder, columns, axis), align=4)
            for point, total in zip(points, totals, strict=True):
                own = _spread(builder, builder.load(builder.gep(point.data, [axis])))
                _add_square(builder, total, builder.fsub(column, own))

        # XLA sums the second axis first. So does this, for the same distances to the bit.
        with builder.if_then(builder.icmp_signed(">", size, one)):
            add(one)
        add(size.type(0))
        with cgutils.for_range_slice(builder, size.type(2), size, one) as (axis, _):
            add(axis)
        for place, total in enumerate(totals):
            builder.store(builder.load(total), _row(builder, found, size.type(place)), align=4)
        return context.get_dummy_value()

    return types.none(block, queries, squared), generate


@intrinsic
def admitted(typing: Any, squared: Any, reach: Any, rank: Any, limit: Any) -> Any:
    """A bit for each of `squared` [LEAF] that is within `reach`, and whose `rank` is below `limit`.

    Each of those three is one number, or an array [LEAF].
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def lanes(kind: Any, value: Any) -> Any:
            if not isinstance(kind, types.Array):
                return _spread(builder, value)
            array = context.make_array(kind)(context, builder, value)
            return builder.load(_row(builder, array, ir.IntType(64)(0)), align=4)

        values = list(map(lanes, signature.args, args))
        both = builder.and_(
            builder.fcmp_ordered("<=", *values[:2]), builder.icmp_signed("<", *values[2:])
        )
        return builder.zext(builder.bitcast(both, ir.IntType(LEAF)), ir.IntType(64))

    kinds = zip((reach, rank, limit), (squared.dtype, types.int32, types.int32), strict=True)
    return types.int64(
        squared, *(x if isinstance(x, types.Array) else y for x, y in kinds)
    ), generate


@intrinsic
def between(typing: Any, a: Any, b: Any) -> Any:
    """The squared distance of two points [D], from LEAF running sums that are then halved."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1)]
        size, vector = pair[0].nitems, ir.VectorType(pair[0].data.type.pointee, LEAF)
        total, index = cgutils.alloca_once_value(builder, vector(None)), ir.IntType(32)

        def gaps(start: Any) -> Any:
            places = (
                builder.bitcast(builder.gep(x.data, [start]), vector.as_pointer()) for x in pair
            )
            return builder.fsub(*(builder.load(place, align=4) for place in places))

        last = builder.sub(size, size.type(LEAF))
        with cgutils.for_range_slice(builder, size.type(0), last, size.type(LEAF)) as (start, _):
            _add_square(builder, total, gaps(start))
        # The last stretch may overlap the one before it.
        overlap = builder.trunc(builder.and_(builder.neg(size), size.type(LEAF - 1)), index)
        places = ir.VectorType(index, LEAF)(list(range(LEAF)))
        new = builder.icmp_signed(">=", places, _spread(builder, overlap))
        _add_square(builder, total, builder.select(new, gaps(last), vector(None)))
        sums = builder.load(total)
        while (half := sums.type.count // 2) > 0:
            sides = (ir.VectorType(index, half)(list(range(i, i + half))) for i in (0, half))
            sums = builder.fadd(*[builder.shuffle_vector(sums, sums, side) for side in sides])
        return builder.extract_element(sums, index(0))

    return a.dtype(a, b), generate


@intrinsic
def add_square(typing: Any, total: Any, gap: Any) -> Any:
    """`total + gap * gap`, rounded as `measure` rounds it."""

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


def _row(builder: Any, array: Any, index: Any) -> Any:
    pointer = ir.VectorType(array.data.type.pointee, LEAF).as_pointer()
    return builder.gep(builder.bitcast(array.data, pointer), [index])


def _add_square(builder: Any, total: Any, gap: Any) -> None:
    name = f"llvm.fmuladd.v{LEAF}{gap.type.element.intrinsic_name}"
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(gap.type, [gap.type] * 3), name
    )
    builder.store(builder.call(fused, [gap, gap, builder.load(total)]), total)


def _spread(builder: Any, value: Any) -> Any:
    blank, zero = ir.VectorType(value.type, LEAF)(None), ir.IntType(32)(0)
    first = builder.insert_element(blank, value, zero)
    return builder.shuffle_vector(first, blank, ir.VectorType(zero.type, LEAF)(None))
