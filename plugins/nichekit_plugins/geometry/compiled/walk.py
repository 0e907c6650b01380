"""Exact nearest neighbours in a `Tree`, among the points whose rank is below a limit.

A query starts in its own leaf and works outward. It skips each node that holds no such point, or
that lies beyond its k-th distance so far.
"""

from typing import NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled.tree import (
    AXIS,
    BEST_RANK,
    FIRST,
    LEAST_INDEX,
    PARENT,
    RIGHT,
    Tree,
)
from nichekit_plugins.geometry.compiled.vectors import (
    LEAF,
    add_square,
    kernel,
    measure_leaf,
    nearest_lane,
)

_ANY_ORDER = {"reassoc", "contract", "nsz"}
_CHUNK = 64  # queries that a thread takes at a time, so that it stays in one part of the tree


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
    for chunk in range(first * _CHUNK, len(order), stride * _CHUNK):
        own, nodes = order[chunk : chunk + _CHUNK], tree.nodes
        if tree.by_place:
            for i in own:
                query(
                    tree,
                    located[i],
                    queries[i],
                    np.int64(limits[i]),
                    by_index,
                    squared[i],
                    indices[i],
                    spare,
                )
            continue
        for node in range(len(nodes)):  # with no box to skip, a leaf meets all while cached
            for i in own[: 0 if nodes[node, RIGHT] else _CHUNK]:
                best, found, limit = squared[i], indices[i], np.int64(limits[i])
                if _may_improve(nodes[node], 0.0, best[-1], limit, by_index, best, found):
                    _visit(
                        tree,
                        nodes[node, FIRST],
                        located[i],
                        queries[i],
                        limit,
                        by_index,
                        best,
                        found,
                        spare.squared,
                    )


@kernel(inline="always")
def _may_improve(
    node: np.ndarray,
    floor: float,
    reach: float,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    found: np.ndarray,
) -> bool:
    if node[BEST_RANK] >= limit or floor > reach:
        return False
    return not (floor == reach or best[-1] == 0) or (by_index and node[LEAST_INDEX] < found[-1])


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
    done, reach = 0, _reach(tree, best[last], place)
    while tree.by_place and nodes[done, RIGHT]:
        axis = nodes[done, AXIS]
        done = done + 1 if place[axis] <= tree.boxes[done + 1, 1, axis] else nodes[done, RIGHT]
    stack[0], floors[0], depth = done, 0, 1
    while True:
        while depth:
            depth -= 1
            node, floor = stack[depth], floors[depth]
            if not _may_improve(nodes[node], floor, reach, limit, by_index, best, found):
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
                reach = _reach(tree, best[last], place)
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
def _reach(tree: Tree, squared: float, place: np.ndarray) -> float:
    """How far in the tree's own coordinates a point within this true distance may lie, squared."""
    if tree.slack < 0:
        return squared
    return place.dtype.type(
        (np.sqrt(squared) * (1.0001 + 1.2e-7 * tree.points.shape[1]) + tree.slack) ** 2 + 1e-37
    )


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
    last = len(best) - 1
    left = measure_leaf(
        tree.blocks, tree.ranks, leaf, place, limit, _reach(tree, best[last], place), squared
    )
    while left:
        lane = nearest_lane(squared, left)
        left ^= 1 << lane
        new, index, spot = squared[lane], tree.indices[leaf * LEAF + lane], last + 1
        reach = _reach(tree, best[last], place)
        if new > reach or (new == reach and not by_index):
            return
        if tree.slack >= 0:
            new = _squared(point, tree.points[index])
        while spot and (
            new < best[spot - 1] or (by_index and new == best[spot - 1] and index < found[spot - 1])
        ):
            spot -= 1
            if spot < last:
                best[spot + 1], found[spot + 1] = best[spot], found[spot]
        if spot <= last:
            best[spot], found[spot] = new, index


@kernel(fastmath=_ANY_ORDER)
def _squared(a: np.ndarray, b: np.ndarray) -> float:
    total = a.dtype.type(0)
    for d in range(len(a)):
        total += (a[d] - b[d]) * (a[d] - b[d])
    return total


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
        d = step ^ (step < 2 and len(point) > 1)  # in the order of `measure_leaf`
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
