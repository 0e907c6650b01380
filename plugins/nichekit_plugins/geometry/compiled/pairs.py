"""Measures queries against every point of a `Tree`, for cases in which no box could be skipped.

Four queries are measured against a leaf together, so the processor always has a sum to work on.
"""

from typing import Any, NamedTuple

import numpy as np

from nichekit_plugins.geometry.compiled.lists import (
    insert,
    insert_from_leaf,
    may_improve,
    reach_in_tree,
)
from nichekit_plugins.geometry.compiled.tree import BEST_RANK, NOBODY, Tree
from nichekit_plugins.geometry.compiled.vectors import (
    LEAF,
    accepted_lanes,
    kernel,
    measure_leaf,
    nearest_lane,
    squared_distance,
)
from nichekit_plugins.geometry.compiled.walk import CHUNK

_AT_ONCE = 4
# How many numbers of the leaves a chunk of queries is measured against at a time.
_CACHED_NUMBERS = 2**15


class Lists(NamedTuple):
    """The lists of all the queries: sorted squared distances, and the indices of those points."""

    squared: np.ndarray  # [n, k]
    indices: np.ndarray  # [n, k]


class Receivers(NamedTuple):
    """The tree's points whose own lists are updated too, with the queries as their neighbours.

    So one measurement of a pair serves the lists of both its ends.
    """

    ranks: np.ndarray  # [queries]. A query of the rank NOBODY enters no point's list.
    limits: np.ndarray  # [leaves, LEAF]. A point with a limit of 0 accepts no query.
    reaches: np.ndarray  # [leaves, LEAF]
    lists: Lists


def no_receivers(queries: np.ndarray, lists: Lists) -> Receivers:
    """The `Receivers` for a search in which only the queries' lists are updated."""
    empty = np.empty((0, LEAF), np.int32), np.empty((0, LEAF), queries.dtype)
    return Receivers(np.full(len(queries), NOBODY), *empty, lists)


def new_scratch(dtype: np.dtype) -> np.ndarray:
    return np.empty((_AT_ONCE, LEAF), dtype)


@kernel()
def measure_pairs(
    tree: Tree,
    leaves: tuple[int, int],
    queries: np.ndarray,
    limits: np.ndarray,
    order: np.ndarray,
    chunks: tuple[int, int],
    by_index: bool,
    lists: Lists,
    receivers: Receivers,
    squared: np.ndarray,
) -> None:
    """Improves the queries' `lists` with the points of the leaves in the range `leaves`.

    `order` holds the queries' indices, in chunks of CHUNK. `chunks` is the first chunk to take and
    the stride to the next, so that threads can share them. `squared` is scratch space.
    """
    leaves_at_once = 1 + _CACHED_NUMBERS // tree.blocks[0].size
    for chunk in range(chunks[0] * CHUNK, len(order), chunks[1] * CHUNK):
        end = min(chunk + CHUNK, len(order))
        for first in range(leaves[0], leaves[1], leaves_at_once):
            leaf_range = first, min(first + leaves_at_once, leaves[1])
            for start in range(chunk, end, _AT_ONCE):
                group = order[start : min(start + _AT_ONCE, end)]
                _measure_group(
                    tree, leaf_range, queries, limits, group, by_index, lists, receivers, squared
                )


@kernel(inline="always")
def _measure_group(
    tree: Tree,
    leaves: tuple[int, int],
    queries: np.ndarray,
    limits: np.ndarray,
    group: np.ndarray,
    by_index: bool,
    lists: Lists,
    receivers: Receivers,
    squared: np.ndarray,
) -> None:
    """Measures up to four queries against a range of leaves, and updates the lists of both sides.

    Most leaves change no list, and that is found out with the four queries' numbers in registers.
    """
    last = len(group) - 1
    a, b, c, d = group[0], group[min(1, last)], group[min(2, last)], group[last]
    points, limit = (queries[a], queries[b], queries[c], queries[d]), _four(limits, a, b, c, d)
    rank, reach = _four(receivers.ranks, a, b, c, d), _reaches(tree, lists, by_index, a, b, c, d)
    has_receivers, highest_limit = min(rank) < NOBODY, max(limit)
    for leaf in range(leaves[0], leaves[1]):
        node = tree.nodes[tree.leaves[leaf]]
        if not has_receivers and (node[BEST_RANK] >= highest_limit or max(reach) < 0):
            continue
        measure_leaf(tree.blocks[leaf], points, squared)
        improvable, offered = 0, 0
        for member in range(_AT_ONCE):
            near = accepted_lanes(squared[member], reach[member], tree.ranks[leaf], limit[member])
            improvable |= (near != 0) << member
        if has_receivers:
            for member in range(_AT_ONCE):
                near = accepted_lanes(
                    squared[member], receivers.reaches[leaf], rank[member], receivers.limits[leaf]
                )
                offered |= (near != 0) << member
        if not improvable | offered:
            continue
        for member in range(len(group)):
            i, row = group[member], squared[member]
            best, indices = lists.squared[i], lists.indices[i]
            if improvable >> member & 1 and may_improve(
                node, -1, 0, limits[i], by_index, best, indices
            ):
                insert_from_leaf(tree, leaf, queries[i], limits[i], by_index, best, indices, row)
            if offered >> member & 1:
                _offer_to_receivers(tree, leaf, queries[i], i, receivers, row)
        reach = _reaches(tree, lists, by_index, a, b, c, d)


@kernel(inline="always")
def _four(values: np.ndarray, a: int, b: int, c: int, d: int) -> tuple[Any, ...]:
    return values[a], values[b], values[c], values[d]


@kernel(forceinline=True)
def _reaches(tree: Tree, lists: Lists, by_index: bool, *four: int) -> tuple[Any, ...]:
    """The reach of each of four queries' lists."""
    a, b, c, d = _four(lists.squared[:, -1], four[0], four[1], four[2], four[3])
    return (
        _list_reach(tree, a, by_index),
        _list_reach(tree, b, by_index),
        _list_reach(tree, c, by_index),
        _list_reach(tree, d, by_index),
    )


@kernel(inline="always")
def _list_reach(tree: Tree, last: float, by_index: bool) -> float:
    """The reach of a list whose last squared distance is `last`, or -1 if no point can enter it.

    No point can enter a list that ends at 0, unless ties go by index.
    """
    return reach_in_tree(tree, last) if last or by_index else tree.blocks.dtype.type(-1)


@kernel(inline="always")
def _offer_to_receivers(
    tree: Tree, leaf: int, point: np.ndarray, index: int, receivers: Receivers, squared: np.ndarray
) -> None:
    """Inserts the query `index` into the lists of those of a leaf's points that accept it."""
    lanes = accepted_lanes(
        squared, receivers.reaches[leaf], receivers.ranks[index], receivers.limits[leaf]
    )
    while lanes:
        lane = nearest_lane(squared, lanes)
        lanes ^= 1 << lane
        new_squared, other = squared[lane], tree.indices[leaf * LEAF + lane]
        if tree.slack >= 0:
            new_squared = squared_distance(tree.points[other], point)
        best = receivers.lists.squared[other]
        insert(new_squared, index, False, best, receivers.lists.indices[other])
        receivers.reaches[leaf, lane] = _list_reach(tree, best[-1], False)
