"""Distances to the nearest better-ranked points of one population, by the quickest exact path."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from nichekit import kit
from nichekit_plugins.geometry import distances, neighbours, streaming

_STEPS = 4
_TREE_DIMENSIONS = 4
_TREE_POINTS = 2 * neighbours.TILE


def nearest_ranked(
    points: Array,
    k: int,
    ranks: Array,
    limits: Array,
    mesh: Mesh | None = None,
    strict: bool = False,
) -> Array:
    """Squared distances [N, k] from each point i to its nearest j with `ranks[j] < limits[i]`.

    `strict` promises that no point's limit exceeds its own rank.
    """
    if len(points) <= _TREE_POINTS and streaming.suits(points.shape[1], k):

        def stream(rows: tuple[Array, Array], common: tuple[Array, Array]) -> Array:
            return streaming.least_squared(rows[0], common[0], k, common[1], rows[1])

        return kit.by_rows(stream, (points, limits), (points, ranks), mesh)
    if len(points) <= neighbours.TILE and mesh is None:
        # In few dimensions the sort costs more than it saves. In many, symmetry saves as much.
        middling = distances.FEW_DIMENSIONS < points.shape[1] < distances.MANY_DIMENSIONS
        if strict and middling and len(points) >= 1024:
            return _by_steps(points, k, ranks, limits)
        return neighbours.nearest(points, points, k, ranks, limits).squared
    # In order of rank, each point looks at a prefix, so half of the tiles can be skipped.
    order = jnp.argsort(ranks)
    points, prefixes = points[order], jnp.searchsorted(ranks[order], limits[order])

    def search(rows: tuple[Array, Array], points: Array) -> Array:
        by_tiles = functools.partial(_by_tiles, k=k)
        if points.shape[1] > _TREE_DIMENSIONS or len(points) <= _TREE_POINTS:
            return by_tiles(*rows, points)
        by_trees = functools.partial(_by_trees, k=k)
        return jax.lax.platform_dependent(*rows, points, cpu=by_trees, default=by_tiles)

    found = kit.by_rows(search, (points, prefixes.astype(jnp.int32)), points, mesh)
    return jnp.zeros_like(found).at[order].set(found)


def _by_steps(points: Array, k: int, ranks: Array, limits: Array) -> Array:
    """Covers the triangle of pairs that can matter with a few rectangles."""
    order = jnp.argsort(ranks, stable=False)
    points, ranks, limits = points[order], ranks[order], limits[order]
    edges = np.linspace(0, len(points), _STEPS + 1).astype(int)
    found = [
        neighbours.nearest(points[a:b], points[:b], k, ranks[:b], limits[a:b]).squared
        for a, b in itertools.pairwise(edges)
    ]
    return jnp.zeros((len(points), k), points.dtype).at[order].set(jnp.vstack(found))


def _by_tiles(queries: Array, prefixes: Array, points: Array, k: int) -> Array:
    index = jnp.arange(len(points), dtype=jnp.int32)
    return neighbours.nearest(queries, points, k, index, prefixes).squared


def _by_trees(queries: Array, prefixes: Array, points: Array, k: int) -> Array:
    def on_host(queries: Array, prefixes: Array, points: Array) -> np.ndarray:
        from nichekit_plugins.geometry import trees

        finite = (np.nan_to_num(np.asarray(x)) for x in (queries, prefixes, points))
        return trees.nearest_in_prefix(*finite, k=k)  # type: ignore

    result = jax.ShapeDtypeStruct((len(queries), k), queries.dtype)
    return jax.pure_callback(on_host, result, queries, prefixes, points, vmap_method="sequential")
