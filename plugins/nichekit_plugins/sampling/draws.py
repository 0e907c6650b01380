"""Draws individuals to evaluate again, and merges their new samples into their means."""

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population, kit


def draw_slots(key: Array, everyone: Population, log_weights: Array, count: int) -> Array:
    """Draws `count` slots of the living, without replacement. Empty slots make up any shortfall."""
    priority = log_weights + jax.random.gumbel(key, log_weights.shape)
    return jax.lax.top_k(jnp.where(everyone.alive, priority, -jnp.inf), count)[1]


def add_samples(everyone: Population, slots: Array, fresh: Population) -> Population:
    """Averages the `fresh` samples into those `slots`. An invalid sample empties its slot."""
    updated = kit.vacate(kit.pooled(kit.rows(everyone, slots), fresh), fresh.alive)
    return jax.tree.map(lambda x, values: x.at[slots].set(values), everyone, updated)
