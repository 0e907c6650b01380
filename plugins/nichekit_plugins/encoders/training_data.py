"""Decides in which generations an encoder trains, and reshapes and scales its observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, require


def growing_intervals(interval: int) -> Callable[[Array], Array]:
    """A function that is true in the generations `interval` times 0, 1, 3, 6, 10 and so on."""
    require.count("interval", interval, least=1)

    def due(generation: Array) -> Array:
        n = jnp.floor(jnp.sqrt(2.0 * (generation // interval))).astype(jnp.int32)
        return generation == interval * (n * (n + 1) // 2)

    return due


def as_sequences(observations: Array) -> Array:
    """Observations of any shape as float sequences [n, T, F]. A vector is a sequence of one."""
    steps = observations.shape[1] if observations.ndim > 2 else 1
    return jnp.asarray(observations, float).reshape(len(observations), steps, -1)


def example(context: Context) -> Array:
    """One sequence [1, T, F] with the shape of the task's observations."""
    assert context.population
    return as_sequences(context.population.extras["observations"][:1])


class Scaling(NamedTuple):
    """Each feature's mean and spread [F], over the living and over time."""

    mean: Array
    spread: Array

    @classmethod
    def identity(cls, data: Array) -> "Scaling":
        return cls(jnp.zeros(data.shape[-1]), jnp.ones(data.shape[-1]))

    @classmethod
    def fit(cls, data: Array, alive: Array) -> "Scaling":
        living = alive[:, None, None]
        mean, spread = data.mean((0, 1), where=living), data.std((0, 1), where=living)
        # What is left of a constant feature is rounding error, which must not be magnified.
        return cls(mean, jnp.where(spread > 1e-5 * jnp.abs(mean), spread, 1.0))

    def apply(self, observations: Array) -> Array:
        return (as_sequences(observations) - self.mean) / self.spread
