"""Cluster-Elites (Vassiliades, Chatzilygeroudis and Mouret, 2017).

Up to N past descriptors serve as centroids. The offspring's descriptors join them, and the most
crowded are dropped, one at a time, until N are left. The best of each centroid's cell keeps its
fitness, and the rest get -inf. Crowding is the mean distance to the k nearest other centroids.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Competition, Context, require
from nichekit_plugins.geometry import distance_kinds, grids, neighbours, removal
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance

_MOST_MERGED = 8  # merging two lists of k takes k² operations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Centroids:
    points: Array  # [N, D]
    used: Array  # [N]


def cluster_elites(k: int = 2, distance: Distance = EUCLIDEAN) -> Competition:
    """Cluster-Elites: MAP-Elites on centroids that spread over the descriptors found so far.

    A centroid's crowding is measured by its `k` nearest other centroids. `distance` is as for
    `dns`.
    """
    distance_kinds.check(distance)
    require.integer("k", k)

    def init(key: Array, context: Context) -> _Centroids:
        size = context.population_size
        points = jnp.zeros((size, context.descriptor_size))
        return _Centroids(points, jnp.zeros(size, bool))

    def compete(
        old: _Centroids, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Centroids]:
        require.shape("descriptors", descriptors, (len(fitness), "D"))
        size, alive = len(old.used), fitness > -jnp.inf
        # With no centroids, as after an encoder has retrained, the survivors provide them.
        points = (
            jnp.asarray(descriptors)
            .at[:size]
            .set(jnp.where(old.used.any(), old.points, descriptors[:size]))
        )
        used = jnp.asarray(alive).at[:size].set(jnp.where(old.used.any(), old.used, alive[:size]))
        used = removal.apply_rule("thin", _thin, distance, points, used, size=size, k=min(k, size))
        new = _Centroids(points[jnp.nonzero(used, size=size)[0]], jnp.arange(size) < used.sum())
        cells = neighbours.nearest_of(descriptors, new.points, 1, alive, new.used, distance).indices
        return grids.elite_scores(fitness, cells[:, 0], size), new

    return Competition(
        compete=compete,
        init=init,
        forget=lambda old: replace(old, used=jnp.zeros_like(old.used)),
        scale_free=distance_kinds.is_scale_free(distance),
        name="cluster_elites",
    )


def _thin(squared_from: Callable[[Array], Array], used: Array, size: int, k: int) -> Array:
    """Drops the most crowded point until `size` are left, and returns which those are [n].

    Of equally crowded points, the later is dropped. `squared_from(i)` gives the squared distances
    from point i. On a CPU, `geometry.compiled.removal` does the same more quickly.
    """
    index = jnp.arange(len(used))
    squared = jax.lax.map(squared_from, index, batch_size=min(64, len(used)))
    gaps = jnp.where(index == index[:, None], jnp.inf, distance_kinds.signed_root(squared))

    count = used.sum()

    def drop(turn: Array, used: Array) -> Array:
        nearest = _least_of_rows(jnp.where(used, gaps, jnp.inf), k)
        # A missing neighbour must stay below the +inf that marks the dropped.
        distance_sums = jnp.where(used, sum(jnp.minimum(x, 1e30) for x in nearest), jnp.inf)
        return used & ((index != index[::-1][distance_sums[::-1].argmin()]) | (turn >= count))

    return jax.lax.fori_loop(size, len(used), drop, used)


def _least_of_rows(matrix: Array, k: int) -> Sequence[Array]:
    """The k least entries of each row, in order. On a GPU, a small k takes a single kernel."""
    if k > _MOST_MERGED:
        return list(-jax.lax.top_k(-matrix, k)[0].T)

    def merge(one: Sequence[Array], other: Sequence[Array]) -> list[Array]:
        """Entry i of two sorted lists' union is the least that can end i + 1 of their entries."""
        return [
            functools.reduce(
                jnp.minimum,
                [one[i], other[i], *(jnp.maximum(one[j], other[i - 1 - j]) for j in range(i))],
            )
            for i in range(k)
        ]

    infinity = np.array(np.inf, matrix.dtype)
    lists = [matrix, *[jnp.full_like(matrix, infinity)] * (k - 1)]
    return jax.lax.reduce(lists, [infinity] * k, merge, [1])
