"""Features of each individual's rank by fitness and of its position among its neighbours.

`spaced_dns` and the learned competitions score with them. Throughout, `near` holds each
individual's nearest neighbours.
"""

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import distance_kinds, neighbours
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance
from nichekit_plugins.geometry.tiles import Neighbours


def rank(fitness: Array) -> Array:
    """Each individual's rank by fitness, from 1 for the best towards -1 for the worst alive.

    Of equally fit individuals, the first ranks higher.
    """
    positions = jnp.arange(len(fitness), dtype=fitness.dtype)
    positions = jnp.zeros_like(fitness).at[jnp.argsort(-fitness)].set(positions)
    return 1 - 2 * positions / jnp.maximum((fitness > -jnp.inf).sum(), 1)


def edge(points: Array, near: Neighbours, distance: Distance = EUCLIDEAN) -> Array:
    """How far each individual lies to one side of its neighbours, from 0 to 1.

    This is the distance to the neighbours' centre, as a share of the mean distance to them. It is 0
    in their middle, and 1 if they all lie in one direction. Only a Euclidean space has directions,
    so under any other `distance` this is still Euclidean, or for cosine is measured on the sphere.
    """
    exists = near.squared < jnp.inf
    if distance != EUCLIDEAN:
        points = distance_kinds.on_sphere(points) if distance == "cosine" else points
        squared = ((points[near.indices] - points[:, None]) ** 2).sum(-1)
        near = near._replace(squared=jnp.where(exists, squared, jnp.inf))
    offset = jnp.where(exists[..., None], points[near.indices] - points[:, None], 0).sum(1)
    total = jnp.maximum(exists.sum(1), 1) * neighbours.mean_distance(near.squared)
    return jnp.linalg.norm(offset, axis=1) / jnp.where(total > 0, total, 1)


def typical_distance(near: Neighbours) -> Array:
    """The population's mean distance to the 4 nearest neighbours, or 1 if that is 0 or unknown."""
    means = neighbours.mean_distance(near.squared[:, :4])
    typical = means.mean(where=means < jnp.inf)
    return jnp.where(typical > 0, typical, 1)


def crowding(near: Neighbours) -> Array:
    """A soft count of the neighbours within the typical distance."""
    return jnp.exp(-near.squared / typical_distance(near) ** 2).sum(1)


def dimension_score(near: Neighbours) -> Array:
    """Estimates how many dimensions the population fills, on a scale from 0 towards 1.

    It is about 1 - 2.2 / d for d dimensions, and 0 for a plane or less. The estimate rests on twice
    as many neighbours lying a little over 2 ** (1 / d) times as far away.
    """
    middle, far = near.squared[:, max(near.squared.shape[1] // 2 - 1, 0)], near.squared[:, -1]
    known = (middle > 0) & (far < jnp.inf)
    doublings = jnp.where(known, jnp.log2(far) - jnp.log2(middle), 0).sum()
    return jnp.where(known.any(), jnp.maximum(1 - doublings / jnp.maximum(known.sum(), 1), 0), 0)
