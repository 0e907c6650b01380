"""The shipped model: a product of powers of distances, with a small network as a correction.

The score is a logarithm, so a linear weight on a distance is its exponent. Untrained, it is DNS.
"""

import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.geometry import neighbours, standing

_FITTER, _AROUND = (1, 3, 6), (1, 4, 15)  # how many of the nearest each mean distance is over
_NEAREST, _FARTHEST, _BEST = 1e-3, 1e2, 1e2  # two limits in typical distances, and a score
# The inputs, scaled so that an equal step on any weight changes the survivors about as much.
SCALES = {
    "fitter 1": 1.0,  # the log of the mean distance to so many of the nearest fitter
    "fitter 3": 1.0,
    "fitter 6": 1.0,
    "nearest 1": 0.5,  # the same, fitter or not
    "nearest 4": 1.5,
    "nearest 15": 3.0,
    "lead": 0.5,  # the share of those 15 that are less fit, less the share that are fitter
    "rank": 0.4,  # from 1 for the best to -1
    "edge": 2.0,  # 0 in the middle of those 15, and 1 if they all lie in one direction
    "remoteness": 1.5,  # from the population's centre
    "newborn": 0.5,
    "seniority": 0.5,
}


class Crowding(linen.Module):
    features: int

    @linen.compact
    def __call__(self, fitness: Array, descriptors: Array, *, age: Array) -> Array:
        seen = inputs(fitness, descriptors, age) * jnp.array([*SCALES.values()])
        powers = self.param("powers", lambda _: jnp.eye(len(SCALES))[_FITTER.index(3)])
        hidden = jnp.tanh(linen.Dense(self.features, precision="highest")(seen))
        blend = self.param("blend", linen.initializers.zeros, (self.features,))
        scores = (seen * powers).sum(1) + (hidden * blend).sum(1) / 2
        return scores.at[fitness.argmax()].set(_BEST)


def inputs(fitness: Array, descriptors: Array, age: Array) -> Array:
    """What each individual sees [n, SCALES]. Of two equally fit, the earlier counts as fitter."""
    alive = fitness > -jnp.inf
    living = jnp.maximum(alive.sum(), 1)
    above = neighbours.to_fitter(fitness, descriptors, _FITTER[-1], "older")
    around = neighbours.nearest_others(descriptors, alive, _AROUND[-1])
    means = [neighbours.mean_distance(above[:, :count]) for count in _FITTER]
    means += [neighbours.mean_distance(around.squared[:, :count]) for count in _AROUND]
    typical = _positive(means[-2].mean(where=means[-2] < jnp.inf))
    logs = [jnp.log(jnp.minimum(mean / typical, _FARTHEST) + _NEAREST) for mean in means]

    found, rank = around.squared < jnp.inf, standing.rank(fitness)
    lead = (found * jnp.sign(rank[:, None] - rank[around.indices])).sum(1)
    lead /= jnp.maximum(found.sum(1), 1)
    # Taking one individual away first is exact, so a large offset loses nothing.
    points = jnp.where(alive[:, None], descriptors - descriptors[fitness.argmax()], 0)
    radius = jnp.linalg.norm(points - points.sum(0) / living, axis=1)
    remoteness = _compared(radius, alive)
    seniority = _compared(jnp.asarray(age, fitness.dtype), alive)
    others = [lead, rank, standing.edge(points, around), remoteness, age == 0, seniority]
    return jnp.where(alive[:, None], jnp.stack([*logs, *others], axis=1), 0)


def _compared(values: Array, alive: Array) -> Array:
    """From -1 for nothing, through 0 for the mean, towards 1."""
    return 2 * values / _positive(values + values.mean(where=alive)) - 1


def _positive(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, 1)
