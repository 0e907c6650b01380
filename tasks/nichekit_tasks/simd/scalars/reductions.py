"""The primitives that work along an axis: reductions, running totals and sorts."""

import functools
import itertools
from typing import Any

import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.scalars import elementwise
from nichekit_tasks.simd.scalars.values import Nodes, Rule, each

_BY_NAME = {"sum": "add", "prod": "mul"}


def _step(equation: Any, prefix: str) -> Any:
    name = equation.primitive.name.removeprefix(prefix)
    step = elementwise.scalar(_BY_NAME.get(name, name), equation.invars[0].aval.dtype)
    return functools.partial(each, step)


def _reduce(equation: Any, x: Nodes) -> Nodes:
    axes = equation.params["axes"]
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outvars[0].aval.shape)
    return functools.reduce(_step(equation, "reduce_"), rows)


def _accumulate(equation: Any, x: Nodes) -> Nodes:
    axis, way = equation.params["axis"], -1 if equation.params["reverse"] else 1
    totals = list(itertools.accumulate(np.moveaxis(x, axis, 0)[::way], _step(equation, "cum")))
    return np.stack([np.asarray(total, object) for total in totals[::way]], axis)


def _arg_extreme(equation: Any, x: Nodes) -> Nodes:
    dtype, largest = equation.invars[0].aval.dtype, equation.primitive.name == "argmax"

    def of_row(row: Nodes) -> Nodes:
        best, place = row[0], row[0].graph.number(0)
        for index, value in enumerate(row[1:], start=1):
            pair = (best, value) if largest else (value, best)
            if dtype.kind == "f":  # the first NaN wins
                wins = ~(pair[0] >= pair[1]) & best.equals(best)
            else:
                wins = elementwise.less(dtype, *pair)
            best, place = wins.choose(value, best), wins.choose(index, place)
        return np.array(place, object)

    return np.apply_along_axis(of_row, equation.params["axes"][0], x)


def _sorted(columns: Nodes, keys: int) -> Nodes:
    """Sorts [operands, ..., n] along n by the first `keys` operands, which are integers.

    Only neighbours are swapped, so equal keys keep their order.
    """
    columns, count = columns.copy(), columns.shape[-1]
    for turn in range(count):
        first, second = (..., slice(turn % 2, count - 1, 2)), (..., slice(turn % 2 + 1, count, 2))
        a, b = columns[first], columns[second]
        swap = each(Node.__gt__, a[keys - 1], b[keys - 1])
        for key in reversed(range(keys - 1)):
            swap = each(lambda x, y, later: (x > y) | (x.equals(y) & later), a[key], b[key], swap)
        columns[first], columns[second] = (
            each(Node.choose, swap, b, a),
            each(Node.choose, swap, a, b),
        )
    return columns


def _sort(equation: Any, *operands: Nodes) -> list[Nodes]:
    axis, count = equation.params["dimension"], equation.params["num_keys"]
    keys = [
        each(functools.partial(elementwise.ordered, var.aval.dtype), x)
        for var, x in zip(equation.invars[:count], operands, strict=False)
    ]
    columns = _sorted(np.stack([np.moveaxis(x, axis, -1) for x in (*keys, *operands)]), count)
    return [np.moveaxis(x, -1, axis) for x in columns[count:]]


def _top_k(equation: Any, x: Nodes) -> list[Nodes]:
    dtype, axis = equation.invars[0].aval.dtype, equation.params.get("axis", -1)

    def key(value: Node) -> Node:
        if dtype.kind != "f":
            return ~elementwise.ordered(dtype, value)
        bits = value.apply("bits")  # here XLA tells the zeros apart, and the NaNs
        return ~(bits ^ (bits.apply("ashr", 31) & (2**31 - 1)))

    x = np.moveaxis(x, axis, -1)
    places = each(lambda node, i: node.graph.number(i), x, np.arange(x.shape[-1]))
    columns = _sorted(np.stack([each(key, x), x, places]), 1)
    return [np.moveaxis(x[..., : equation.params["k"]], -1, axis) for x in columns[1:]]


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduce for name in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "max", "min")},
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "sort": _sort,
    "top_k": _top_k,
}
