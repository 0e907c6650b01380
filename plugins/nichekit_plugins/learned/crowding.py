"""The model of `learned_crowding`.

It learns a *merit* that takes the place of fitness in deciding who dominates whom, and then how to
score the distances to those of higher merit. The score is a logarithm, so a weight on a distance is
its exponent. Untrained, the model is DNS.
"""

from typing import Any

from flax import linen
from jax import Array

from nichekit_plugins.learned.surroundings import (
    BEST_SCORE,
    MERIT_SCALES,
    SCORE_SCALES,
    Surroundings,
    weighted_sum,
)

MERIT = MERIT_SCALES | {"newborn": 0.15}
SCORE = SCORE_SCALES | {"newborn": 0.3}


class Crowding(linen.Module):
    """Merit and score are each a weighted sum of inputs.

    Each input has one weight for a population that lies in a plane, and another for one that fills
    many dimensions. `Surroundings.depth` blends the two.
    """

    @linen.compact
    def __call__(self, fitness: Array, descriptors: Array, *, age: Array) -> Array:
        around = Surroundings(fitness, descriptors)
        inputs = around.inputs | {"newborn": age == 0}

        def part(name: str, scales: dict[str, float]) -> Any:
            flat, deep = self.param(name, linen.initializers.zeros, (2, len(scales)))
            return weighted_sum(flat + around.depth * (deep - flat), scales, inputs)

        inputs |= around.dominance(inputs["rank"] + part("merit", MERIT))
        return (inputs["dns"] + part("score", SCORE)).at[fitness.argmax()].set(BEST_SCORE)
