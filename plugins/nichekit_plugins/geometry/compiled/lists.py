"""Maintains a query's list of its nearest points so far.

A list is two arrays: the sorted squared distances `best` [k], and their points' `indices` [k].
"""

import numpy as np

from nichekit_plugins.geometry.compiled.tree import BEST_RANK, LEAST_INDEX, Tree
from nichekit_plugins.geometry.compiled.vectors import (
    LEAF,
    accepted_lanes,
    kernel,
    nearest_lane,
    squared_distance,
)


@kernel(inline="always")
def may_improve(
    node: np.ndarray,
    lower_bound: float,
    reach: float,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Whether a node, whose points are no nearer than `lower_bound`, may hold one for the list."""
    if node[BEST_RANK] >= limit or lower_bound > reach:
        return False
    return not (lower_bound == reach or best[-1] == 0) or (
        by_index and node[LEAST_INDEX] < indices[-1]
    )


@kernel(inline="always")
def reach_in_tree(tree: Tree, squared: float) -> float:
    """Turns a true squared distance into a reach in the coordinates of the tree's blocks.

    Unless the blocks give exact distances, the reach is widened to allow for rounding.
    """
    if tree.slack < 0:
        return squared
    return tree.blocks.dtype.type(
        (np.sqrt(squared) * (1.0001 + 1.2e-7 * tree.points.shape[1]) + tree.slack) ** 2 + 1e-37
    )


@kernel(inline="always")
def insert_from_leaf(
    tree: Tree,
    leaf: int,
    point: np.ndarray,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    indices: np.ndarray,
    squared: np.ndarray,
) -> None:
    """Adds a leaf's points to the list of `point`. `squared` [LEAF] is their distances from it."""
    lanes = accepted_lanes(squared, reach_in_tree(tree, best[-1]), tree.ranks[leaf], limit)
    while lanes:
        lane = nearest_lane(squared, lanes)
        lanes ^= 1 << lane
        new_squared, index, reach = (
            squared[lane],
            tree.indices[leaf * LEAF + lane],
            reach_in_tree(tree, best[-1]),
        )
        if new_squared > reach or (new_squared == reach and not by_index):
            return
        if tree.slack >= 0:
            new_squared = squared_distance(point, tree.points[index])
        insert(new_squared, index, by_index, best, indices)


@kernel(inline="always")
def insert(
    new_squared: float, index: int, by_index: bool, best: np.ndarray, indices: np.ndarray
) -> None:
    """Puts a point at its sorted position in a list, whose last entry then drops out."""
    position = size = len(best)
    while position and (
        new_squared < best[position - 1]
        or (by_index and new_squared == best[position - 1] and index < indices[position - 1])
    ):
        position -= 1
        if position + 1 < size:
            best[position + 1], indices[position + 1] = best[position], indices[position]
    if position < size:
        best[position], indices[position] = new_squared, index
