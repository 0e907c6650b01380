"""The model of `learned_crowding`.

It learns a *merit* that takes the place of fitness in deciding who dominates whom, and then how to
score the distances to those of higher merit. The score is a logarithm, so a weight on a distance is
its exponent. Untrained, the model is DNS.
"""

from typing import Any

import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.learned.surroundings import BEST_SCORE, Surroundings

# The inputs, scaled so that an equal step on any weight changes the survivors about as much.
MERIT = {"crowding": 0.5, "room": 1.0, "remoteness": 1.0, "newborn": 0.15}
SCORE = {
    "above 1": 0.5,
    "above 2": 2.0,
    "above 8": 2.0,
    "room": 2.0,
    "rank": 0.4,
    "edge": 1.5,
    "remoteness": 1.5,
    "newborn": 0.3,
}


class Crowding(linen.Module):
    """Merit and score are each a weighted sum of inputs.

    Each input has one weight for a population that lies in a plane, and another for one that fills
    many dimensions. `Surroundings.depth` blends the two.
    """

    @linen.compact
    def __call__(self, fitness: Array, descriptors: Array, *, age: Array) -> Array:
        around = Surroundings(fitness, descriptors)
        inputs = around.inputs | {"newborn": age == 0}

        def weighted_sum(name: str, scales: dict[str, float]) -> Any:
            flat, deep = self.param(name, linen.initializers.zeros, (2, len(scales)))
            weights = (flat + around.depth * (deep - flat)) * jnp.array([*scales.values()])
            return sum(weight * inputs[key] for weight, key in zip(weights, scales, strict=True))

        inputs |= around.dominance(inputs["rank"] + weighted_sum("merit", MERIT))
        return (inputs["dns"] + weighted_sum("score", SCORE)).at[fitness.argmax()].set(BEST_SCORE)
