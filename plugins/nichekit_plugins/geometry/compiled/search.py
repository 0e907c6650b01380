"""Neighbour searches as `dispatch` calls them: from arrays, through a tree, to arrays."""

from typing import Any

import numpy as np

from nichekit_plugins.geometry.compiled import pairs, threads
from nichekit_plugins.geometry.compiled import surface as surfaces
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.pairs import Lists
from nichekit_plugins.geometry.compiled.tree import NOBODY, Tree
from nichekit_plugins.geometry.compiled.walk import query_some, scratch

# Measuring a pair costs its dimensions and 8 more. Boxes must save this much for each point, and a
# surface this much in all.
_PAIR, _BOXES, _SURFACE = 8, 16_000, 3e8


def nearest(
    queries: np.ndarray, points: np.ndarray, ranks: np.ndarray, limits: np.ndarray, *, k: int
) -> Lists:
    """Of equally near points the lower index comes first."""
    usable = (ranks < limits.max()) & finite(points)
    asking = (limits > ranks.min()) & finite(queries)
    surface, flat = plan(points, usable, asking.sum())
    tree, located = trees.build(points, ranks, usable, surface, flat), queries
    if surface:
        located, error = surface.locate(queries, asking)
        tree = tree._replace(slack=tree.slack + error)
    order = np.flatnonzero(asking).astype(np.int32)
    return _all(tree, located, queries, limits, order, k, True, np.inf)


def nearest_within(
    points: np.ndarray, ranks: np.ndarray, limits: np.ndarray, *, k: int, by_index: bool = True
) -> Lists:
    """The same for the points themselves. Without `by_index`, any of equally near ones will do."""
    chosen = ((ranks < limits.max()) | (limits > ranks.min())) & finite(points)
    tree = trees.build(points, ranks, chosen, *plan(points, chosen, chosen.sum()))
    return within(tree, limits, k, by_index)


def nearest_fitter(fitness: np.ndarray, points: np.ndarray, *, k: int, ties: str) -> Lists:
    return nearest_within(points, *ranking(fitness, ties), k=k, by_index=False)


def ranking(fitness: np.ndarray, ties: str) -> tuple[np.ndarray, np.ndarray]:
    """Ranks and limits: j is fitter than i if `ranks[j] < limits[i]`."""
    alive, count = fitness > -np.inf, len(fitness)
    losses = np.where(alive, 0 - fitness, np.inf)
    if fitness.dtype == np.float32:  # one vectorised sort, where a stable one would be slow
        bits = losses.view(np.int32)
        keys = (bits ^ (bits >> 31) & NOBODY).astype(np.int64) << 32 | np.arange(count)
        order = np.sort(keys).astype(np.int32)
    else:
        order = np.argsort(losses, stable=True).astype(np.int32)
    ranks, limits = np.empty(count, np.int32), np.empty(count, np.int32)
    ranks[order] = places = np.arange(count)
    if ties != "older":
        side: Any = "left" if ties == "strict" else "right"
        places = np.searchsorted(losses[order], losses[order], side)
    limits[order] = places
    return ranks, limits * alive


def plan(
    points: np.ndarray, chosen: np.ndarray, queries: int
) -> tuple[surfaces.Surface | None, bool]:
    """The surface to search along, and whether to measure all pairs. Neither changes a result."""
    count, size = int(chosen.sum()), points.shape[1]
    each = int(queries) * (size + _PAIR)
    if size > 4 and each <= _BOXES:
        return None, True
    surface = surfaces.find(points, chosen) if each * count > _SURFACE else None
    return surface, not (surface or trees.has_use_for_boxes(count, size))


def try_out(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless they find the neighbours of points on a line."""
    order = np.arange(100, dtype=np.int32)
    for size in (2, 40):
        points = np.column_stack([order] * size).astype(precision)
        squared, indices = nearest_within(points, order, order.copy(), k=1)
        if (squared[1:, 0] != size).any() or (indices[1:, 0] != order[:-1]).any():
            raise ArithmeticError("it finds the wrong neighbours")


def within(tree: Tree, limits: np.ndarray, k: int, by_index: bool, reach: Any = np.inf) -> Lists:
    """For the tree's own points, in its order, so that each query finds the cache warm."""
    return _all(
        tree, tree.located, tree.points, limits, tree.indices[: tree.size], k, by_index, reach
    )


def finite(points: np.ndarray) -> Any:
    """Which rows are. Any other is near to nobody, and would spoil the boxes round it."""
    finite = np.isfinite(points)
    return finite.all() or finite.all(1)


def _all(
    tree: Tree,
    located: np.ndarray,
    queries: np.ndarray,
    limits: np.ndarray,
    order: np.ndarray,
    k: int,
    by_index: bool,
    reach: Any,
) -> Lists:
    """Squared distances and indices [Q, k]. Where there are too few within `reach`, it stands."""
    shape, kind = (len(queries), k), queries.dtype
    lists = Lists(np.full(shape, reach, kind), np.zeros(shape, np.int32))
    effort = 1 + k + (located.shape[1] if tree.by_place else tree.points.size / 4000)
    count = threads.count(len(order) * effort)

    def by_boxes(first: int) -> None:
        query_some(
            tree, located, queries, limits, order, first, count, by_index, *lists, scratch(kind)
        )

    def by_pairs(first: int) -> None:
        leaves, nobody, spare = (
            (0, len(tree.blocks)),
            pairs.unheard(queries, lists),
            pairs.scratch(kind),
        )
        pairs.meet(
            tree, leaves, queries, limits, order, (first, count), by_index, lists, nobody, spare
        )

    threads.each(by_boxes if tree.by_place else by_pairs, range(count))
    return lists
