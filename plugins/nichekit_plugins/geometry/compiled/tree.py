"""Builds a k-d tree whose nodes know their box, and the best rank below them.

Every leaf but the last is full. Nodes are numbered in preorder, so a left child follows its parent.
With few points in many dimensions no box could be skipped, and they are split by rank instead.
"""

import math
from typing import NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled import threads
from nichekit_plugins.geometry.compiled.surface import Surface
from nichekit_plugins.geometry.compiled.vectors import LEAF, kernel

NOBODY = np.int32(2**31 - 1)  # a rank that no limit admits
# The columns of `Tree.nodes`. A leaf has no right child, and holds leaf number FIRST.
PARENT, RIGHT, FIRST, END, AXIS, BEST_RANK, LEAST_INDEX = range(7)


class Tree(NamedTuple):
    nodes: np.ndarray  # [2 leaves - 1, 7]
    boxes: np.ndarray  # [2 leaves - 1, 2, D]
    blocks: np.ndarray  # [leaves, D, LEAF]
    ranks: np.ndarray  # [leaves, LEAF]. Raising one to NOBODY takes its point out.
    indices: np.ndarray  # [leaves * LEAF], of the points in the leaves' order
    leaves: np.ndarray  # their nodes
    size: int
    by_place: bool
    points: np.ndarray  # [M, D]
    located: np.ndarray  # what the boxes and blocks hold: the points, or their places on a surface
    slack: float  # the rounding error of a distance on the surface. Below 0, the blocks are exact


def build(
    points: np.ndarray,
    ranks: np.ndarray,
    chosen: np.ndarray,
    surface: Surface | None,
    flat: bool = False,
) -> Tree:
    """The tree of the `chosen` points, which is a mask. A `flat` one is split by rank.

    From LEAF dimensions on, the blocks only rule points out, and `between` gives each distance.
    So it has the same bits with a surface and without.
    """
    error = -1.0 if points.shape[1] < LEAF else 0.0
    located, error = surface.locate(points, chosen) if surface else (points, error)
    members, size = np.flatnonzero(chosen).astype(np.int32), located.shape[1]
    count, leaves = len(members), max(1, -(-len(members) // LEAF))
    tree = Tree(
        np.zeros((2 * leaves - 1, 7), np.int32),
        np.empty((2 * leaves - 1, 2, size), points.dtype),
        _aligned_zeros((leaves, size, LEAF), points.dtype),
        np.full((leaves, LEAF), NOBODY),
        np.concatenate([members, np.zeros(leaves * LEAF - count, np.int32)]),
        np.empty(leaves, np.int32),
        count,
        not flat and (bool(surface) or has_use_for_boxes(count, size)),
        points,
        located,
        2 * error,
    )
    tree.nodes[0, :4] = -1, 0, 0, leaves
    keys, level = np.empty(count), [0]

    def grow(first: int, last: int) -> None:
        _grow(tree, located, ranks, keys, first, last)

    while len(level) < threads.count(count * size / 4) and leaves >= 4 * len(level):
        threads.each(lambda node: grow(node, node), level)
        level = [child for node in level for child in (node + 1, int(tree.nodes[node, RIGHT]))]
    threads.each(
        lambda n: grow(n, n + 2 * int(tree.nodes[n, END] - tree.nodes[n, FIRST]) - 2), level
    )
    _summarise(tree.nodes)
    return tree


def has_use_for_boxes(count: int, dimensions: int) -> bool:
    return dimensions <= 4 or count >= 4 << dimensions


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """So that no vector straddles two lines of the cache."""
    spacious = np.zeros(math.prod(shape) + 16, dtype)
    start = -spacious.ctypes.data % 64 // dtype.itemsize
    return spacious[start : start + math.prod(shape)].reshape(shape)


@kernel()
def _grow(
    tree: Tree, points: np.ndarray, ranks: np.ndarray, keys: np.ndarray, first: int, last: int
) -> None:
    """Splits or fills each of these nodes, whose parents have been split."""
    nodes, order, size = tree.nodes, tree.indices, points.shape[1]
    for node in range(first, last + 1):
        leaf, end = nodes[node, FIRST], nodes[node, END]
        start, stop, axis = leaf * LEAF, min(end * LEAF, len(keys)), 0
        low, high = tree.boxes[node, 0], tree.boxes[node, 1]
        if tree.by_place:
            for d in range(size):
                low[d], high[d] = np.inf, -np.inf
            for i in range(start, stop):
                point = points[order[i]]
                for d in range(size):
                    low[d] = point[d] if point[d] < low[d] else low[d]
                    high[d] = point[d] if point[d] > high[d] else high[d]
            for d in range(size):
                axis = d if high[d] - low[d] > high[axis] - low[axis] else axis
        if end - leaf == 1:
            nodes[node, BEST_RANK] = nodes[node, LEAST_INDEX] = NOBODY
            tree.leaves[leaf] = node
            for i in range(start, stop):
                tree.ranks[leaf, i - start] = ranks[order[i]]
                nodes[node, BEST_RANK] = min(nodes[node, BEST_RANK], ranks[order[i]])
                nodes[node, LEAST_INDEX] = min(nodes[node, LEAST_INDEX], order[i])
                for d in range(size):
                    tree.blocks[leaf, d, i - start] = points[order[i], d]
            continue
        for i in range(start, stop):
            keys[i] = points[order[i], axis] if tree.by_place else ranks[order[i]]
        middle = (leaf + end) // 2
        _partition(keys, order, start, stop - 1, middle * LEAF)
        right = node + 2 * (middle - leaf)
        nodes[node, RIGHT], nodes[node, AXIS] = right, axis
        nodes[node + 1, PARENT], nodes[node + 1, FIRST], nodes[node + 1, END] = node, leaf, middle
        nodes[right, PARENT], nodes[right, FIRST], nodes[right, END] = node, middle, end


@kernel()
def _partition(keys: np.ndarray, order: np.ndarray, low: int, high: int, place: int) -> None:
    """Moves the least keys before `place`, with no branch that depends on a key."""
    turn = 0
    while low < high:
        turn += 1
        pivot = keys[low + (turn * 2654435761) % (high - low + 1)]
        below = _gather(keys, order, low, high, pivot, False)
        if place < below:
            high = below - 1
        elif below > low:
            low = below
        else:  # the pivot is the least, and may have many copies
            low = max(low + 1, _gather(keys, order, low, high, pivot, True))
        if place <= low:
            return


@kernel(inline="always")
def _gather(
    keys: np.ndarray, order: np.ndarray, low: int, high: int, pivot: float, equal: bool
) -> int:
    for i in range(low, high + 1):
        key, index = keys[i], order[i]
        keys[i], order[i] = keys[low], order[low]
        keys[low], order[low] = key, index
        low += key <= pivot if equal else key < pivot
    return low


@kernel()
def _summarise(nodes: np.ndarray) -> None:
    for node in range(len(nodes) - 1, -1, -1):
        if nodes[node, RIGHT]:
            for column in (BEST_RANK, LEAST_INDEX):
                nodes[node, column] = min(
                    nodes[node + 1, column], nodes[nodes[node, RIGHT], column]
                )
