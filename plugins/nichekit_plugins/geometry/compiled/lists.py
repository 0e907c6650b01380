"""Keeps each query's list of its nearest: sorted squared distances `best`, and indices `found`."""

import numpy as np

from nichekit_plugins.geometry.compiled.tree import BEST_RANK, LEAST_INDEX, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, admitted, between, kernel, nearest_lane


@kernel(inline="always")
def may_improve(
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


@kernel(inline="always")
def widened(tree: Tree, squared: float) -> float:
    """How far in the tree's own coordinates a point within this true distance may lie, squared."""
    if tree.slack < 0:
        return squared
    return tree.blocks.dtype.type(
        (np.sqrt(squared) * (1.0001 + 1.2e-7 * tree.points.shape[1]) + tree.slack) ** 2 + 1e-37
    )


@kernel(inline="always")
def take(
    tree: Tree,
    leaf: int,
    point: np.ndarray,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    found: np.ndarray,
    squared: np.ndarray,
) -> None:
    """Adds to the list of `point` from a leaf, whose points were measured as `squared` [LEAF]."""
    left = admitted(squared, widened(tree, best[-1]), tree.ranks[leaf], limit)
    while left:
        lane = nearest_lane(squared, left)
        left ^= 1 << lane
        new, index, reach = squared[lane], tree.indices[leaf * LEAF + lane], widened(tree, best[-1])
        if new > reach or (new == reach and not by_index):
            return
        if tree.slack >= 0:
            new = between(point, tree.points[index])
        insert(new, index, by_index, best, found)


@kernel(inline="always")
def insert(new: float, index: int, by_index: bool, best: np.ndarray, found: np.ndarray) -> None:
    spot = size = len(best)
    while spot and (
        new < best[spot - 1] or (by_index and new == best[spot - 1] and index < found[spot - 1])
    ):
        spot -= 1
        if spot + 1 < size:
            best[spot + 1], found[spot + 1] = best[spot], found[spot]
    if spot < size:
        best[spot], found[spot] = new, index
