"""Walks a `Tree` to find a query's exact nearest points, among those of a rank below its limit.

A query starts in its own leaf and works outward. It skips each node that holds no such point, or
that lies beyond its k-th distance so far.
"""

from typing import NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled.lists import insert_from_leaf, may_improve, reach_in_tree
from nichekit_plugins.geometry.compiled.tree import AXIS, BEST_RANK, FIRST, PARENT, RIGHT, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, add_square, kernel, measure_leaf

_ANY_ORDER = {"reassoc", "contract", "nsz"}
CHUNK = 64  # queries that a thread takes at a time, so that it stays in one part of the tree


class Scratch(NamedTuple):
    """The working memory of one thread. Kernels cannot allocate any."""

    squared: np.ndarray
    stack: np.ndarray  # the nodes that are still to be visited
    lower_bounds: np.ndarray  # on the squared distance to each node of the stack


def new_scratch(dtype: np.dtype) -> Scratch:
    return Scratch(np.empty(LEAF, dtype), np.empty(64, np.int64), np.empty(64, dtype))


@kernel()
def query_chunks(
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
    scratch: Scratch,
) -> None:
    """Runs `query` for one thread's share of `order`: every `stride`-th chunk, from `first` on."""
    for chunk in range(first * CHUNK, len(order), stride * CHUNK):
        for i in order[chunk : chunk + CHUNK]:
            limit = np.int64(limits[i])
            query(tree, located[i], queries[i], limit, by_index, squared[i], indices[i], scratch)


@kernel(forceinline=True)
def query(
    tree: Tree,
    located: np.ndarray,
    point: np.ndarray,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    indices: np.ndarray,
    scratch: Scratch,
) -> None:
    """Improves the sorted squared distances `best` [k] from `point`, and their `indices`.

    `located` is the point in the coordinates of the tree's boxes. `subtree` starts as the point's
    leaf, and moves up to its parent until its box contains everything within reach.
    """
    nodes, stack, bounds, last = tree.nodes, scratch.stack, scratch.lower_bounds, len(best) - 1
    subtree, reach = 0, reach_in_tree(tree, best[last])
    while tree.has_boxes and nodes[subtree, RIGHT]:
        axis = nodes[subtree, AXIS]
        subtree = (
            subtree + 1
            if located[axis] <= tree.boxes[subtree + 1, 1, axis]
            else nodes[subtree, RIGHT]
        )
    stack[0], bounds[0], depth = subtree, 0, 1
    while True:
        while depth:
            depth -= 1
            node, bound = stack[depth], bounds[depth]
            if not may_improve(nodes[node], bound, reach, limit, by_index, best, indices):
                continue
            if not nodes[node, RIGHT]:
                _visit_leaf(
                    tree,
                    nodes[node, FIRST],
                    located,
                    point,
                    limit,
                    by_index,
                    best,
                    indices,
                    scratch.squared,
                )
                reach = reach_in_tree(tree, best[last])
                continue
            near, far = node + 1, nodes[node, RIGHT]
            near_bound = _lower_bound(tree, near, located, limit, reach)
            far_bound = _lower_bound(tree, far, located, limit, reach)
            if far_bound < near_bound:
                near, far, near_bound, far_bound = far, near, far_bound, near_bound
            stack[depth], bounds[depth] = far, far_bound
            stack[depth + 1], bounds[depth + 1] = near, near_bound
            depth += 2
        if not subtree or _contains_reach(tree.boxes[subtree], located, reach):
            return
        parent = nodes[subtree, PARENT]
        stack[0] = parent + 1 if subtree != parent + 1 else nodes[parent, RIGHT]
        bounds[0], depth, subtree = _lower_bound(tree, stack[0], located, limit, reach), 1, parent


@kernel(inline="always")
def _visit_leaf(
    tree: Tree,
    leaf: int,
    located: np.ndarray,
    point: np.ndarray,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    indices: np.ndarray,
    squared: np.ndarray,
) -> None:
    measure_leaf(tree.blocks[leaf], (located,), squared)
    insert_from_leaf(tree, leaf, point, limit, by_index, best, indices, squared)


@kernel(inline="always")
def _lower_bound(tree: Tree, node: int, point: np.ndarray, limit: int, reach: float) -> float:
    """A lower bound on the squared distance to the node's points, exact if they are clones."""
    zero = total = point.dtype.type(0)
    if not tree.has_boxes or tree.nodes[node, BEST_RANK] >= limit:
        return zero
    low, high = tree.boxes[node, 0], tree.boxes[node, 1]
    if len(point) > 8:
        rough, error = _rough_lower_bound(low, high, point), point.dtype.type(len(point) * 2.4e-7)
        if abs(rough - reach) > rough * error:
            return rough - rough * error
    for step in range(len(point)):
        d = step ^ (step < 2 and len(point) > 1)  # in the order of `measure_leaf`
        total = add_square(total, max(low[d] - point[d], point[d] - high[d], zero))
    return total


@kernel(fastmath=_ANY_ORDER)
def _rough_lower_bound(low: np.ndarray, high: np.ndarray, point: np.ndarray) -> float:
    """The squared distance from the point to the box, summed in whatever order is quickest."""
    total = point.dtype.type(0)
    for d in range(len(point)):
        inside = low[d] if low[d] > point[d] else point[d]
        gap = (high[d] if high[d] < inside else inside) - point[d]
        total += gap * gap
    return total


@kernel(inline="always")
def _contains_reach(box: np.ndarray, point: np.ndarray, reach: float) -> bool:
    """Whether all that is within `reach` lies strictly inside the box."""
    for d in range(len(point)):
        margin = min(point[d] - box[0, d], box[1, d] - point[d])
        if not (margin > 0 and margin * margin > reach):
            return False
    return True
