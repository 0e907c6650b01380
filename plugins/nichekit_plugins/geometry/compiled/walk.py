"""Exact nearest neighbours in a `Tree`, among the points whose rank is below a limit.

A query starts in its own leaf and works outward. It skips each node that holds no such point, or
that lies beyond its k-th distance so far.
"""

from typing import NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled.lists import may_improve, take, widened
from nichekit_plugins.geometry.compiled.tree import AXIS, BEST_RANK, FIRST, PARENT, RIGHT, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, add_square, kernel, measure

_ANY_ORDER = {"reassoc", "contract", "nsz"}
CHUNK = 64  # queries that a thread takes at a time, so that it stays in one part of the tree


class Scratch(NamedTuple):
    squared: np.ndarray
    stack: np.ndarray
    floors: np.ndarray


def scratch(dtype: np.dtype) -> Scratch:
    return Scratch(np.empty(LEAF, dtype), np.empty(64, np.int64), np.empty(64, dtype))


@kernel()
def query_some(
    tree: Tree,
    located: np.ndarray,
    queries: np.ndarray,
    limits: np.ndarray,
    order: np.ndarray,
    first: int,
    stride: int,
    by_index: bool,
    squared: np.ndarray,
    indices: np.ndarray,
    spare: Scratch,
) -> None:
    for chunk in range(first * CHUNK, len(order), stride * CHUNK):
        for i in order[chunk : chunk + CHUNK]:
            limit = np.int64(limits[i])
            query(tree, located[i], queries[i], limit, by_index, squared[i], indices[i], spare)


@kernel(forceinline=True)
def query(
    tree: Tree,
    place: np.ndarray,
    point: np.ndarray,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    found: np.ndarray,
    spare: Scratch,
) -> None:
    """Improves the sorted squared distances `best` [k] from `point`, and their indices `found`.

    `place` is the point as the tree's boxes have it.
    """
    nodes, stack, floors, last = tree.nodes, spare.stack, spare.floors, len(best) - 1
    done, reach = 0, widened(tree, best[last])
    while tree.by_place and nodes[done, RIGHT]:
        axis = nodes[done, AXIS]
        done = done + 1 if place[axis] <= tree.boxes[done + 1, 1, axis] else nodes[done, RIGHT]
    stack[0], floors[0], depth = done, 0, 1
    while True:
        while depth:
            depth -= 1
            node, floor = stack[depth], floors[depth]
            if not may_improve(nodes[node], floor, reach, limit, by_index, best, found):
                continue
            if not nodes[node, RIGHT]:
                _visit(
                    tree,
                    nodes[node, FIRST],
                    place,
                    point,
                    limit,
                    by_index,
                    best,
                    found,
                    spare.squared,
                )
                reach = widened(tree, best[last])
                continue
            near, far = node + 1, nodes[node, RIGHT]
            close, distant = (
                _floor(tree, near, place, limit, reach),
                _floor(tree, far, place, limit, reach),
            )
            if distant < close:
                near, far, close, distant = far, near, distant, close
            stack[depth], floors[depth], stack[depth + 1], floors[depth + 1] = (
                far,
                distant,
                near,
                close,
            )
            depth += 2
        if not done or _holds(tree.boxes[done], place, reach):
            return
        parent = nodes[done, PARENT]
        stack[0] = parent + 1 if done != parent + 1 else nodes[parent, RIGHT]
        floors[0], depth, done = _floor(tree, stack[0], place, limit, reach), 1, parent


@kernel(inline="always")
def _visit(
    tree: Tree,
    leaf: int,
    place: np.ndarray,
    point: np.ndarray,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    found: np.ndarray,
    squared: np.ndarray,
) -> None:
    measure(tree.blocks[leaf], (place,), squared)
    take(tree, leaf, point, limit, by_index, best, found, squared)


@kernel(inline="always")
def _floor(tree: Tree, node: int, point: np.ndarray, limit: int, reach: float) -> float:
    """At most the squared distance to any point of the node, and exactly that for copies of one."""
    zero = total = point.dtype.type(0)
    if not tree.by_place or tree.nodes[node, BEST_RANK] >= limit:
        return zero
    low, high = tree.boxes[node, 0], tree.boxes[node, 1]
    if len(point) > 8:
        rough, error = _rough_floor(low, high, point), point.dtype.type(len(point) * 2.4e-7)
        if abs(rough - reach) > rough * error:
            return rough - rough * error
    for step in range(len(point)):
        d = step ^ (step < 2 and len(point) > 1)  # in the order of `measure`
        total = add_square(total, max(low[d] - point[d], point[d] - high[d], zero))
    return total


@kernel(fastmath=_ANY_ORDER)
def _rough_floor(low: np.ndarray, high: np.ndarray, point: np.ndarray) -> float:
    """The same sum, in whatever order is quickest."""
    total = point.dtype.type(0)
    for d in range(len(point)):
        inside = low[d] if low[d] > point[d] else point[d]
        gap = (high[d] if high[d] < inside else inside) - point[d]
        total += gap * gap
    return total


@kernel(inline="always")
def _holds(box: np.ndarray, point: np.ndarray, reach: float) -> bool:
    """Whether all that is within `reach` lies strictly inside the box."""
    for d in range(len(point)):
        margin = min(point[d] - box[0, d], box[1, d] - point[d])
        if not (margin > 0 and margin * margin > reach):
            return False
    return True
