"""The model of `learned_breeding`, whose trained weights ship with nichekit.

Like `learned_crowding`, it learns a merit and a score. It also learns each survivor's chance to be
a parent, from its place and from a memory of how it and its forebears have bred. Untrained, the
model is DNS with parents drawn uniformly.
"""

from typing import Any

import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.learned.surroundings import (
    BEST_SCORE,
    MERIT_SCALES,
    SCORE_SCALES,
    Surroundings,
    weighted_sum,
)

# The inputs of each part, scaled so that an equal step on any weight matters about as much.
PARTS = {
    "merit": MERIT_SCALES,
    "score": SCORE_SCALES,
    "breeding": {"rank": 2.0, "room": 2.0, "edge": 3.0, "age": 1.5},
    "memory": {"tries": 2.0, "promise": 3.0, "gain": 2.0},
}
_FADING, _REWARD = 0.9, 0.3  # what a try leaves of `promise`, and what a surviving child adds


class Breeding(linen.Module):
    """Each part is a weighted sum of inputs. `breeding` and `memory` add up to the log-chances.

    Each weight has a base, and a slope on how many dimensions the population fills.
    """

    @linen.compact
    def __call__(
        self, fitness: Array, descriptors: Array, *, age: Array, ids: Array, parents: Array
    ) -> tuple[Array, Array]:
        around = Surroundings(fitness, descriptors)
        inputs = around.inputs | {"age": jnp.log1p(jnp.maximum(age, 0))}
        inputs |= self._remember(fitness > -jnp.inf, inputs["rank"], age, ids, parents[:, 0])

        def part(name: str) -> Any:
            scales = PARTS[name]
            base, slope = self.param(name, linen.initializers.zeros, (2, len(scales)))
            return weighted_sum(base + 2 * (around.depth - 0.25) * slope, scales, inputs)

        inputs |= around.dominance(inputs["rank"] + part("merit"))
        scores = (inputs["dns"] + part("score")).at[fitness.argmax()].set(BEST_SCORE)
        return scores, part("breeding") + part("memory")

    def _remember(
        self, alive: Array, rank: Array, age: Array, ids: Array, parent_ids: Array
    ) -> dict[str, Array]:
        """Brings each individual's memory up to date, and returns it as inputs.

        `tries` counts its children. `promise` is inherited, fades with each child, and rises when
        one survives. `gain` is how far above its parent it ranked at birth.
        """
        tries, promise, gain = (
            self.variable("individuals", name, jnp.zeros_like, rank)
            for name in ("tries", "promise", "gain")
        )
        parent, has_parent = _find(parent_ids, ids, alive)
        newborn = has_parent & (age == 0)

        def children(counted: Array) -> Array:
            return jnp.zeros_like(rank).at[parent].add(counted.astype(rank.dtype))

        born, survived = children(newborn), children(has_parent & (age == 1))
        tries.value += born
        promise.value = promise.value * _FADING**born + _REWARD * survived
        promise.value = jnp.where(newborn, promise.value[parent], promise.value)
        gain.value = jnp.where(newborn, rank - rank[parent], gain.value)
        return {
            "tries": jnp.log1p(tries.value),
            "promise": jnp.log1p(promise.value),
            "gain": jnp.tanh(5 * gain.value),
        }


def _find(wanted: Array, ids: Array, alive: Array) -> tuple[Array, Array]:
    """For each living individual, the slot that has its `wanted` id, and whether there is one."""
    known = jnp.where(alive, ids, jnp.iinfo(ids.dtype).max)
    order = jnp.argsort(known)
    slots = order[jnp.minimum(jnp.searchsorted(known[order], wanted), len(ids) - 1)]
    return slots, alive & (known[slots] == wanted) & (wanted >= 0)
