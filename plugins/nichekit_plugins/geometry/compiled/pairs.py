"""Measures queries against every point of a `Tree`, where no box could be skipped.

Four queries meet a leaf together, so the processor always has a sum to go on with.
"""

from typing import Any, NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled.lists import insert, may_improve, take, widened
from nichekit_plugins.geometry.compiled.tree import BEST_RANK, NOBODY, Tree
from nichekit_plugins.geometry.compiled.vectors import (
    LEAF,
    admitted,
    between,
    kernel,
    measure,
    nearest_lane,
)
from nichekit_plugins.geometry.compiled.walk import CHUNK

_AT_ONCE = 4
_CACHED = 2**15  # numbers in the leaves that a chunk of queries meets before it goes on


class Lists(NamedTuple):
    squared: np.ndarray  # [n, k]
    indices: np.ndarray  # [n, k]


class Listeners(NamedTuple):
    """The tree's points that take queries into lists of their own."""

    ranks: np.ndarray  # [queries]. A query of the rank NOBODY is taken by none.
    limits: np.ndarray  # [leaves, LEAF]. One with a limit of 0 takes none.
    reaches: np.ndarray  # [leaves, LEAF]
    lists: Lists


def unheard(queries: np.ndarray, lists: Lists) -> Listeners:
    none = np.empty((0, LEAF), np.int32), np.empty((0, LEAF), queries.dtype)
    return Listeners(np.full(len(queries), NOBODY), *none, lists)


def scratch(dtype: np.dtype) -> np.ndarray:
    return np.empty((_AT_ONCE, LEAF), dtype)


@kernel()
def meet(
    tree: Tree,
    leaves: tuple[int, int],
    queries: np.ndarray,
    limits: np.ndarray,
    order: np.ndarray,
    chunks: tuple[int, int],
    by_index: bool,
    lists: Lists,
    listeners: Listeners,
    squared: np.ndarray,
) -> None:
    """`leaves` is a range. Of the queries in `order` it takes chunks, by a first and a stride."""
    stretch = 1 + _CACHED // tree.blocks[0].size
    for chunk in range(chunks[0] * CHUNK, len(order), chunks[1] * CHUNK):
        end = min(chunk + CHUNK, len(order))
        for first in range(leaves[0], leaves[1], stretch):
            some = first, min(first + stretch, leaves[1])
            for start in range(chunk, end, _AT_ONCE):
                group = order[start : min(start + _AT_ONCE, end)]
                _meet_group(tree, some, queries, limits, group, by_index, lists, listeners, squared)


@kernel(inline="always")
def _meet_group(
    tree: Tree,
    leaves: tuple[int, int],
    queries: np.ndarray,
    limits: np.ndarray,
    group: np.ndarray,
    by_index: bool,
    lists: Lists,
    listeners: Listeners,
    squared: np.ndarray,
) -> None:
    """Most leaves change no list. That is found out with the four queries' numbers in registers."""
    last = len(group) - 1
    a, b, c, d = group[0], group[min(1, last)], group[min(2, last)], group[last]
    points, limit = (queries[a], queries[b], queries[c], queries[d]), _four(limits, a, b, c, d)
    rank, reach = _four(listeners.ranks, a, b, c, d), _reaches(tree, lists, by_index, a, b, c, d)
    heard, highest = min(rank) < NOBODY, max(limit)
    for leaf in range(leaves[0], leaves[1]):
        node = tree.nodes[tree.leaves[leaf]]
        if not heard and (node[BEST_RANK] >= highest or max(reach) < 0):
            continue
        measure(tree.blocks[leaf], points, squared)
        taking, offered = 0, 0
        for place in range(_AT_ONCE):
            near = admitted(squared[place], reach[place], tree.ranks[leaf], limit[place])
            taking |= (near != 0) << place
        for place in range(_AT_ONCE if heard else 0):
            near = admitted(
                squared[place], listeners.reaches[leaf], rank[place], listeners.limits[leaf]
            )
            offered |= (near != 0) << place
        if not taking | offered:
            continue
        for place in range(len(group)):
            i, row = group[place], squared[place]
            best, found = lists.squared[i], lists.indices[i]
            if taking >> place & 1 and may_improve(node, -1, 0, limits[i], by_index, best, found):
                take(tree, leaf, queries[i], limits[i], by_index, best, found, row)
            if offered >> place & 1:
                _offer(tree, leaf, queries[i], i, listeners, row)
        reach = _reaches(tree, lists, by_index, a, b, c, d)


@kernel(inline="always")
def _four(values: np.ndarray, a: int, b: int, c: int, d: int) -> tuple[Any, ...]:
    return values[a], values[b], values[c], values[d]


@kernel(forceinline=True)
def _reaches(tree: Tree, lists: Lists, by_index: bool, *four: int) -> tuple[Any, ...]:
    a, b, c, d = _four(lists.squared[:, -1], four[0], four[1], four[2], four[3])
    return (
        _open(tree, a, by_index),
        _open(tree, b, by_index),
        _open(tree, c, by_index),
        _open(tree, d, by_index),
    )


@kernel(inline="always")
def _open(tree: Tree, last: float, by_index: bool) -> float:
    """The reach of a list that ends at this distance. Nobody can enter one that ends at 0."""
    return widened(tree, last) if last or by_index else tree.blocks.dtype.type(-1)


@kernel(inline="always")
def _offer(
    tree: Tree, leaf: int, point: np.ndarray, index: int, to: Listeners, squared: np.ndarray
) -> None:
    left = admitted(squared, to.reaches[leaf], to.ranks[index], to.limits[leaf])
    while left:
        lane = nearest_lane(squared, left)
        left ^= 1 << lane
        new, other = squared[lane], tree.indices[leaf * LEAF + lane]
        if tree.slack >= 0:
            new = between(tree.points[other], point)
        best = to.lists.squared[other]
        insert(new, index, False, best, to.lists.indices[other])
        to.reaches[leaf, lane] = _open(tree, best[-1], False)
