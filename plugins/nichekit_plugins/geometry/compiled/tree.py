"""Builds a k-d tree in which each node stores its bounding box and the best rank below it.

Every leaf but the last is full. Nodes are numbered in preorder, so a left child follows its parent.
With few points in many dimensions no box could be skipped, so the points are split by rank instead.
"""

import math
from typing import NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled import threads
from nichekit_plugins.geometry.compiled.surface import Surface
from nichekit_plugins.geometry.compiled.vectors import LEAF, kernel

NOBODY = np.int32(2**31 - 1)  # a rank that is below no limit, so no query accepts its point
# The columns of `Tree.nodes`. A node covers the leaves from FIRST up to END, and is split along
# AXIS. A leaf's RIGHT is 0. BEST_RANK and LEAST_INDEX are the minima over the node's points.
PARENT, RIGHT, FIRST, END, AXIS, BEST_RANK, LEAST_INDEX = range(7)


class Tree(NamedTuple):
    nodes: np.ndarray  # [2 leaves - 1, 7]
    boxes: np.ndarray  # [2 leaves - 1, 2, D]
    blocks: np.ndarray  # [leaves, D, LEAF]
    ranks: np.ndarray  # [leaves, LEAF]. Raising one to NOBODY takes its point out.
    indices: np.ndarray  # [leaves * LEAF], of the points in the leaves' order
    leaves: np.ndarray  # [leaves], the node of each leaf
    size: int  # the number of points in the tree
    has_boxes: bool  # whether it is split by coordinates, and not by rank
    points: np.ndarray  # [M, D]
    located: np.ndarray  # what the boxes and blocks hold: the points, or their surface coordinates
    slack: float  # the rounding error of a distance on the surface. Below 0, the blocks are exact


