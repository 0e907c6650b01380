"""Matrix products. A small or sparse one is unrolled, and a large one becomes loops."""

import functools
import math
from typing import Any

import numpy as np

from nichekit_tasks.simd.scalars import elementwise
from nichekit_tasks.simd.scalars.values import Nodes, Rule, each

_MOST_UNROLLED, _FEWEST_TERMS, _SUMS_A_LOOP = 700, 8, 16


def _dot(equation: Any, left: Nodes, right: Nodes) -> Nodes:
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    result, given = equation.outvars[0].aval, [var.aval.dtype for var in equation.invars]
    inner = next((dtype for dtype in given if dtype.kind == "f"), result.dtype)

    def arranged(x: Nodes, dtype: np.dtype, summed: Any, batch: Any) -> Nodes:
        x = each(lambda node: elementwise.convert(dtype, inner, node), x)
        x = np.moveaxis(x, (*summed, *batch), range(len(summed) + len(batch)))
        terms, outer = x.shape[: len(summed)], x.shape[len(summed) : len(summed) + len(batch)]
        return x.reshape(math.prod(terms), math.prod(outer), -1)

    left = arranged(left, given[0], left_sum, left_batch)
    right = arranged(right, given[1], right_sum, right_batch)
    add, mul = (elementwise.scalar(name, inner) for name in ("add", "mul"))

    def unrolled(left: Nodes, right: Nodes) -> Nodes:
        products = (each(mul, a[:, :, None], b[:, None]) for a, b in zip(left, right, strict=True))
        return functools.reduce(functools.partial(each, add), products)

    sums = _looped(left, right, add, mul) if _is_large(left, right) else unrolled(left, right)
    return each(
        lambda node: elementwise.convert(inner, result.dtype, node), sums.reshape(result.shape)
    )


def _is_large(left: Nodes, right: Nodes) -> bool:
    """Products with a constant zero do not count, since unrolled they cost nothing."""
    counts = [each(lambda node: not node.holds(0), x).astype(int).sum(2) for x in (left, right)]
    needed, every = (counts[0] * counts[1]).sum(), left.size * right.shape[2]
    return len(left) >= _FEWEST_TERMS and needed > max(_MOST_UNROLLED, every // 2)


def _looped(left: Nodes, right: Nodes, add: Rule, mul: Rule) -> Nodes:
    """The sums in the same order as unrolled. Each loop keeps a few of them in registers."""
    graph = left.flat[0].graph
    sums: Nodes = np.empty((*left.shape[1:], right.shape[2]), object)
    places = list(np.ndindex(sums.shape))
    for first in range(0, len(places), _SUMS_A_LOOP):
        loop, own = graph.open_loop(len(left)), places[first : first + _SUMS_A_LOOP]
        term = functools.cache(functools.partial(graph.slice, loop))
        for batch, row, column in own:
            a, b = term(tuple(left[:, batch, row])), term(tuple(right[:, batch, column]))
            loop.nexts.append(add(graph.carry(loop, graph.constant(a.kind, 0)), mul(a, b)))
        closed = graph.close_loop(loop)
        for index, place in enumerate(own):
            sums[place] = graph.result(closed, index)
    return sums


RULES: dict[str, Rule] = {"dot_general": _dot}
