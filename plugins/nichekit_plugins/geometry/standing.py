"""Where an individual stands: in the order of fitness, and among its neighbours."""

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import measures, neighbours
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance
from nichekit_plugins.geometry.tiles import Neighbours


def rank(fitness: Array) -> Array:
    """From 1 for the best towards -1 for the worst of the living. Of equals, the first leads."""
    places = jnp.arange(len(fitness), dtype=fitness.dtype)
    places = jnp.zeros_like(fitness).at[jnp.argsort(-fitness)].set(places)
    return 1 - 2 * places / jnp.maximum((fitness > -jnp.inf).sum(), 1)


def edge(points: Array, around: Neighbours, distance: Distance = EUCLIDEAN) -> Array:
    """The distance to the neighbours' centre, as a share of the mean distance to them.

    It is 0 in their middle, and 1 if they all lie in one direction. Only a Euclidean space has
    directions, so under any other `distance` this is still Euclidean, or for cosine on the sphere.
    """
    found = around.squared < jnp.inf
    if distance != EUCLIDEAN:
        points = measures.on_sphere(points) if distance == "cosine" else points
        squared = ((points[around.indices] - points[:, None]) ** 2).sum(-1)
        around = around._replace(squared=jnp.where(found, squared, jnp.inf))
    offset = jnp.where(found[..., None], points[around.indices] - points[:, None], 0).sum(1)
    total = jnp.maximum(found.sum(1), 1) * neighbours.mean_distance(around.squared)
    return jnp.linalg.norm(offset, axis=1) / jnp.where(total > 0, total, 1)


def typical_distance(around: Neighbours) -> Array:
    """The population's mean distance to the 4 nearest, or 1 if that is no length."""
    means = neighbours.mean_distance(around.squared[:, :4])
    typical = means.mean(where=means < jnp.inf)
    return jnp.where(typical > 0, typical, 1)


def crowding(around: Neighbours) -> Array:
    """A soft count of the neighbours within the typical distance."""
    return jnp.exp(-around.squared / typical_distance(around) ** 2).sum(1)


def depth(around: Neighbours) -> Array:
    """About 1 - 2.2 / d for a population that fills d dimensions, and 0 for a plane or less.

    Twice as many neighbours lie a little over 2 ** (1 / d) times as far away.
    """
    near, far = around.squared[:, max(around.squared.shape[1] // 2 - 1, 0)], around.squared[:, -1]
    known = (near > 0) & (far < jnp.inf)
    doublings = jnp.where(known, jnp.log2(far) - jnp.log2(near), 0).sum()
    return jnp.where(known.any(), jnp.maximum(1 - doublings / jnp.maximum(known.sum(), 1), 0), 0)
