"""Translates matrix products. A small or sparse one is unrolled, and a large one becomes loops."""

import functools
import math
from typing import Any

import numpy as np

from nichekit_tasks.simd.scalars import elementwise
from nichekit_tasks.simd.scalars.values import Nodes, Rule, map_elements

_MOST_UNROLLED = 700  # multiplications
_FEWEST_TERMS = 8  # in each sum, for a loop to be worth it
_SUMS_PER_LOOP = 16


def _dot(equation: Any, left: Nodes, right: Nodes) -> Nodes:
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    result, dtypes = equation.outvars[0].aval, [var.aval.dtype for var in equation.invars]
    sum_dtype = next((dtype for dtype in dtypes if dtype.kind == "f"), result.dtype)

    def arrange(x: Nodes, dtype: np.dtype, summed: Any, batch: Any) -> Nodes:
        """Converts an operand to the sums' type, and reshapes it to [terms, batch, others]."""
        x = map_elements(lambda node: elementwise.convert(dtype, sum_dtype, node), x)
        x = np.moveaxis(x, (*summed, *batch), range(len(summed) + len(batch)))
        terms, outer = x.shape[: len(summed)], x.shape[len(summed) : len(summed) + len(batch)]
        return x.reshape(math.prod(terms), math.prod(outer), -1)

    left = arrange(left, dtypes[0], left_sum, left_batch)
    right = arrange(right, dtypes[1], right_sum, right_batch)
    add, mul = (elementwise.scalar(name, sum_dtype) for name in ("add", "mul"))

    def unrolled_sums(left: Nodes, right: Nodes) -> Nodes:
        products = (
            map_elements(mul, a[:, :, None], b[:, None]) for a, b in zip(left, right, strict=True)
        )
        return functools.reduce(functools.partial(map_elements, add), products)

    sums = (
        _looped_sums(left, right, add, mul)
        if _is_large(left, right)
        else unrolled_sums(left, right)
    )
    return map_elements(
        lambda node: elementwise.convert(sum_dtype, result.dtype, node), sums.reshape(result.shape)
    )


def _is_large(left: Nodes, right: Nodes) -> bool:
    """Returns whether the product should become loops.

    Multiplications by a constant zero do not count, since unrolled they cost nothing.
    """
    counts = [
        map_elements(lambda node: not node.is_constant(0), x).astype(int).sum(2)
        for x in (left, right)
    ]
    needed, total = (counts[0] * counts[1]).sum(), left.size * right.shape[2]
    return len(left) >= _FEWEST_TERMS and needed > max(_MOST_UNROLLED, total // 2)


def _looped_sums(left: Nodes, right: Nodes, add: Rule, mul: Rule) -> Nodes:
    """Computes the sums in loops, in the same order as unrolled.

    Each loop computes only a few of the sums, so that it can keep them in registers.
    """
    graph = left.flat[0].graph
    sums: Nodes = np.empty((*left.shape[1:], right.shape[2]), object)
    positions = list(np.ndindex(sums.shape))
    for first in range(0, len(positions), _SUMS_PER_LOOP):
        loop, group = graph.open_loop(len(left)), positions[first : first + _SUMS_PER_LOOP]
        term = functools.cache(functools.partial(graph.slice, loop))
        for batch, row, column in group:
            a, b = term(tuple(left[:, batch, row])), term(tuple(right[:, batch, column]))
            loop.nexts.append(add(graph.carry(loop, graph.constant(a.kind, 0)), mul(a, b)))
        loop_node = graph.close_loop(loop)
        for index, position in enumerate(group):
            sums[position] = graph.result(loop_node, index)
    return sums


RULES: dict[str, Rule] = {"dot_general": _dot}
