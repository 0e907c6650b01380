"""Translates gathers, scatters, dynamic slices and dynamic updates.

An index that is not constant becomes a chain of selects, or a read from a table.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.scalars import elementwise
from nichekit_tasks.simd.scalars.values import Nodes, Rule, kind_of, map_elements

_MOST_SELECTS = 32  # a gather costs about as much


def _as_signed_index(index: Node, dtype: np.dtype) -> Node:
    """Clamps an unsigned index to the largest signed one, so that it cannot look negative."""
    return (index < 0).choose(2**31 - 1, index) if dtype == np.uint32 else index


def _read_block(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Nodes:
    """Returns the block of these sizes at `starts`, moved as little as it takes to lie in `x`."""
    varying = [axis for axis, start in enumerate(starts) if start.op != "const"]
    start_count = math.prod(x.shape[axis] - sizes[axis] + 1 for axis in varying)
    for axis in sorted(range(len(starts)), key=varying.__contains__):
        if axis in varying and start_count > _MOST_SELECTS and x.size:
            return _read_block_from_table(
                x, {axis: (starts[axis], sizes[axis]) for axis in varying}
            )
        before, size = (slice(None),) * axis, sizes[axis]
        blocks = [x[(*before, slice(i, i + size))] for i in range(x.shape[axis] - size + 1)]
        x = elementwise.select(starts[axis], blocks)
    return x


def _read_block_from_table(x: Nodes, spans: dict[int, tuple[Node, int]]) -> Nodes:
    """Reads a block of `x` from a table. `spans` gives its start and size along some axes."""
    graph, offsets = x.flat[0].graph, np.arange(x.size).reshape(x.shape)
    table, first = graph.make("table", *x.flat), graph.number(0)
    for axis, (start, size) in spans.items():
        first += _clamp(start, x.shape[axis] - size) * math.prod(x.shape[axis + 1 :])
        offsets = offsets.take(range(size), axis)
    return map_elements(lambda offset: graph.make("pick", table, first + int(offset)), offsets)


def _clamp(start: Node, last: int) -> Node:
    return (start < 0).choose(0, (start > last).choose(last, start))


def _possible_starts(start: Node, last: int, clamp: bool) -> Iterator[tuple[int, Node]]:
    """Yields each position from 0 to `last` that `start` may have, and the mask for having it."""
    if clamp:
        start = _clamp(start, last)
    for position in [start.value] if start.op == "const" else range(last + 1):
        if 0 <= position <= last:
            yield position, start.equals(position)


def _write_block(
    x: Nodes, starts: Sequence[Node], block: Nodes, combine: Callable[..., Node], clamp: bool
) -> None:
    """Writes `combine(old, new)` into `x` at `starts`, in place.

    A block that does not fit is moved inside if `clamp`, and else dropped.
    """
    lasts = np.subtract(x.shape, block.shape)
    options = [
        list(_possible_starts(start, last, clamp))
        for start, last in zip(starts, lasts, strict=False)
    ]
    for choice in itertools.product(*options):
        masks = [mask for _, mask in choice]
        where = (*(slice(i, i + n) for (i, _), n in zip(choice, block.shape, strict=False)), ...)
        new = map_elements(combine, x[where], block)
        x[where] = (
            map_elements(functools.reduce(Node.__and__, masks).choose, new, x[where])
            if masks
            else new
        )


def _start_indices(equation: Any, starts: Sequence[Nodes]) -> list[Node]:
    return [_as_signed_index(start.item(), equation.invars[-1].aval.dtype) for start in starts]


def _dynamic_slice(equation: Any, x: Nodes, *starts: Nodes) -> Nodes:
    return _read_block(x, _start_indices(equation, starts), equation.params["slice_sizes"])


def _dynamic_update(equation: Any, x: Nodes, block: Nodes, *starts: Nodes) -> Nodes:
    x = x.copy()
    _write_block(x, _start_indices(equation, starts), block, lambda old, new: new, clamp=True)
    return x


def _block_starts(
    equation: Any, x: Nodes, indices: Nodes, axes: Sequence[int], batching: dict[int, int]
) -> Iterator[tuple[tuple[int, ...], list[Node]]]:
    """Yields each position in the batch of indices, and where in `x` its block starts."""
    graph, (operand, index) = x.flat[0].graph, (var.aval for var in equation.invars[:2])
    for position in np.ndindex(indices.shape[:-1]):
        starts = [
            graph.number(position[batching[a]] if a in batching else 0) for a in range(operand.ndim)
        ]
        for axis, start in zip(axes, indices[position], strict=True):
            starts[axis] = _as_signed_index(start, index.dtype)
        yield position, starts


def _gather(equation: Any, x: Nodes, indices: Nodes) -> Nodes:
    dimensions, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    batching = dict(
        zip(dimensions.operand_batching_dims, dimensions.start_indices_batching_dims, strict=True)
    )
    dropped_axes = (*dimensions.collapsed_slice_dims, *batching)
    shape = (*np.delete(sizes, dropped_axes), *x.shape[len(sizes) :])
    blocks: Nodes = np.empty((*indices.shape[:-1], *shape), object)
    for position, starts in _block_starts(
        equation, x, indices, dimensions.start_index_map, batching
    ):
        block = _read_block(x, starts, sizes).reshape(shape)
        if equation.params["mode"].name == "FILL_OR_DROP":
            for axis in dimensions.start_index_map:
                inside = starts[axis].apply("ult", x.shape[axis] - sizes[axis] + 1)
                block = (
                    block
                    if inside.is_constant(-1)
                    else map_elements(inside.choose, block, _fill_value(equation, inside))
                )
        blocks[(*position, ...)] = block
    first = indices.ndim - 1
    return np.moveaxis(
        blocks, range(first, first + len(dimensions.offset_dims)), dimensions.offset_dims
    )


def _fill_value(equation: Any, any_node: Node) -> Node:
    """Returns the constant that a gather gives out of range, in the graph of `any_node`."""
    dtype, value = equation.outvars[0].aval.dtype, equation.params["fill_value"]
    if not isinstance(dtype, np.dtype):
        raise Unsupported("it picks random keys by an index that may be out of range")
    return any_node.graph.constant(kind_of(dtype), -int(value) if dtype.kind == "b" else value)


def _scatter(equation: Any, x: Nodes, indices: Nodes, updates: Nodes) -> Nodes:
    dimensions, (operand, _, update) = equation.params["dimension_numbers"], equation.invars
    name = equation.primitive.name.removeprefix("scatter").lstrip("-_")
    if not name and getattr(equation.params["update_jaxpr"], "eqns", None):
        raise Unsupported("it uses `.at[...].apply`")
    combine = elementwise.scalar(name, operand.aval.dtype) if name else lambda old, new: new
    batching = dict(
        zip(dimensions.operand_batching_dims, dimensions.scatter_indices_batching_dims, strict=True)
    )
    blocks: Nodes = np.moveaxis(
        updates, dimensions.update_window_dims, range(indices.ndim - 1, update.aval.ndim)
    )
    axes, clamp = dimensions.scatter_dims_to_operand_dims, equation.params["mode"].name == "CLIP"
    x = x.copy()
    for position, starts in _block_starts(equation, x, indices, axes, batching):
        block = np.expand_dims(
            blocks[(*position, ...)], (*dimensions.inserted_window_dims, *batching)
        )
        _write_block(x, starts, block, combine, clamp)
    return x


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter,
    **{f"scatter-{name}": _scatter for name in ("add", "sub", "mul", "min", "max")},
}
