"""Draws individuals for another sample, and takes that sample in."""

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population, kit


def drawn(key: Array, everyone: Population, log_weights: Array, count: int) -> Array:
    """The slots [count] of the living, without replacement. Empty ones make up any shortfall."""
    priority = log_weights + jax.random.gumbel(key, log_weights.shape)
    return jax.lax.top_k(jnp.where(everyone.alive, priority, -jnp.inf), count)[1]


def resampled(everyone: Population, slots: Array, fresh: Population) -> Population:
    """With the `fresh` samples of those slots in their means. An invalid sample eliminates."""
    new = kit.vacate(kit.pooled(kit.rows(everyone, slots), fresh), fresh.alive)
    return jax.tree.map(lambda x, own: x.at[slots].set(own), everyone, new)
