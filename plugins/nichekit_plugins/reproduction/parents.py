"""Who gets to reproduce."""

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population

RULES = ("uniform", "above_median", "tournament")


def choose(
    key: Array, population: Population, shape: tuple[int, ...], rule: str, tournament_size: int
) -> Array:
    """Indices of living individuals, drawn with replacement."""
    eligible, scores = population.alive, population.scores
    if rule == "above_median":
        median = jnp.sort(jnp.where(eligible, scores, jnp.inf))[(eligible.sum() - 1) // 2]
        above = eligible & (scores > median)
        eligible = jnp.where(above.any(), above, eligible & (scores == median))
    pool = jnp.nonzero(eligible, size=len(eligible))[0]
    entrants = tournament_size if rule == "tournament" else 1
    drawn = pool[jax.random.randint(key, (*shape, entrants), 0, eligible.sum())]
    return jnp.take_along_axis(drawn, scores[drawn].argmax(-1, keepdims=True), axis=-1)[..., 0]
