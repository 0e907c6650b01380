"""The ranges of descriptors, by which each is divided so that its unit does not matter."""

import jax.numpy as jnp
from jax import Array


def ranges(points: Array, alive: Array) -> Array:
    """How far the living `points` [n, D] extend along each axis. Where they do not, it is 1."""
    living = alive[:, None]
    low = points.min(0, where=living, initial=jnp.inf)
    widths = points.max(0, where=living, initial=-jnp.inf) - low
    return jnp.where(widths > 0, jnp.minimum(widths, jnp.finfo(points.dtype).max / 4), 1.0)
