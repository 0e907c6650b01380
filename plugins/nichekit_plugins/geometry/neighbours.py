"""Finds the exact k nearest neighbours, in memory that is linear in the number of points.

A CPU searches a compiled tree, and other devices use `tiles`. The distances have gradients. Cosine
distances take the same paths, after the points are mapped onto a sphere. For any other kind of
distance, all pairs are measured.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from nichekit import kit, require
from nichekit_plugins.geometry import dispatch, distance_kinds, tiles
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance
from nichekit_plugins.geometry.tiles import Neighbours


def nearest(
    queries: Array,
    candidates: Array,
    k: int,
    ranks: Array,
    limits: Array,
    distance: Distance = EUCLIDEAN,
) -> Neighbours:
    """For each query i, its k nearest among the candidates j with `ranks[j] < limits[i]`.

    `queries` is [Q, D] and `candidates` [M, D]. Ranks and limits are integers.
    """
    # The compiled kernel checks no index, so the shapes must be checked here.
    require.shape("descriptors", candidates, (len(ranks), "D"))
    require.shape("descriptors", queries, (len(limits), candidates.shape[1]))
    ranking = jnp.asarray(ranks, jnp.int32), jnp.asarray(limits, jnp.int32)
    if distance == "cosine":
        points = distance_kinds.on_sphere(jnp.asarray(candidates, float))
        query_points = (
            points
            if queries is candidates
            else distance_kinds.on_sphere(jnp.asarray(queries, float))
        )
        near = nearest(query_points, points, k, *ranking)
        return near._replace(squared=(near.squared / 2) ** 2)
    if distance != EUCLIDEAN:
        as_floats = jnp.asarray(queries, float), jnp.asarray(candidates, float)
        return distance_kinds.nearest(distance, *as_floats, k, *ranking)
    if queries is candidates:
        points = jnp.asarray(queries, float)
        return _search("nearest_within", _within_in_jax, points, points, (points, *ranking), k=k)
    queries, candidates = jnp.asarray(queries, float), jnp.asarray(candidates, float)
    return _search(
        "nearest", tiles.nearest, queries, candidates, (queries, candidates, *ranking), k=k
    )


def nearest_of(
    queries: Array,
    candidates: Array,
    k: int,
    active: Array,
    alive: Array,
    distance: Distance = EUCLIDEAN,
) -> Neighbours:
    """The k nearest living candidates to each query. `active` [Q] and `alive` [M] are masks.

    A query that is not active gets no neighbours.
    """
    return nearest(queries, candidates, k, ~alive, active, distance)


def nearest_others(
    points: Array, alive: Array, k: int, distance: Distance = EUCLIDEAN
) -> Neighbours:
    """The k nearest living neighbours of each living point, itself left out."""
    return _without_self(nearest_of(points, points, k + 1, alive, alive, distance))


def to_fitter(
    fitness: Array,
    points: Array,
    k: int,
    ties: str,
    mesh: Mesh | None = None,
    distance: Distance = EUCLIDEAN,
) -> Array:
    """The squared distances [n, k] from each individual to its k nearest fitter ones.

    With a `mesh`, its devices share the individuals.
    """
    require.shape("descriptors", points, (len(fitness), "D"))
    if distance == "cosine":
        return (to_fitter(fitness, distance_kinds.on_sphere(points), k, ties, mesh) / 2) ** 2
    itself = 1 if ties == "inclusive" else 0  # an individual then counts as fitter than itself
    if mesh is None and distance == EUCLIDEAN:
        settings: dict[str, Any] = {"k": k + itself, "ties": ties}
        near = _search(
            "nearest_fitter", fitter_in_jax, points, points, (fitness, points), **settings
        )
        return near.squared[:, itself:]

    def search_rows(rows: tuple[Array, Array], common: tuple[Array, Array]) -> Neighbours:
        return nearest(rows[0], common[0], k + itself, common[1], rows[1], distance)

    _, ranks, limits = _ranking(fitness, ties)
    near = kit.by_rows(search_rows, (points, limits), (points, ranks), mesh)
    return (_without_self(near) if itself else near).squared


def mean_distance(squared: Array, distance: Distance = EUCLIDEAN) -> Array:
    """The mean distance to the neighbours in `squared` [..., k], or +inf where there are none."""
    if callable(distance):
        return signed_mean(squared)
    exists = squared < jnp.inf
    apart = exists & (squared > 0)  # elsewhere the root has no gradient
    total = jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), 0).sum(-1)
    return jnp.where(exists.any(-1), total / jnp.maximum(exists.sum(-1), 1), jnp.inf)


def signed_mean(squared: Array) -> Array:
    """`mean_distance` for a user's own distance, which may be negative, or by mistake NaN."""
    exists = squared != jnp.inf
    total = distance_kinds.signed_root(jnp.where(exists, squared, 0)).sum(-1)
    return jnp.where(exists.any(-1), total / jnp.maximum(exists.sum(-1), 1), jnp.inf)


