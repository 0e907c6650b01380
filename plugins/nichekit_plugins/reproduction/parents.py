"""Chooses parents from the population: uniformly, from above the median score, or by tournament."""

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population

RULES = ("uniform", "above_median", "tournament")


def choose(
    key: Array, population: Population, shape: tuple[int, ...], rule: str, tournament_size: int
) -> Array:
    """Draws the slots of living parents, with replacement, as an array of this `shape`.

    If the population has `chances`, those weight the draws.
    """
    eligible, scores = population.alive, population.scores
    if rule == "above_median":
        median = jnp.sort(jnp.where(eligible, scores, jnp.inf))[(eligible.sum() - 1) // 2]
        above = eligible & (scores > median)
        eligible = jnp.where(above.any(), above, eligible & (scores == median))
    shape = (*shape, tournament_size if rule == "tournament" else 1)
    if population.chances is None:
        pool = jnp.nonzero(eligible, size=len(eligible))[0]
        drawn = pool[jax.random.randint(key, shape, 0, eligible.sum())]
    else:
        weights = jnp.where(eligible, population.chances, 0)
        weights = jnp.where(weights.any(), weights, eligible)
        drawn = jax.random.choice(key, len(weights), shape, p=weights / weights.sum())
        drawn = jnp.where(weights[drawn] > 0, drawn, weights.argmax())  # the sums are rounded
    return jnp.take_along_axis(drawn, scores[drawn].argmax(-1, keepdims=True), axis=-1)[..., 0]
