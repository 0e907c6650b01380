"""Where an individual stands: in the order of fitness, and among its neighbours."""

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import neighbours
from nichekit_plugins.geometry.tiles import Neighbours


def rank(fitness: Array) -> Array:
    """From 1 for the best towards -1 for the worst of the living. Of equals, the first leads."""
    places = jnp.arange(len(fitness), dtype=fitness.dtype)
    places = jnp.zeros_like(fitness).at[jnp.argsort(-fitness)].set(places)
    return 1 - 2 * places / jnp.maximum((fitness > -jnp.inf).sum(), 1)


def edge(points: Array, around: Neighbours) -> Array:
    """The distance to the neighbours' centre, as a share of the mean distance to them.

    It is 0 in their middle, and 1 if they all lie in one direction.
    """
    found = around.squared < jnp.inf
    offset = jnp.where(found[..., None], points[around.indices] - points[:, None], 0).sum(1)
    total = jnp.maximum(found.sum(1), 1) * neighbours.mean_distance(around.squared)
    return jnp.linalg.norm(offset, axis=1) / jnp.where(total > 0, total, 1)