def build(
    points: np.ndarray,
    ranks: np.ndarray,
    chosen: np.ndarray,
    surface: Surface | None,
    flat: bool = False,
) -> Tree:
    """Builds the tree of the points in the mask `chosen`. A `flat` tree is split by rank.

    From LEAF dimensions on, the blocks only rule points out, and `squared_distance` gives each
    distance. So a distance has the same bits with a surface and without.
    """
    error = -1.0 if points.shape[1] < LEAF else 0.0
    located, error = surface.locate(points, chosen) if surface else (points, error)
    members, dimensions = np.flatnonzero(chosen).astype(np.int32), located.shape[1]
    count, leaves = len(members), max(1, -(-len(members) // LEAF))
    tree = Tree(
        np.zeros((2 * leaves - 1, 7), np.int32),
        np.empty((2 * leaves - 1, 2, dimensions), points.dtype),
        _aligned_zeros((leaves, dimensions, LEAF), points.dtype),
        np.full((leaves, LEAF), NOBODY),
        np.concatenate([members, np.zeros(leaves * LEAF - count, np.int32)]),
        np.empty(leaves, np.int32),
        count,
        not flat and (bool(surface) or has_use_for_boxes(count, dimensions)),
        points,
        located,
        2 * error,
    )
    tree.nodes[0, :4] = -1, 0, 0, leaves
    keys, level = np.empty(count), [0]

    def grow(first: int, last: int) -> None:
        _grow(tree, located, ranks, keys, first, last)

    while len(level) < threads.count(count * dimensions / 4) and leaves >= 4 * len(level):
        threads.run_each(lambda node: grow(node, node), level)
        level = [child for node in level for child in (node + 1, int(tree.nodes[node, RIGHT]))]
    threads.run_each(
        lambda n: grow(n, n + 2 * int(tree.nodes[n, END] - tree.nodes[n, FIRST]) - 2), level
    )
    _propagate_minima(tree.nodes)
    return tree


def has_use_for_boxes(count: int, dimensions: int) -> bool:
    """Whether there are enough points, for their dimensions, that a search can skip boxes."""
    return dimensions <= 4 or count >= 4 << dimensions


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a 64-byte boundary, so that no vector straddles two cache lines."""
    padded = np.zeros(math.prod(shape) + 16, dtype)
    start = -padded.ctypes.data % 64 // dtype.itemsize
    return padded[start : start + math.prod(shape)].reshape(shape)


@kernel()
def _grow(
    tree: Tree, points: np.ndarray, ranks: np.ndarray, keys: np.ndarray, first: int, last: int
) -> None:
    """Splits each node from `first` to `last`, or fills it if it is a leaf.

    Their parents must have been split already.
    """
    nodes, order, dimensions = tree.nodes, tree.indices, points.shape[1]
    for node in range(first, last + 1):
        leaf, end = nodes[node, FIRST], nodes[node, END]
        start, stop, axis = leaf * LEAF, min(end * LEAF, len(keys)), 0
        low, high = tree.boxes[node, 0], tree.boxes[node, 1]
        if tree.has_boxes:
            for d in range(dimensions):
                low[d], high[d] = np.inf, -np.inf
            for i in range(start, stop):
                point = points[order[i]]
                for d in range(dimensions):
                    low[d] = point[d] if point[d] < low[d] else low[d]
                    high[d] = point[d] if point[d] > high[d] else high[d]
            for d in range(dimensions):
                axis = d if high[d] - low[d] > high[axis] - low[axis] else axis
        if end - leaf == 1:
            nodes[node, BEST_RANK] = nodes[node, LEAST_INDEX] = NOBODY
            tree.leaves[leaf] = node
            for i in range(start, stop):
                tree.ranks[leaf, i - start] = ranks[order[i]]
                nodes[node, BEST_RANK] = min(nodes[node, BEST_RANK], ranks[order[i]])
                nodes[node, LEAST_INDEX] = min(nodes[node, LEAST_INDEX], order[i])
                for d in range(dimensions):
                    tree.blocks[leaf, d, i - start] = points[order[i], d]
            continue
        for i in range(start, stop):
            keys[i] = points[order[i], axis] if tree.has_boxes else ranks[order[i]]
        middle = (leaf + end) // 2
        _partition(keys, order, start, stop - 1, middle * LEAF)
        right = node + 2 * (middle - leaf)
        nodes[node, RIGHT], nodes[node, AXIS] = right, axis
        nodes[node + 1, PARENT], nodes[node + 1, FIRST], nodes[node + 1, END] = node, leaf, middle
        nodes[right, PARENT], nodes[right, FIRST], nodes[right, END] = node, middle, end


@kernel()
def _partition(keys: np.ndarray, order: np.ndarray, low: int, high: int, split: int) -> None:
    """Moves the least keys before the position `split`, with no branch that depends on a key."""
    attempt = 0
    while low < high:
        attempt += 1
        pivot = keys[low + (attempt * 2654435761) % (high - low + 1)]
        below = _move_to_front(keys, order, low, high, pivot, False)
        if split < below:
            high = below - 1
        elif below > low:
            low = below
        else:  # the pivot is the least, and may have many copies
            low = max(low + 1, _move_to_front(keys, order, low, high, pivot, True))
        if split <= low:
            return


@kernel(inline="always")
def _move_to_front(
    keys: np.ndarray, order: np.ndarray, low: int, high: int, pivot: float, or_equal: bool
) -> int:
    """Moves the keys below `pivot` to the front of the range, and returns where they end."""
    for i in range(low, high + 1):
        key, index = keys[i], order[i]
        keys[i], order[i] = keys[low], order[low]
        keys[low], order[low] = key, index
        low += key <= pivot if or_equal else key < pivot
    return low


@kernel()
def _propagate_minima(nodes: np.ndarray) -> None:
    """Fills in each inner node's BEST_RANK and LEAST_INDEX from those of its children."""
    for node in range(len(nodes) - 1, -1, -1):
        if nodes[node, RIGHT]:
            for column in (BEST_RANK, LEAST_INDEX):
                nodes[node, column] = min(
                    nodes[node + 1, column], nodes[nodes[node, RIGHT], column]
                )
