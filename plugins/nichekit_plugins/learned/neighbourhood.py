"""The model of `learned_neighbours`: a small MLP over features of each individual's neighbours.

Its inputs are the mean distances to the nearest 1 to k neighbours, and to the nearest 1 to k fitter
ones. Each is the logarithm of a share of the population's typical distance. Fitness enters only
through ranks.
"""

import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.geometry import neighbours

_NEAREST, _FARTHEST = 0.01, 100.0  # in typical distances


class Neighbourhood(linen.Module):
    k: int
    features: int

    @linen.compact
    def __call__(self, fitness: Array, descriptors: Array) -> Array:
        # Of two equally near neighbours the fitter is then found, whatever order they came in.
        order = jnp.argsort(-fitness)
        inputs = _inputs(fitness[order], descriptors[order], self.k)
        hidden = jnp.tanh(linen.Dense(self.features, precision="highest")(inputs))
        scores = linen.Dense(1, use_bias=False, precision="highest")(jnp.hstack([inputs, hidden]))
        return jnp.zeros_like(fitness).at[order].set(scores[:, 0])


def _inputs(fitness: Array, descriptors: Array, k: int) -> Array:
    """The inputs [n, 4k + 2] for individuals sorted from the fittest down."""
    alive, index = fitness > -jnp.inf, jnp.arange(len(fitness), dtype=jnp.int32)
    fitter = jnp.maximum.accumulate(jnp.where(fitness < jnp.roll(fitness, 1), index, 0))
    rank = 1 - 2 * fitter / jnp.maximum(alive.sum(), 1)
    above = neighbours.nearest(descriptors, descriptors, k, index, jnp.where(alive, fitter, 0))
    around = neighbours.nearest_others(descriptors, alive, k)
    gaps = jnp.sqrt(above.squared)
    total, count = jnp.where(gaps < jnp.inf, gaps, 0).sum(), (gaps < jnp.inf).sum()
    typical = jnp.where(total > 0, total / count, jnp.finfo(gaps.dtype).tiny)
    columns = [rank, (fitter == 0).astype(rank.dtype)]
    for near in (above, around):
        for last in range(k):
            mean = neighbours.mean_distance(near.squared[:, : last + 1]) / typical
            lead = jnp.where(near.squared[:, last] < jnp.inf, rank - rank[near.indices[:, last]], 0)
            columns += [jnp.log(jnp.minimum(mean, _FARTHEST) + _NEAREST), lead]
    return jnp.stack(columns, axis=1)
