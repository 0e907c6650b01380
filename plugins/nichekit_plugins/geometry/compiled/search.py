"""The CPU's neighbour searches, as `dispatch` calls them.

Each takes arrays, builds a tree, searches it on several threads, and returns arrays.
"""

from typing import Any

import numpy as np

from nichekit_plugins.geometry.compiled import pairs, threads
from nichekit_plugins.geometry.compiled import surface as surfaces
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.pairs import Lists
from nichekit_plugins.geometry.compiled.tree import NOBODY, Tree
from nichekit_plugins.geometry.compiled.walk import new_scratch, query_chunks

# Measuring a pair costs its dimensions plus _PAIR_OVERHEAD. To be worth building, boxes must save
# _BOXES_COST for each point, and a surface must save _SURFACE_COST in all.
_PAIR_OVERHEAD, _BOXES_COST, _SURFACE_COST = 8, 16_000, 3e8


def nearest(
    queries: np.ndarray, points: np.ndarray, ranks: np.ndarray, limits: np.ndarray, *, k: int
) -> Lists:
    """The k nearest points to each query i, among the points j with `ranks[j] < limits[i]`.

    Of equally near points, the one with the lower index comes first.
    """
    usable = (ranks < limits.max()) & finite_rows(points)
    active = (limits > ranks.min()) & finite_rows(queries)
    surface, flat = plan(points, usable, active.sum())
    tree, located = trees.build(points, ranks, usable, surface, flat), queries
    if surface:
        located, error = surface.locate(queries, active)
        tree = tree._replace(slack=tree.slack + error)
    order = np.flatnonzero(active).astype(np.int32)
    return _run_queries(tree, located, queries, limits, order, k, True, np.inf)


def nearest_within(
    points: np.ndarray, ranks: np.ndarray, limits: np.ndarray, *, k: int, by_index: bool = True
) -> Lists:
    """Does what `nearest` does, with the points themselves as the queries.

    Without `by_index`, any of several equally near points may be returned.
    """
    chosen = ((ranks < limits.max()) | (limits > ranks.min())) & finite_rows(points)
    tree = trees.build(points, ranks, chosen, *plan(points, chosen, chosen.sum()))
    return query_own_points(tree, limits, k, by_index)


def nearest_fitter(fitness: np.ndarray, points: np.ndarray, *, k: int, ties: str) -> Lists:
    """The k nearest fitter points to each point."""
    return nearest_within(points, *ranking(fitness, ties), k=k, by_index=False)


def ranking(fitness: np.ndarray, ties: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns ranks and limits, such that j is fitter than i if `ranks[j] < limits[i]`."""
    alive, count = fitness > -np.inf, len(fitness)
    losses = np.where(alive, 0 - fitness, np.inf)
    if fitness.dtype == np.float32:  # one vectorised sort, where a stable one would be slow
        bits = losses.view(np.int32)
        keys = (bits ^ (bits >> 31) & NOBODY).astype(np.int64) << 32 | np.arange(count)
        order = np.sort(keys).astype(np.int32)
    else:
        order = np.argsort(losses, stable=True).astype(np.int32)
    ranks, limits = np.empty(count, np.int32), np.empty(count, np.int32)
    ranks[order] = positions = np.arange(count)
    if ties != "older":
        side: Any = "left" if ties == "strict" else "right"
        positions = np.searchsorted(losses[order], losses[order], side)
    limits[order] = positions
    limits[~alive] = 0
    return ranks, limits


def plan(
    points: np.ndarray, chosen: np.ndarray, query_count: int
) -> tuple[surfaces.Surface | None, bool]:
    """Chooses the quickest way to search. The choice never changes a result.

    Returns the surface to search along, if any, and whether to measure all pairs.
    """
    count, dimensions = int(chosen.sum()), points.shape[1]
    cost_per_point = int(query_count) * (dimensions + _PAIR_OVERHEAD)
    if dimensions > 4 and cost_per_point <= _BOXES_COST:
        return None, True
    surface = surfaces.find(points, chosen) if cost_per_point * count > _SURFACE_COST else None
    return surface, not (surface or trees.has_use_for_boxes(count, dimensions))


def self_test(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless they find the neighbours of points on a line."""
    order = np.arange(100, dtype=np.int32)
    for dimensions in (2, 40):
        points = np.column_stack([order] * dimensions).astype(precision)
        squared, indices = nearest_within(points, order, order.copy(), k=1)
        if (squared[1:, 0] != dimensions).any() or (indices[1:, 0] != order[:-1]).any():
            raise ArithmeticError("it finds the wrong neighbours")


def query_own_points(
    tree: Tree, limits: np.ndarray, k: int, by_index: bool, reach: Any = np.inf
) -> Lists:
    """Searches from each of the tree's own points, in the leaves' order, to keep the cache warm."""
    return _run_queries(
        tree, tree.located, tree.points, limits, tree.indices[: tree.size], k, by_index, reach
    )


def finite_rows(points: np.ndarray) -> Any:
    """Which rows are finite [n], or a single True if all are.

    Any other row is nobody's neighbour, and would spoil the boxes round it.
    """
    is_finite = np.isfinite(points)
    return is_finite.all() or is_finite.all(1)


def _run_queries(
    tree: Tree,
    located: np.ndarray,
    queries: np.ndarray,
    limits: np.ndarray,
    order: np.ndarray,
    k: int,
    by_index: bool,
    reach: Any,
) -> Lists:
    """Searches for the queries whose indices are in `order`, and returns their lists [Q, k].

    Where fewer than k points are within `reach`, the rest of a list's distances equal `reach`.
    """
    shape, dtype = (len(queries), k), queries.dtype
    lists = Lists(np.full(shape, reach, dtype), np.zeros(shape, np.int32))
    effort = 1 + k + (located.shape[1] if tree.has_boxes else tree.points.size / 4000)
    thread_count = threads.count(len(order) * effort)

    def by_boxes(first: int) -> None:
        query_chunks(
            tree,
            located,
            queries,
            limits,
            order,
            first,
            thread_count,
            by_index,
            *lists,
            new_scratch(dtype),
        )

    def by_pairs(first: int) -> None:
        leaves, receivers = (0, len(tree.blocks)), pairs.no_receivers(queries, lists)
        scratch_rows = pairs.new_scratch(dtype)
        pairs.measure_pairs(
            tree,
            leaves,
            queries,
            limits,
            order,
            (first, thread_count),
            by_index,
            lists,
            receivers,
            scratch_rows,
        )

    threads.run_each(by_boxes if tree.has_boxes else by_pairs, range(thread_count))
    return lists
