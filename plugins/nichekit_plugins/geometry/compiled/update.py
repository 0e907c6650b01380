"""Finds the nearest fitter individuals by updating the last generation's neighbour lists.

Each individual has a list with a few entries to spare. Nobody who is fitter and not in the list is
nearer than the list's last distance. An entry that is not filled holds that distance, and the index
-1. Newcomers are measured against everybody, which updates the lists of both sides at once. Of the
other individuals, only those whose lists have run short are searched again.
"""

import numpy as np

from nichekit_plugins.geometry.compiled import pairs, search, threads
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.lists import reach_in_tree
from nichekit_plugins.geometry.compiled.pairs import Lists, Receivers
from nichekit_plugins.geometry.compiled.tree import NOBODY, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, kernel

# An individual's status: it has no list yet, its list has run short, or its list is long enough.
_NEW, _SHORT, _KNOWN = range(3)
_MOST_QUERIES = 2000  # beyond which boxes, if there is a use for them, are quicker for everybody


def nearest_fitter(
    fitness: np.ndarray,
    points: np.ndarray,
    slots: np.ndarray,
    *previous: np.ndarray,
    k: int,
    ties: str,
) -> tuple[np.ndarray, ...]:
    """Returns the squared distances [n, k], and the longer lists [n, K] that begin with them.

    `previous` is the fitness, the points and the two list arrays of an earlier call. `slots` [N]
    gives the index that each of the first N individuals may have had in that call. An index is
    trusted only if the fitness and the point there are the same as now.
    """
    ranks, limits = search.ranking(fitness, ties)
    chosen, (count, list_length) = (
        (fitness > -np.inf) & search.finite_rows(points),
        previous[2].shape,
    )
    lists = Lists(
        np.full((count, list_length), np.inf, points.dtype),
        np.full((count, list_length), -1, np.int32),
    )
    status, new_index = np.full(count, _NEW, np.int8), np.full(count, -1, np.int32)
    _match_individuals(fitness, points, chosen, slots, previous[0], previous[1], new_index)
    _carry_over(Lists(*previous[2:]), new_index, k, lists, status)
    new, to_search = chosen & (status == _NEW), chosen & (status != _KNOWN)
    if _is_quicker_afresh(points, chosen, to_search.sum()):
        with_spares = not _is_quicker_afresh(points, chosen, new.sum())  # for the next call
        searched = search.nearest_within(
            points, ranks, limits, k=list_length if with_spares else k, by_index=False
        )
        lists.squared[:], lists.indices[:] = searched.squared[:, -1:], -1
        for target, values in zip(lists, searched, strict=True):
            target[:, : values.shape[1]] = values
        return lists.squared[:, :k], *lists
    tree = trees.build(points, ranks, chosen, None, flat=True)
    leaf_shape = tree.ranks.shape
    receivers = Receivers(
        np.where(new, ranks, NOBODY),
        np.zeros(leaf_shape, np.int32),
        np.zeros(leaf_shape, points.dtype),
        lists,
    )
    _register_receivers(tree, limits, status, receivers)
    _measure_on_threads(tree, limits, np.flatnonzero(to_search).astype(np.int32), receivers)
    return lists.squared[:, :k], *lists


def self_test(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless they update a line of points that loses its first."""
    search.self_test(precision)
    line = np.arange(101, dtype=precision)
    lists = search.nearest_fitter(-line[:100], line[:100, None], k=2, ties="older")
    previous = -line[:100], line[:100, None], *lists
    slots = np.arange(1, 100, dtype=np.int32)
    results = nearest_fitter(-line[1:], line[1:, None], slots, *previous, k=1, ties="older")
    if (results[0][:, 0] != [np.inf, *[1] * 99]).any():
        raise ArithmeticError("it keeps the wrong neighbours")


def _is_quicker_afresh(points: np.ndarray, chosen: np.ndarray, query_count: int) -> bool:
    """Whether a new search for everybody is quicker than all pairs for this many queries."""
    if 2 * query_count > chosen.sum():
        return True
    surface, flat = search.plan(points, chosen, query_count)
    return bool(surface) or (not flat and query_count > _MOST_QUERIES)


def _measure_on_threads(
    tree: Tree, limits: np.ndarray, to_search: np.ndarray, receivers: Receivers
) -> None:
    """Measures the individuals `to_search` against all the points.

    Each thread takes its own range of leaves, and so updates its own receivers. The lists that the
    threads find for the queries are then merged.
    """
    points, (squared, indices) = tree.points, receivers.lists
    thread_count = min(len(tree.blocks), threads.count(len(to_search) * (8 + points.size / 4000)))
    edges = [len(tree.blocks) * share // thread_count for share in range(thread_count + 1)]
    parts = [Lists(np.empty_like(squared), np.empty_like(indices)) for _ in range(thread_count)]

    def measure_share(thread: int) -> None:
        lists, leaves, scratch = (
            parts[thread],
            (edges[thread], edges[thread + 1]),
            pairs.new_scratch(points.dtype),
        )
        lists.squared[to_search], lists.indices[to_search] = np.inf, -1
        pairs.measure_pairs(
            tree, leaves, points, limits, to_search, (0, 1), False, lists, receivers, scratch
        )

    threads.run_each(measure_share, range(thread_count))
    merged = [np.hstack([part[side][to_search] for part in parts]) for side in (0, 1)]
    order = np.argsort(merged[0], axis=1, stable=True)[:, : squared.shape[1]]
    squared[to_search], indices[to_search] = (np.take_along_axis(x, order, 1) for x in merged)


@kernel()
def _match_individuals(
    fitness: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    slots: np.ndarray,
    old_fitness: np.ndarray,
    old_points: np.ndarray,
    new_index: np.ndarray,
) -> None:
    """Fills `new_index` with the present index of each individual of the earlier call.

    Only individuals that have kept their order are matched, because that order breaks ties.
    """
    last = -1
    for i in range(len(slots)):
        old = slots[i]
        if chosen[i] and last < old < len(new_index) and old_fitness[old] == fitness[i]:
            same, point, old_point = True, points[i], old_points[old]
            for d in range(len(point)):
                same &= point[d] == old_point[d]
            if same:
                new_index[old], last = i, old


@kernel()
def _carry_over(old: Lists, new_index: np.ndarray, k: int, new: Lists, status: np.ndarray) -> None:
    """Copies each matched individual's list without the neighbours that are gone. Sets `status`."""
    list_length = old.squared.shape[1]
    for old_index in range(len(new_index)):
        i = new_index[old_index]
        if i < 0:
            continue
        count, reach = 0, old.squared[old_index, list_length - 1]
        for position in range(list_length):
            squared, other = old.squared[old_index, position], old.indices[old_index, position]
            if other >= 0 and other < len(new_index) and squared < np.inf and new_index[other] >= 0:
                new.squared[i, count], new.indices[i, count] = squared, new_index[other]
                count += 1
        for position in range(count, list_length):
            new.squared[i, position] = reach
        status[i] = _KNOWN if count >= k or reach == np.inf else _SHORT


@kernel()
def _register_receivers(
    tree: Tree, limits: np.ndarray, status: np.ndarray, receivers: Receivers
) -> None:
    """Lets each individual whose list is long enough receive newcomers into that list."""
    for position in range(tree.size):
        i, leaf, lane = tree.indices[position], position // LEAF, position % LEAF
        reach = receivers.lists.squared[i, -1]
        if status[i] == _KNOWN and reach > 0:
            receivers.limits[leaf, lane] = limits[i]
            receivers.reaches[leaf, lane] = reach_in_tree(tree, reach)
