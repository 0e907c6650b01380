"""The shipped model. It learns who dominates whom, and then how to score the distances to them.

The score is a logarithm, so a weight on a distance is its exponent. Untrained, it is DNS.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.geometry import neighbours, standing

_SEEN = 8  # neighbours in each of the two searches
_NEAREST, _FARTHEST, _BEST = 1e-3, 1e2, 1e2  # two limits in typical distances, and a score
# The inputs, scaled so that an equal step on any weight changes the survivors about as much.
MERIT = {"crowding": 0.5, "room": 1.0, "remoteness": 1.0, "newborn": 0.15}
SCORE = {
    "above 1": 0.5,  # the log of the mean distance to so many of more merit, over that to 3
    "above 2": 2.0,
    "above 8": 2.0,
    "room": 2.0,  # the log of the mean distance to the nearest, of any merit
    "rank": 0.4,
    "edge": 1.5,
    "remoteness": 1.5,  # from the population's centre
    "newborn": 0.3,
}


class Crowding(linen.Module):
    """Each input has a weight for a flat population and one for a deep one, which are blended."""

    @linen.compact
    def __call__(self, fitness: Array, descriptors: Array, *, age: Array) -> Array:
        alive = fitness > -jnp.inf
        around = neighbours.nearest_others(descriptors, alive, _SEEN)
        depth, unit = standing.depth(around), standing.typical_distance(around)

        def log_distance(squared: Array) -> Array:
            mean = neighbours.mean_distance(squared)
            return jnp.log(jnp.minimum(mean / unit, _FARTHEST) + _NEAREST)

        def weighted(name: str, scales: dict[str, float], seen: dict[str, Array]) -> Any:
            flat, deep = self.param(name, linen.initializers.zeros, (2, len(scales)))
            weights = (flat + depth * (deep - flat)) * jnp.array([*scales.values()])
            return sum(weight * seen[key] for weight, key in zip(weights, scales, strict=True))

        # Taking one individual away first is exact, so a large offset loses nothing.
        points = jnp.where(alive[:, None], descriptors - descriptors[fitness.argmax()], 0)
        seen = {
            "crowding": standing.crowding(around),
            "room": log_distance(around.squared),
            "rank": standing.rank(fitness),
            "edge": standing.edge(points, around),
            "remoteness": _remoteness(points, alive),
            "newborn": age == 0,
        }
        merit = jnp.where(alive, seen["rank"] + weighted("merit", MERIT, seen), -jnp.inf)
        above = neighbours.to_fitter(jax.lax.stop_gradient(merit), descriptors, _SEEN, "older")
        dns = log_distance(above[:, :3])
        seen |= {f"above {k}": log_distance(above[:, :k]) - dns for k in (1, 2, _SEEN)}
        return (dns + weighted("score", SCORE, seen)).at[fitness.argmax()].set(_BEST)


def _remoteness(points: Array, alive: Array) -> Array:
    """From -1 at the centre, through 0 at the mean distance from it, towards 1."""
    radius = jnp.linalg.norm(points - points.sum(0) / jnp.maximum(alive.sum(), 1), axis=1)
    total = radius + radius.mean(where=alive)
    return 2 * radius / jnp.where(total > 0, total, 1) - 1
