"""Draws all of a batch's random numbers at once, since each draw takes long to compile."""

import jax
import jax.numpy as jnp
from jax import Array

from nichekit_plugins.reproduction import noise


class Dice:
    """Hands out the columns of one array of normal numbers [rows, width], each only once."""

    def __init__(self, key: Array, rows: int, width: int) -> None:
        self._numbers = jax.lax.optimization_barrier(noise.normal(key, (rows, width)))
        self._used = 0

    def normal(self, columns: int = 1) -> Array:
        start, self._used = self._used, self._used + columns
        assert self._used <= self._numbers.shape[1]
        return self._numbers[:, start : self._used]

    def uniform(self, columns: int = 1) -> Array:
        """Numbers from 0 to just below 1."""
        return jnp.minimum(0.5 + 0.5 * jax.lax.erf(self.normal(columns) / 2**0.5), 1 - 2**-24)

    def weighted(self, weights: Array, columns: int = 1) -> Array:
        """Indices of `weights`, drawn in proportion to those. One of 0 is never drawn."""
        totals = jnp.cumsum(weights)
        method = "compare_all" if len(weights) <= 256 else "scan"
        drawn = jnp.searchsorted(totals, self.uniform(columns) * totals[-1], "right", method=method)
        drawn = jnp.minimum(drawn, len(weights) - 1)
        return jnp.where(weights[drawn] > 0, drawn, weights.argmax())  # the sums are rounded
