"""What the models that start as DNS know of each individual's place in the population."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import neighbours, rank_features

_NEIGHBOURS = 8  # neighbours in each of the two searches
_NEAREST, _FARTHEST = 1e-3, 1e2  # the limits of a distance, in units of the typical distance
BEST_SCORE = 1e2  # which the fittest individual always gets
# The inputs of a merit and of a score, scaled so that an equal step on any weight changes the
# survivors about as much. Their order is that of the weights in a file.
MERIT_SCALES = {"crowding": 0.5, "room": 1.0, "remoteness": 1.0}
SCORE_SCALES = {
    "above 1": 0.5,
    "above 2": 2.0,
    "above 8": 2.0,
    "room": 2.0,
    "rank": 0.4,
    "edge": 1.5,
    "remoteness": 1.5,
}


class Surroundings:
    """The neighbours of each individual.

    Attributes:
        depth: How many dimensions the population fills, from 0 for a plane towards 1.
        inputs: Arrays [n] by name. `room` is the log of the mean distance to the nearest, and
            `remoteness` is from the population's centre. `rank_features` describes the others.
    """

    def __init__(self, fitness: Array, descriptors: Array) -> None:
        self._alive, self._descriptors = fitness > -jnp.inf, descriptors
        near = neighbours.nearest_others(descriptors, self._alive, _NEIGHBOURS)
        self.depth = rank_features.dimension_score(near)
        self._unit = rank_features.typical_distance(near)
        # Taking one individual away first is exact, so a large offset loses nothing.
        points = jnp.where(self._alive[:, None], descriptors - descriptors[fitness.argmax()], 0)
        self.inputs = {
            "crowding": rank_features.crowding(near),
            "room": self._log_distance(near.squared),
            "rank": rank_features.rank(fitness),
            "edge": rank_features.edge(points, near),
            "remoteness": _remoteness(points, self._alive),
        }

    def dominance(self, merit: Array) -> dict[str, Array]:
        """More inputs, about the neighbours that have a higher `merit` [n].

        `dns` is the log of the mean distance to 3 of them. `above k` is that for k, less `dns`.
        """
        merit = jax.lax.stop_gradient(jnp.where(self._alive, merit, -jnp.inf))
        above = neighbours.to_fitter(merit, self._descriptors, _NEIGHBOURS, "older")
        dns = self._log_distance(above[:, :3])
        others = {f"above {k}": self._log_distance(above[:, :k]) - dns for k in (1, 2, _NEIGHBOURS)}
        return {"dns": dns, **others}

    def _log_distance(self, squared: Array) -> Array:
        mean = neighbours.mean_distance(squared)
        return jnp.log(jnp.minimum(mean / self._unit, _FARTHEST) + _NEAREST)


def weighted_sum(weights: Array, scales: dict[str, float], inputs: dict[str, Array]) -> Any:
    """Sums the `inputs` that `scales` names, each times its weight and its scale."""
    scaled = weights * jnp.array([*scales.values()])
    return sum(weight * inputs[name] for weight, name in zip(scaled, scales, strict=True))


def _remoteness(points: Array, alive: Array) -> Array:
    """Each point's distance from the population's centre, mapped to -1..1.

    It is -1 at the centre and 0 at the mean distance from it, and tends to 1 far away.
    """
    radius = jnp.linalg.norm(points - points.sum(0) / jnp.maximum(alive.sum(), 1), axis=1)
    total = radius + radius.mean(where=alive)
    return 2 * radius / jnp.where(total > 0, total, 1) - 1
