"""Gathers and scatters. An index that varies becomes selects, or a read from a table."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.scalars import elementwise
from nichekit_tasks.simd.scalars.values import Nodes, Rule, each, kind_of

_MOST_SELECTS = 32  # a gather costs about as much


def _signed(index: Node, dtype: np.dtype) -> Node:
    return (index < 0).choose(2**31 - 1, index) if dtype == np.uint32 else index


def _window(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Nodes:
    """The block of these sizes, moved as little as it takes to lie inside `x`."""
    varying = [axis for axis, start in enumerate(starts) if start.op != "const"]
    places = math.prod(x.shape[axis] - sizes[axis] + 1 for axis in varying)
    for axis in sorted(range(len(starts)), key=varying.__contains__):
        if axis in varying and places > _MOST_SELECTS and x.size:
            return _looked_up(x, {axis: (starts[axis], sizes[axis]) for axis in varying})
        before, size = (slice(None),) * axis, sizes[axis]
        blocks = [x[(*before, slice(i, i + size))] for i in range(x.shape[axis] - size + 1)]
        x = elementwise.select(starts[axis], blocks)
    return x


def _looked_up(x: Nodes, spans: dict[int, tuple[Node, int]]) -> Nodes:
    """The block that has this start and size along each of these axes."""
    graph, places = x.flat[0].graph, np.arange(x.size).reshape(x.shape)
    table, first = graph.make("table", *x.flat), graph.number(0)
    for axis, (start, size) in spans.items():
        first += _clamped(start, x.shape[axis] - size) * math.prod(x.shape[axis + 1 :])
        places = places.take(range(size), axis)
    return each(lambda place: graph.make("pick", table, first + int(place)), places)


def _clamped(start: Node, last: int) -> Node:
    return (start < 0).choose(0, (start > last).choose(last, start))


def _places(start: Node, last: int, clamp: bool) -> Iterator[tuple[int, Node]]:
    """Each place from 0 to `last` where a block may start, and the mask for its doing so."""
    if clamp:
        start = _clamped(start, last)
    for place in [start.value] if start.op == "const" else range(last + 1):
        if 0 <= place <= last:
            yield place, start.equals(place)


def _write(
    x: Nodes, starts: Sequence[Node], block: Nodes, combine: Callable[..., Node], clamp: bool
) -> None:
    lasts = np.subtract(x.shape, block.shape)
    options = [
        list(_places(start, last, clamp)) for start, last in zip(starts, lasts, strict=False)
    ]
    for choice in itertools.product(*options):
        masks = [mask for _, mask in choice]
        where = (*(slice(i, i + n) for (i, _), n in zip(choice, block.shape, strict=False)), ...)
        new = each(combine, x[where], block)
        x[where] = (
            each(functools.reduce(Node.__and__, masks).choose, new, x[where]) if masks else new
        )


def _starts(equation: Any, starts: Sequence[Nodes]) -> list[Node]:
    return [_signed(start.item(), equation.invars[-1].aval.dtype) for start in starts]


def _dynamic_slice(equation: Any, x: Nodes, *starts: Nodes) -> Nodes:
    return _window(x, _starts(equation, starts), equation.params["slice_sizes"])


def _dynamic_update(equation: Any, x: Nodes, block: Nodes, *starts: Nodes) -> Nodes:
    x = x.copy()
    _write(x, _starts(equation, starts), block, lambda old, new: new, clamp=True)
    return x


def _corners(
    equation: Any, x: Nodes, indices: Nodes, axes: Sequence[int], batching: dict[int, int]
) -> Iterator[tuple[tuple[int, ...], list[Node]]]:
    """Each position in the batch of indices, and where in `x` its block starts."""
    graph, (operand, index) = x.flat[0].graph, (var.aval for var in equation.invars[:2])
    for position in np.ndindex(indices.shape[:-1]):
        starts = [
            graph.number(position[batching[a]] if a in batching else 0) for a in range(operand.ndim)
        ]
        for axis, start in zip(axes, indices[position], strict=True):
            starts[axis] = _signed(start, index.dtype)
        yield position, starts


def _gather(equation: Any, x: Nodes, indices: Nodes) -> Nodes:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    batching = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    gone = (*numbers.collapsed_slice_dims, *batching)
    shape = (*np.delete(sizes, gone), *x.shape[len(sizes) :])
    found: Nodes = np.empty((*indices.shape[:-1], *shape), object)
    for position, starts in _corners(equation, x, indices, numbers.start_index_map, batching):
        block = _window(x, starts, sizes).reshape(shape)
        if equation.params["mode"].name == "FILL_OR_DROP":
            for axis in numbers.start_index_map:
                inside = starts[axis].apply("ult", x.shape[axis] - sizes[axis] + 1)
                block = (
                    block
                    if inside.holds(-1)
                    else each(inside.choose, block, _filler(equation, inside))
                )
        found[(*position, ...)] = block
    first = indices.ndim - 1
    return np.moveaxis(found, range(first, first + len(numbers.offset_dims)), numbers.offset_dims)


def _filler(equation: Any, beside: Node) -> Node:
    dtype, value = equation.outvars[0].aval.dtype, equation.params["fill_value"]
    if not isinstance(dtype, np.dtype):
        raise Unsupported("it picks random keys by an index that may be out of range")
    return beside.graph.constant(kind_of(dtype), -int(value) if dtype.kind == "b" else value)


def _scatter(equation: Any, x: Nodes, indices: Nodes, updates: Nodes) -> Nodes:
    numbers, (operand, _, update) = equation.params["dimension_numbers"], equation.invars
    name = equation.primitive.name.removeprefix("scatter").lstrip("-_")
    if not name and getattr(equation.params["update_jaxpr"], "eqns", None):
        raise Unsupported("it uses `.at[...].apply`")
    combine = elementwise.scalar(name, operand.aval.dtype) if name else lambda old, new: new
    batching = dict(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    blocks: Nodes = np.moveaxis(
        updates, numbers.update_window_dims, range(indices.ndim - 1, update.aval.ndim)
    )
    axes, clamp = numbers.scatter_dims_to_operand_dims, equation.params["mode"].name == "CLIP"
    x = x.copy()
    for position, starts in _corners(equation, x, indices, axes, batching):
        block = np.expand_dims(blocks[(*position, ...)], (*numbers.inserted_window_dims, *batching))
        _write(x, starts, block, combine, clamp)
    return x


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter,
    **{f"scatter-{name}": _scatter for name in ("add", "sub", "mul", "min", "max")},
}
