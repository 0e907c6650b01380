"""The model of `learned_crowding`, whose trained weights ship with nichekit.

It learns a *merit* that takes the place of fitness in deciding who dominates whom, and then how to
score the distances to those of higher merit. The score is a logarithm, so a weight on a distance is
its exponent. Untrained, the model is DNS.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.geometry import neighbours, rank_features

_NEIGHBOURS = 8  # neighbours in each of the two searches
_NEAREST, _FARTHEST = 1e-3, 1e2  # the limits of a distance, in units of the typical distance
_BEST_SCORE = 1e2  # which the fittest individual always gets
# The inputs, scaled so that an equal step on any weight changes the survivors about as much.
MERIT = {"crowding": 0.5, "room": 1.0, "remoteness": 1.0, "newborn": 0.15}
SCORE = {
    "above 1": 0.5,  # the log of the mean distance to this many of higher merit, over that to 3
    "above 2": 2.0,
    "above 8": 2.0,
    "room": 2.0,  # the log of the mean distance to the nearest, of any merit
    "rank": 0.4,
    "edge": 1.5,
    "remoteness": 1.5,  # from the population's centre
    "newborn": 0.3,
}


class Crowding(linen.Module):
    """Merit and score are each a weighted sum of inputs.

    Each input has one weight for a population that lies in a plane, and another for one that fills
    many dimensions. `rank_features.dimension_score` blends the two.
    """

    @linen.compact
    def __call__(self, fitness: Array, descriptors: Array, *, age: Array) -> Array:
        alive = fitness > -jnp.inf
        near = neighbours.nearest_others(descriptors, alive, _NEIGHBOURS)
        depth, unit = rank_features.dimension_score(near), rank_features.typical_distance(near)

        def log_distance(squared: Array) -> Array:
            mean = neighbours.mean_distance(squared)
            return jnp.log(jnp.minimum(mean / unit, _FARTHEST) + _NEAREST)

        def weighted_sum(name: str, scales: dict[str, float], inputs: dict[str, Array]) -> Any:
            flat, deep = self.param(name, linen.initializers.zeros, (2, len(scales)))
            weights = (flat + depth * (deep - flat)) * jnp.array([*scales.values()])
            return sum(weight * inputs[key] for weight, key in zip(weights, scales, strict=True))

        # Taking one individual away first is exact, so a large offset loses nothing.
        points = jnp.where(alive[:, None], descriptors - descriptors[fitness.argmax()], 0)
        inputs = {
            "crowding": rank_features.crowding(near),
            "room": log_distance(near.squared),
            "rank": rank_features.rank(fitness),
            "edge": rank_features.edge(points, near),
            "remoteness": _remoteness(points, alive),
            "newborn": age == 0,
        }
        merit = jnp.where(alive, inputs["rank"] + weighted_sum("merit", MERIT, inputs), -jnp.inf)
        above = neighbours.to_fitter(
            jax.lax.stop_gradient(merit), descriptors, _NEIGHBOURS, "older"
        )
        dns = log_distance(above[:, :3])
        inputs |= {f"above {k}": log_distance(above[:, :k]) - dns for k in (1, 2, _NEIGHBOURS)}
        return (dns + weighted_sum("score", SCORE, inputs)).at[fitness.argmax()].set(_BEST_SCORE)


def _remoteness(points: Array, alive: Array) -> Array:
    """Each point's distance from the population's centre, mapped to -1..1.

    It is -1 at the centre and 0 at the mean distance from it, and tends to 1 far away.
    """
    radius = jnp.linalg.norm(points - points.sum(0) / jnp.maximum(alive.sum(), 1), axis=1)
    total = radius + radius.mean(where=alive)
    return 2 * radius / jnp.where(total > 0, total, 1) - 1
