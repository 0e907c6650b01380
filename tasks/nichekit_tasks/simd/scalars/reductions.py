"""Translates the primitives that work along an axis: reductions, running totals and sorts."""

import functools
import itertools
from typing import Any

import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.scalars import elementwise
from nichekit_tasks.simd.scalars.values import Nodes, Rule, map_elements

_SCALAR_NAMES = {"sum": "add", "prod": "mul"}


def _combiner(equation: Any, prefix: str) -> Any:
    """Returns the function that combines two arrays for a primitive such as `reduce_sum`."""
    name = equation.primitive.name.removeprefix(prefix)
    step = elementwise.scalar(_SCALAR_NAMES.get(name, name), equation.invars[0].aval.dtype)
    return functools.partial(map_elements, step)


def _reduce(equation: Any, x: Nodes) -> Nodes:
    axes = equation.params["axes"]
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outvars[0].aval.shape)
    return functools.reduce(_combiner(equation, "reduce_"), rows)


def _accumulate(equation: Any, x: Nodes) -> Nodes:
    axis, direction = equation.params["axis"], -1 if equation.params["reverse"] else 1
    totals = list(
        itertools.accumulate(np.moveaxis(x, axis, 0)[::direction], _combiner(equation, "cum"))
    )
    return np.stack([np.asarray(total, object) for total in totals[::direction]], axis)


def _argmax_or_argmin(equation: Any, x: Nodes) -> Nodes:
    dtype, largest = equation.invars[0].aval.dtype, equation.primitive.name == "argmax"

    def index_in_row(row: Nodes) -> Nodes:
        best, best_index = row[0], row[0].graph.number(0)
        for index, value in enumerate(row[1:], start=1):
            pair = (best, value) if largest else (value, best)
            if dtype.kind == "f":  # the first NaN wins
                wins = ~(pair[0] >= pair[1]) & best.equals(best)
            else:
                wins = elementwise.less(dtype, *pair)
            best, best_index = wins.choose(value, best), wins.choose(index, best_index)
        return np.array(best_index, object)

    return np.apply_along_axis(index_in_row, equation.params["axes"][0], x)


def _sort_columns(columns: Nodes, keys: int) -> Nodes:
    """Sorts [operands, ..., n] along n by the first `keys` operands, which are integers.

    Only neighbours are swapped, so equal keys keep their order.
    """
    columns, count = columns.copy(), columns.shape[-1]
    for turn in range(count):
        first, second = (..., slice(turn % 2, count - 1, 2)), (..., slice(turn % 2 + 1, count, 2))
        a, b = columns[first], columns[second]
        swap = map_elements(Node.__gt__, a[keys - 1], b[keys - 1])
        for key in reversed(range(keys - 1)):
            swap = map_elements(
                lambda x, y, later: (x > y) | (x.equals(y) & later), a[key], b[key], swap
            )
        columns[first], columns[second] = (
            map_elements(Node.choose, swap, b, a),
            map_elements(Node.choose, swap, a, b),
        )
    return columns


def _sort(equation: Any, *operands: Nodes) -> list[Nodes]:
    axis, count = equation.params["dimension"], equation.params["num_keys"]
    keys = [
        map_elements(functools.partial(elementwise.sort_key, var.aval.dtype), x)
        for var, x in zip(equation.invars[:count], operands, strict=False)
    ]
    columns = _sort_columns(np.stack([np.moveaxis(x, axis, -1) for x in (*keys, *operands)]), count)
    return [np.moveaxis(x, -1, axis) for x in columns[count:]]


def _top_k(equation: Any, x: Nodes) -> list[Nodes]:
    dtype, axis = equation.invars[0].aval.dtype, equation.params.get("axis", -1)

    def key(value: Node) -> Node:
        if dtype.kind != "f":
            return ~elementwise.sort_key(dtype, value)
        bits = value.apply("bits")  # here XLA tells the zeros apart, and the NaNs
        return ~(bits ^ (bits.apply("ashr", 31) & (2**31 - 1)))

    x = np.moveaxis(x, axis, -1)
    places = map_elements(lambda node, i: node.graph.number(i), x, np.arange(x.shape[-1]))
    columns = _sort_columns(np.stack([map_elements(key, x), x, places]), 1)
    return [np.moveaxis(x[..., : equation.params["k"]], -1, axis) for x in columns[1:]]


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduce for name in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "max", "min")},
    "argmax": _argmax_or_argmin,
    "argmin": _argmax_or_argmin,
    "sort": _sort,
    "top_k": _top_k,
}
