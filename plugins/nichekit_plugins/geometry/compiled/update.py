"""The nearest fitter individuals, from what the last generation knew of them.

Each individual has a list with a few places to spare. Nobody who is fitter and not in the list is
nearer than its last distance. A place that is not filled holds that distance, and the index -1.
Newcomers are measured against everybody, for both sides' lists at once. Of the others, only those
whose lists have run short are searched again.
"""

import numpy as np

from nichekit_plugins.geometry.compiled import pairs, search, threads
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.lists import widened
from nichekit_plugins.geometry.compiled.pairs import Listeners, Lists
from nichekit_plugins.geometry.compiled.tree import NOBODY, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, kernel

_NEW, _SHORT, _KNOWN = range(3)
_MOST_QUERIES = 2000  # beyond which boxes, if there is a use for them, are quicker for everybody


def nearest_fitter(
    fitness: np.ndarray,
    points: np.ndarray,
    slots: np.ndarray,
    *before: np.ndarray,
    k: int,
    ties: str,
) -> tuple[np.ndarray, ...]:
    """The squared distances [n, k], and the lists [n, K] that they are the start of.

    `before` is the fitness, points and lists of an earlier call. `slots` [N] says where each of the
    first N may have stood then. That is believed only of one whose fitness and point are the same.
    """
    ranks, limits = search.ranking(fitness, ties)
    chosen, (count, size) = (fitness > -np.inf) & search.finite(points), before[2].shape
    lists = Lists(
        np.full((count, size), np.inf, points.dtype), np.full((count, size), -1, np.int32)
    )
    status, moved = np.full(count, _NEW, np.int8), np.full(count, -1, np.int32)
    _recognise(fitness, points, chosen, slots, before[0], before[1], moved)
    _carry_over(Lists(*before[2:]), moved, k, lists, status)
    new, asking = chosen & (status == _NEW), chosen & (status != _KNOWN)
    if _is_quicker_afresh(points, chosen, asking.sum()):
        spares = not _is_quicker_afresh(points, chosen, new.sum())  # they may serve next time
        found = search.nearest_within(
            points, ranks, limits, k=size if spares else k, by_index=False
        )
        lists.squared[:], lists.indices[:] = found.squared[:, -1:], -1
        for own, values in zip(lists, found, strict=True):
            own[:, : values.shape[1]] = values
        return lists.squared[:, :k], *lists
    tree = trees.build(points, ranks, chosen, None, flat=True)
    places = tree.ranks.shape
    listeners = Listeners(
        np.where(new, ranks, NOBODY),
        np.zeros(places, np.int32),
        np.zeros(places, points.dtype),
        lists,
    )
    _listen(tree, limits, status, listeners)
    _meet(tree, limits, np.flatnonzero(asking).astype(np.int32), listeners)
    return lists.squared[:, :k], *lists


def try_out(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless they follow a line of points that loses its first."""
    search.try_out(precision)
    line = np.arange(101, dtype=precision)
    lists = search.nearest_fitter(-line[:100], line[:100, None], k=2, ties="older")
    before = -line[:100], line[:100, None], *lists
    slots = np.arange(1, 100, dtype=np.int32)
    found = nearest_fitter(-line[1:], line[1:, None], slots, *before, k=1, ties="older")
    if (found[0][:, 0] != [np.inf, *[1] * 99]).any():
        raise ArithmeticError("it keeps the wrong neighbours")


def _is_quicker_afresh(points: np.ndarray, chosen: np.ndarray, queries: int) -> bool:
    if 2 * queries > chosen.sum():
        return True
    surface, flat = search.plan(points, chosen, queries)
    return bool(surface) or (not flat and queries > _MOST_QUERIES)


def _meet(tree: Tree, limits: np.ndarray, asking: np.ndarray, listeners: Listeners) -> None:
    """Each thread has its own leaves, and so its own listeners. Their findings are then merged."""
    points, (squared, indices) = tree.points, listeners.lists
    count = min(len(tree.blocks), threads.count(len(asking) * (8 + points.size / 4000)))
    edges = [len(tree.blocks) * share // count for share in range(count + 1)]
    parts = [Lists(np.empty_like(squared), np.empty_like(indices)) for _ in range(count)]

    def share(own: int) -> None:
        lists, leaves, spare = parts[own], (edges[own], edges[own + 1]), pairs.scratch(points.dtype)
        lists.squared[asking], lists.indices[asking] = np.inf, -1
        pairs.meet(tree, leaves, points, limits, asking, (0, 1), False, lists, listeners, spare)

    threads.each(share, range(count))
    both = [np.hstack([part[side][asking] for part in parts]) for side in (0, 1)]
    order = np.argsort(both[0], axis=1, stable=True)[:, : squared.shape[1]]
    squared[asking], indices[asking] = (np.take_along_axis(x, order, 1) for x in both)


@kernel()
def _recognise(
    fitness: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    slots: np.ndarray,
    old_fitness: np.ndarray,
    old_points: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Fills in where each of the old now stands. They must keep their order, which breaks ties."""
    last = -1
    for i in range(len(slots)):
        old = slots[i]
        if chosen[i] and last < old < len(moved) and old_fitness[old] == fitness[i]:
            same, point, before = True, points[i], old_points[old]
            for d in range(len(point)):
                same &= point[d] == before[d]
            if same:
                moved[old], last = i, old


@kernel()
def _carry_over(old: Lists, moved: np.ndarray, k: int, new: Lists, status: np.ndarray) -> None:
    size = old.squared.shape[1]
    for before in range(len(moved)):
        i = moved[before]
        if i < 0:
            continue
        count, reach = 0, old.squared[before, size - 1]
        for place in range(size):
            squared, other = old.squared[before, place], old.indices[before, place]
            if other >= 0 and other < len(moved) and squared < np.inf and moved[other] >= 0:
                new.squared[i, count], new.indices[i, count] = squared, moved[other]
                count += 1
        for place in range(count, size):
            new.squared[i, place] = reach
        status[i] = _KNOWN if count >= k or reach == np.inf else _SHORT


@kernel()
def _listen(tree: Tree, limits: np.ndarray, status: np.ndarray, listeners: Listeners) -> None:
    for place in range(tree.size):
        i, leaf, lane = tree.indices[place], place // LEAF, place % LEAF
        reach = listeners.lists.squared[i, -1]
        if status[i] == _KNOWN and reach > 0:
            listeners.limits[leaf, lane] = limits[i]
            listeners.reaches[leaf, lane] = widened(tree, reach)
