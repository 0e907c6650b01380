"""Caches each individual's nearest fitter neighbours from one generation to the next.

With the cache, a search costs time in proportion to the batch, and not to the population. A
competition carries it in its state. The kernel, `compiled/update.py`, checks every row against the
present contestants, so a change to the population can make the cache useless but never wrong.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, require
from nichekit_plugins.geometry import dispatch, distance_kinds, neighbours
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance

_SPARE = 3  # neighbours that each list holds beyond k
# The sizes from which the cache is quicker than a new search, as `benchmarks/incremental.py` shows.
_LEAST_POPULATION, _FEW_DIMENSIONS = 512, 4
_LEAST_BATCHES, _LEAST_BATCHES_IN_FEW = 2, 30  # that the population holds


class NeighbourCache(NamedTuple):
    """The last generation's contestants and their neighbour lists. All zeros is an empty cache."""

    filled: Array
    slots: Array  # [N], the index of each survivor among these contestants
    fitness: Array  # [n]
    points: Array  # [n, D]
    squared: Array  # [n, K]
    indices: Array  # [n, K]


def empty(context: Context, k: int, distance: Distance) -> NeighbourCache | None:
    """An empty cache, or None where a cache would not save time."""
    size, dimensions = context.population_size, context.descriptor_size
    if distance == "cosine":
        dimensions += 1  # for the axis that `on_sphere` adds
    batches = _LEAST_BATCHES_IN_FEW if dimensions <= _FEW_DIMENSIONS else _LEAST_BATCHES
    if size < max(_LEAST_POPULATION, 8 * k, batches * context.batch_size):
        return None
    if distance not in (EUCLIDEAN, "cosine"):
        return None
    shape = size + context.batch_size, k + _SPARE
    return NeighbourCache(
        jnp.zeros((), bool),
        jnp.zeros(size, jnp.int32),
        jnp.zeros(shape[0]),
        jnp.zeros((shape[0], dimensions)),
        jnp.zeros(shape),
        jnp.zeros(shape, jnp.int32),
    )


def keep(cache: NeighbourCache | None, indices: Array) -> NeighbourCache | None:
    """Records which contestants survived selection. A competition's `keep` calls it."""
    if cache is None or indices.shape != cache.slots.shape:
        return cache
    return cache._replace(slots=indices.astype(jnp.int32))


def fits(cache: NeighbourCache, descriptors: Array, distance: Distance) -> bool:
    """Whether the cache was made for contestants of this shape.

    It may not be, since a competition that wraps another may pass on only some of the contestants.
    """
    count, size = cache.points.shape
    return descriptors.shape == (count, size - 1 if distance == "cosine" else size)


def to_fitter(
    cache: NeighbourCache, fitness: Array, points: Array, k: int, ties: str, distance: Distance
) -> tuple[Array, NeighbourCache]:
    """Returns what `neighbours.to_fitter` does, and the cache for these contestants."""
    require.shape("descriptors", points, (len(fitness), "D"))
    if distance == "cosine":
        squared, cache = to_fitter(
            cache, fitness, distance_kinds.on_sphere(points), k, ties, EUCLIDEAN
        )
        return (squared / 2) ** 2, cache
    itself = 1 if ties == "inclusive" else 0  # an individual then counts as fitter than itself
    # The k nearest come as an array of their own: XLA may sum a slice in another order.
    results = [
        ((len(points), k + itself), points.dtype),
        *((x.shape, x.dtype) for x in cache[-2:]),
    ]
    operands = fitness, points, jnp.where(cache.filled, cache.slots, -1), *cache[2:]
    squared, *lists = dispatch.call(
        "update.nearest_fitter", _search_afresh, results, *operands, k=k + itself, ties=ties
    )
    squared = neighbours.with_gradient(squared, lists[1][:, : k + itself], points, points)
    return squared[:, itself:], NeighbourCache(
        jnp.ones((), bool), cache.slots, fitness, points, *lists
    )


def _search_afresh(fitness: Array, points: Array, *cache: Array, k: int, ties: str) -> list[Array]:
    """The plain JAX body, which ignores the cache and returns lists with no spare neighbours."""
    squared, indices = neighbours.fitter_in_jax(fitness, points, k, ties)
    padding = (0, 0), (0, cache[-1].shape[1] - k)
    return [
        squared,
        jnp.pad(squared, padding, "edge"),
        jnp.pad(indices, padding, constant_values=-1),
    ]
