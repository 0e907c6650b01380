"""The exact k nearest neighbours, in memory that is linear in the number of points.

A CPU searches a compiled tree, and other devices go through `tiles`. Distances have gradients.
Cosine distances take the same paths, on a sphere. For any other, all pairs are measured.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from nichekit import kit, require
from nichekit_plugins.geometry import dispatch, measures, tiles
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance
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
    # The compiled kernel checks no index.
    require.shape("descriptors", candidates, (len(ranks), "D"))
    require.shape("descriptors", queries, (len(limits), candidates.shape[1]))
    order = jnp.asarray(ranks, jnp.int32), jnp.asarray(limits, jnp.int32)
    if distance == "cosine":
        points = measures.on_sphere(jnp.asarray(candidates, float))
        own = points if queries is candidates else measures.on_sphere(jnp.asarray(queries, float))
        found = nearest(own, points, k, *order)
        return found._replace(squared=(found.squared / 2) ** 2)
    if distance != EUCLIDEAN:
        both = jnp.asarray(queries, float), jnp.asarray(candidates, float)
        return measures.nearest(distance, *both, k, *order)
    if queries is candidates:
        points = jnp.asarray(queries, float)
        return _search("nearest_within", _within, points, points, (points, *order), k=k)
    queries, candidates = jnp.asarray(queries, float), jnp.asarray(candidates, float)
    return _search(
        "nearest", tiles.nearest, queries, candidates, (queries, candidates, *order), k=k
    )


def nearest_of(
    queries: Array,
    candidates: Array,
    k: int,
    asking: Array,
    alive: Array,
    distance: Distance = EUCLIDEAN,
) -> Neighbours:
    """The k nearest `alive` [M] candidates of each `asking` [Q] query."""
    return nearest(queries, candidates, k, ~alive, asking, distance)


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
    """Squared distances [n, k] to the nearest fitter."""
    require.shape("descriptors", points, (len(fitness), "D"))
    if distance == "cosine":
        return (to_fitter(fitness, measures.on_sphere(points), k, ties, mesh) / 2) ** 2
    itself = int(ties == "inclusive")  # which is then among the fitter
    if mesh is None and distance == EUCLIDEAN:
        settings: dict[str, Any] = {"k": k + itself, "ties": ties}
        found = _search(
            "nearest_fitter", fitter_in_jax, points, points, (fitness, points), **settings
        )
        return found.squared[:, itself:]

    def share(rows: tuple[Array, Array], common: tuple[Array, Array]) -> Neighbours:
        return nearest(rows[0], common[0], k + itself, common[1], rows[1], distance)

    _, ranks, limits = _ranking(fitness, ties)
    found = kit.by_rows(share, (points, limits), (points, ranks), mesh)
    return (_without_self(found) if itself else found).squared


def mean_distance(squared: Array, distance: Distance = EUCLIDEAN) -> Array:
    """The mean distance to the neighbours found [..., k], or +inf where there are none."""
    if callable(distance):
        return signed_mean(squared)
    found = squared < jnp.inf
    apart = found & (squared > 0)  # elsewhere the root has no gradient
    total = jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), 0).sum(-1)
    return jnp.where(found.any(-1), total / jnp.maximum(found.sum(-1), 1), jnp.inf)


def signed_mean(squared: Array) -> Array:
    """The same for a user's own distance, which may be negative, or by mistake NaN."""
    found = squared != jnp.inf
    total = measures.root(jnp.where(found, squared, 0)).sum(-1)
    return jnp.where(found.any(-1), total / jnp.maximum(found.sum(-1), 1), jnp.inf)


def _without_self(found: Neighbours) -> Neighbours:
    """Among many clones a point may be missing from its own list. Then the last entry goes."""
    own = found.indices == jnp.arange(len(found.indices))[:, None]
    past_self = jnp.cumsum(own, axis=1)[:, :-1] > 0
    return jax.tree.map(lambda x: jnp.where(past_self, x[:, 1:], x[:, :-1]), found)


def _search(
    name: str, plain: Any, queries: Array, candidates: Array, operands: Any, **settings: Any
) -> Neighbours:
    shape, tiny = (len(queries), settings["k"]), len(queries) * len(candidates) <= 64**2
    results = [(shape, queries.dtype), (shape, jnp.int32)]
    found = dispatch.call(f"search.{name}", plain, results, *operands, tiny=tiny, **settings)
    return Neighbours(with_gradient(found[0], found[1], queries, candidates), found[1])


@jax.custom_jvp
def with_gradient(squared: Array, indices: Array, queries: Array, candidates: Array) -> Array:
    """`squared`, as a function of the points that it was measured between."""
    return squared


@with_gradient.defjvp
def _gradient(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    squared, indices, queries, candidates = values
    gaps = jnp.where(squared[..., None] < jnp.inf, queries[:, None] - candidates[indices], 0)
    return squared, 2 * (gaps * (changes[2][:, None] - changes[3][indices])).sum(-1)


def _within(points: Array, ranks: Array, limits: Array, k: int) -> Neighbours:
    return tiles.nearest(points, points, ranks, limits, k)


def fitter_in_jax(fitness: Array, points: Array, k: int, ties: str) -> Neighbours:
    order, ranks, limits = _ranking(fitness, ties)
    if len(points) <= tiles.TILE:
        return _within(points, ranks, limits, k)
    # In order of rank, each point looks at a prefix, so half of the tiles can be skipped.
    found = _within(points[order], ranks[order], limits[order], k)
    return Neighbours(found.squared[ranks], order[found.indices][ranks])


def _ranking(fitness: Array, ties: str) -> tuple[Array, Array, Array]:
    """The order from the fittest down, and ranks and limits: j is fitter if its rank is below."""
    alive = fitness > -jnp.inf
    losses = jnp.where(alive, -fitness, jnp.inf)
    order = jnp.argsort(losses, stable=True).astype(jnp.int32)
    limits = ranks = jnp.argsort(order).astype(jnp.int32)
    if ties != "older":
        limits = jnp.searchsorted(losses[order], losses, "left" if ties == "strict" else "right")
    return order, ranks, jnp.where(alive, limits, 0).astype(jnp.int32)
