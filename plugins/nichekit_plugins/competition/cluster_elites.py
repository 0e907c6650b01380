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
from nichekit_plugins.geometry import grids, kept, neighbours
from nichekit_plugins.geometry.lookup import Lookup

_SPARE_NEIGHBOURS = 3
_BLOCK = 32  # each block's least crowding figure is kept, so no step scans them all


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Centroids:
    points: Array  # [N, D]
    used: Array  # [N]
    among: Array | None  # kept bounds between the centroids
    across: Array | None  # and from each centroid, a row, to each survivor, a column


def cluster_elites(k: int = 2) -> Competition:
    """Cluster-Elites: MAP-Elites on centroids that spread over the descriptors found so far."""
    require.integer("k", k)

    def init(key: Array, context: Context) -> _Centroids:
        size = context.population_size
        points = jnp.zeros((size, context.descriptor_size))
        return _Centroids(points, jnp.zeros(size, bool), kept.start(context), kept.start(context))

    def compete(
        old: _Centroids, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Centroids]:
        size, alive = len(old.used), fitness > -jnp.inf
        # With no centroids, as after an encoder has retrained, the survivors provide them.
        points = descriptors.at[:size].set(
            jnp.where(old.used.any(), old.points, descriptors[:size])
        )
        used = alive.at[:size].set(jnp.where(old.used.any(), old.used, alive[:size]))
        among, across = old.among, old.across
        if among is not None and across is not None:
            to_points = kept.of_offspring(points, used, size)
            among = kept.extend(among, to_points, to_points)
            across = kept.extend(across, kept.of_offspring(descriptors, alive, size), to_points)
        used = _thin(points, used, size, min(k, size), among)
        chosen = jnp.nonzero(used, size=size)[0]
        new = _Centroids(points[chosen], jnp.arange(size) < used.sum(), among, across)
        if among is not None and across is not None:
            across = across[jnp.pad(chosen, (0, len(used) - size))]
            new = replace(new, among=kept.reorder(among, chosen, chosen), across=across)
        bounds = None if across is None else across[:size]
        cells = neighbours.nearest_of(descriptors, new.points, 1, alive, new.used, bounds).indices
        return grids.elite_scores(fitness, cells[:, 0], size), new

    def keep(old: _Centroids, indices: Array) -> _Centroids:
        if old.across is None:
            return old
        return replace(old, across=kept.reorder(old.across, jnp.arange(len(indices)), indices))

    return Competition(
        compete=compete,
        init=init,
        keep=keep,
        forget=lambda old: replace(old, used=jnp.zeros_like(old.used)),
        name="cluster_elites",
    )


def _thin(points: Array, used: Array, size: int, k: int, bounds: Array | None) -> Array:
    """Which points [n] are left when the most crowded, or the later of equals, go one by one."""
    lookup, index = Lookup(points, used, bounds), jnp.arange(len(points))
    listed = neighbours.nearest_others(points, used, k + _SPARE_NEIGHBOURS, lookup.bounds)
    # A distance that overflowed must stay below the +inf that marks the dropped.
    gaps = jnp.minimum(jnp.sqrt(listed.squared), 1e30)

    # A drop can only give the others more room. So an old figure is a lower bound, and only the
    # least one needs bringing up to date: if it has not grown, its point is the most crowded.
    def consider(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        room, least, surplus = carry
        block = _last_least(least)
        i = block * _BLOCK + _last_least(room.reshape(-1, _BLOCK)[block])
        standing = (room[listed.indices[i]] < jnp.inf) & (listed.squared[i] < jnp.inf)
        # A neighbour that the list lacks is at least as far as the list's last.
        counted, at_least = jnp.int32(0), jnp.zeros((), gaps.dtype)
        for stands, gap in zip(standing, gaps[i], strict=True):
            at_least += jnp.where(stands & (counted < k), gap, 0)
            counted += stands
        at_least += jnp.maximum(k - counted, 0) * gaps[i, -1]

        def from_everyone() -> Array:
            found = lookup.around(i, (room[: len(index)] < jnp.inf) & (index != i), k)
            return jnp.minimum(jnp.sqrt(found.squared), 1e30).sum()

        now = jax.lax.cond((counted >= k) | (at_least > room[i]), lambda: at_least, from_everyone)
        drop = now <= room[i]
        room = room.at[i].set(jnp.where(drop, jnp.inf, now))
        return room, least.at[block].set(room.reshape(-1, _BLOCK)[block].min()), surplus - drop

    room = jnp.where(used, gaps[:, :k].sum(1), jnp.inf)
    room = jnp.pad(room, (0, -len(room) % _BLOCK), constant_values=jnp.inf)
    start = (room, room.reshape(-1, _BLOCK).min(1), used.sum() - size)
    return (
        jax.lax.while_loop(lambda carry: carry[2] > 0, consider, start)[0][: len(index)] < jnp.inf
    )


def _last_least(values: Array) -> Array:
    return len(values) - 1 - values[::-1].argmin()