def _without_self(near: Neighbours) -> Neighbours:
    """Removes each point from its own list of neighbours.

    Among many clones a point may be missing from its own list. Then the last entry is removed.
    """
    is_self = near.indices == jnp.arange(len(near.indices))[:, None]
    past_self = jnp.cumsum(is_self, axis=1)[:, :-1] > 0
    return jax.tree.map(lambda x: jnp.where(past_self, x[:, 1:], x[:, :-1]), near)


def _search(
    name: str, plain: Any, queries: Array, candidates: Array, operands: Any, **settings: Any
) -> Neighbours:
    """Runs the kernel `name` of `compiled.search`, or else `plain`, and attaches a gradient."""
    shape, tiny = (len(queries), settings["k"]), len(queries) * len(candidates) <= 64**2
    results = [(shape, queries.dtype), (shape, jnp.int32)]
    lists = dispatch.call(f"search.{name}", plain, results, *operands, tiny=tiny, **settings)
    return Neighbours(with_gradient(lists[0], lists[1], queries, candidates), lists[1])


@jax.custom_jvp
def with_gradient(squared: Array, indices: Array, queries: Array, candidates: Array) -> Array:
    """Returns `squared`, with its gradient with respect to the queries and the candidates."""
    return squared


@with_gradient.defjvp
def _gradient(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    squared, indices, queries, candidates = primals
    gaps = jnp.where(squared[..., None] < jnp.inf, queries[:, None] - candidates[indices], 0)
    return squared, 2 * (gaps * (tangents[2][:, None] - tangents[3][indices])).sum(-1)


def _within_in_jax(points: Array, ranks: Array, limits: Array, k: int) -> Neighbours:
    return tiles.nearest(points, points, ranks, limits, k)


def fitter_in_jax(fitness: Array, points: Array, k: int, ties: str) -> Neighbours:
    """The k nearest fitter neighbours of each point, found without the compiled kernel."""
    order, ranks, limits = _ranking(fitness, ties)
    if len(points) <= tiles.TILE:
        return _within_in_jax(points, ranks, limits, k)
    # In order of rank, each point looks at a prefix, so half of the tiles can be skipped.
    near = _within_in_jax(points[order], ranks[order], limits[order], k)
    return Neighbours(near.squared[ranks], order[near.indices][ranks])


def _ranking(fitness: Array, ties: str) -> tuple[Array, Array, Array]:
    """The order from the fittest down, and ranks and limits.

    Individual j is fitter than i if `ranks[j] < limits[i]`.
    """
    alive = fitness > -jnp.inf
    losses = jnp.where(alive, -fitness, jnp.inf)
    order = jnp.argsort(losses, stable=True).astype(jnp.int32)
    limits = ranks = jnp.argsort(order).astype(jnp.int32)
    if ties != "older":
        limits = jnp.searchsorted(losses[order], losses, "left" if ties == "strict" else "right")
    return order, ranks, jnp.where(alive, limits, 0).astype(jnp.int32)
