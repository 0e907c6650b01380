"""Cluster-Elites (Vassiliades, Chatzilygeroudis and Mouret, 2017).

Up to N past descriptors serve as centroids. The offspring's descriptors join them, and the most
crowded are dropped, one at a time, until N are left. The best of each centroid's cell keeps its
fitness, and the rest get -inf. Crowding is the mean distance to the k nearest other centroids.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit_plugins.geometry import distances, grids, neighbours

_SPARE_NEIGHBOURS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Centroids:
    points: Array  # [N, D]
    used: Array  # [N]


def cluster_elites(k: int = 2) -> Competition:
    """Cluster-Elites: MAP-Elites on centroids that spread over the descriptors found so far."""
    require.integer("k", k)

    def init(key: Array, context: Context) -> _Centroids:
        size = context.population_size
        return _Centroids(jnp.zeros((size, context.descriptor_size)), jnp.zeros(size, bool))

    def compete(
        old: _Centroids, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Centroids]:
        size, alive = len(old.used), fitness > -jnp.inf
        # With no centroids, as after an encoder has retrained, the survivors provide them.
        points = descriptors.at[:size].set(
            jnp.where(old.used.any(), old.points, descriptors[:size])
        )
        used = alive.at[:size].set(jnp.where(old.used.any(), old.used, alive[:size]))
        used = _thin(points, used, size, min(k, size))
        new = _Centroids(points[jnp.nonzero(used, size=size)[0]], jnp.arange(size) < used.sum())
        cells = neighbours.nearest_of(descriptors, new.points, 1, alive, new.used).indices[:, 0]
        return grids.elite_scores(fitness, cells, size), new

    return Competition(
        compete=compete,
        init=init,
        forget=lambda old: replace(old, used=jnp.zeros_like(old.used)),
        name="cluster_elites",
    )


def _thin(points: Array, used: Array, size: int, k: int) -> Array:
    """Which points [n] are left when the most crowded, or the later of equals, go one by one."""
    listed = neighbours.nearest_others(points, used, k + _SPARE_NEIGHBOURS)
    gaps = jnp.sqrt(listed.squared)
    index = jnp.arange(len(points))

    # A drop can only give the others more room. So an old figure is a lower bound, and only the
    # least one needs bringing up to date: if it has not grown, its point is the most crowded.
    def consider(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        room, used, surplus = carry
        i = jnp.where(used & (room == room.min()), index, 0).max()
        standing = used[listed.indices[i]] & (gaps[i] < jnp.inf)

        def from_list() -> Array:
            return jnp.where(standing & (jnp.cumsum(standing) <= k), gaps[i], 0).sum()

        def from_everyone() -> Array:
            row = jnp.where(used & (index != i), distances.squared(points, points[i]), jnp.inf)
            return jnp.sqrt(neighbours.smallest(row, k).squared).sum()

        now = jax.lax.cond(standing.sum() >= k, from_list, from_everyone)
        drop = ~(now > room[i])
        return room.at[i].set(jnp.where(drop, jnp.inf, now)), used.at[i].set(~drop), surplus - drop

    start = (jnp.where(used, gaps[:, :k].sum(1), jnp.inf), used, used.sum() - size)
    return jax.lax.while_loop(lambda carry: carry[2] > 0, consider, start)[1]
