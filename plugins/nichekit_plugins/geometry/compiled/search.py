"""Neighbour searches as `dispatch` calls them: from arrays, through a tree, to arrays."""

from typing import Any

import numpy as np

from nichekit_plugins.geometry.compiled import surface as surfaces
from nichekit_plugins.geometry.compiled import threads
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.tree import (
    NOBODY,
    Tree,
)
from nichekit_plugins.geometry.compiled.walk import query_some, scratch

Found = tuple[Any, Any, bool]  # squared distances, indices, and whether it left the work to XLA
_DECLINED = (0, 0, True)


def nearest(
    queries: np.ndarray,
    points: np.ndarray,
    ranks: np.ndarray,
    limits: np.ndarray,
    *,
    k: int,
    may_decline: bool,
) -> Found:
    """Of equally near points the lower index comes first."""
    usable = (ranks < limits.max()) & _finite(points)
    asking = (limits > ranks.min()) & _finite(queries)
    surface = surfaces.find(points, usable)
    if may_decline and not surface:
        return _DECLINED
    tree, located = trees.build(points, ranks, usable, surface), queries
    if surface:
        located, error = surface.locate(queries, asking)
        tree = tree._replace(slack=tree.slack + error)
    return *_all(
        tree, located, queries, limits, np.flatnonzero(asking).astype(np.int32), k, True, np.inf
    ), False


def nearest_within(
    points: np.ndarray,
    ranks: np.ndarray,
    limits: np.ndarray,
    *,
    k: int,
    may_decline: bool,
    by_index: bool = True,
) -> Found:
    """The same for the points themselves. Without `by_index`, any of equally near ones will do."""
    chosen = ((ranks < limits.max()) | (limits > ranks.min())) & _finite(points)
    surface = surfaces.find(points, chosen)
    if may_decline and not surface:
        return _DECLINED
    return *within(trees.build(points, ranks, chosen, surface), limits, k, by_index), False


def nearest_fitter(
    fitness: np.ndarray, points: np.ndarray, *, k: int, ties: str, may_decline: bool
) -> Found:
    alive, count = fitness > -np.inf, len(fitness)
    losses = np.where(alive, 0 - fitness, np.inf)
    if fitness.dtype == np.float32:  # one vectorised sort, where a stable one would be slow
        bits = losses.view(np.int32)
        keys = (bits ^ (bits >> 31) & NOBODY).astype(np.int64) << 32 | np.arange(count)
        order = np.sort(keys).astype(np.int32)
    else:
        order = np.argsort(losses, stable=True).astype(np.int32)
    ranks, limits, places = (
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.arange(count, dtype=np.int32),
    )
    ranks[order] = places
    if ties != "older":
        places = np.searchsorted(
            losses[order], losses[order], "left" if ties == "strict" else "right"
        )  # type: ignore
    limits[order] = places
    return nearest_within(
        points, ranks, limits * alive, k=k, may_decline=may_decline, by_index=False
    )


def try_out(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless they find the neighbours of points on a line."""
    order = np.arange(100, dtype=np.int32)
    points = np.column_stack([order, order]).astype(precision)
    squared, indices, _ = nearest_within(points, order, order.copy(), k=1, may_decline=False)
    if (squared[1:, 0] != 2).any() or (indices[1:, 0] != order[:-1]).any():
        raise ArithmeticError("it finds the wrong neighbours")


def within(
    tree: Tree, limits: np.ndarray, k: int, by_index: bool, reach: Any = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """For the tree's own points, in its order, so that each query finds the cache warm."""
    return _all(
        tree, tree.located, tree.points, limits, tree.indices[: tree.size], k, by_index, reach
    )


def _finite(points: np.ndarray) -> Any:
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
) -> tuple[np.ndarray, np.ndarray]:
    """Squared distances and indices [Q, k]. Where there are too few within `reach`, it stands."""
    squared, indices = (
        np.full((len(queries), k), reach, queries.dtype),
        np.zeros((len(queries), k), np.int32),
    )
    effort = 1 + k + (located.shape[1] if tree.by_place else tree.points.size / 2000)
    count = threads.count(len(order) * effort)

    def share(first: int) -> None:
        query_some(
            tree,
            located,
            queries,
            limits,
            order,
            first,
            count,
            by_index,
            squared,
            indices,
            scratch(queries.dtype),
        )

    threads.each(share, range(count))
    return squared, indices
