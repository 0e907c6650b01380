"""The formula that sums up the shipped learned weights. docs/learned.md says how it was fitted."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, require
from nichekit.kit import Tree
from nichekit_plugins.competition.dns import dominated_novelty
from nichekit_plugins.geometry import measures, neighbours, standing
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance


def spaced_dns(
    k: int = 2,
    spacing: float = 0.4,
    nearest: int = 8,
    power: float = 0.5,
    edge: float = 0.5,
    rank: float = 0.1,
    distance: Distance = EUCLIDEAN,
) -> Competition:
    """DNS in which a crowded individual counts as less fit, and room and the edge are rewarded.

    The score is the logarithm of: DNS's score by merit x novelty ** power x exp(edge E + rank R).
    The fittest always stays. Of two with equal fitness or merit, the older leads.

    Args:
        k: As for DNS.
        spacing: Merit is R less this times a soft count of close neighbours. At 0 it is fitness.
        nearest: That count, novelty and E are over this many neighbours, fitter or not.
        power: The exponent of novelty, the mean distance to those neighbours.
        edge: The weight of E: 0 amid those neighbours, and 1 if they all lie in one direction.
        rank: The weight of R, which falls from 1 for the best to -1 for the worst.
        distance: As for DNS, but never negative.
    """
    measures.check(distance)
    require.integer("k", k)
    require.integer("nearest", nearest)
    for name, value in (("spacing", spacing), ("power", power), ("edge", edge), ("rank", rank)):
        require.number(name, value, least=-math.inf)

    def compete(own: Tree, key: Array, fitness: Array, descriptors: Array) -> tuple[Array, Tree]:
        alive, ranks = fitness > -jnp.inf, standing.rank(fitness)
        around = neighbours.nearest_others(descriptors, alive, min(nearest, len(fitness)), distance)
        merit = jnp.where(alive, ranks - spacing * standing.crowding(around), -jnp.inf)
        dominated = dominated_novelty(
            jax.lax.stop_gradient(merit), descriptors, k, "older", distance
        )
        scores = _log(dominated) + power * _log(neighbours.mean_distance(around.squared))
        scores += edge * standing.edge(descriptors, around, distance) + rank * ranks
        scores = jnp.where(dominated < jnp.inf, scores, jnp.inf).at[fitness.argmax()].set(jnp.inf)
        return jnp.where(alive, scores, -jnp.inf), own

    return Competition(
        compete=compete, scale_free=measures.is_scale_free(distance), name="spaced_dns"
    )


def _log(distance: Array) -> Array:
    """Finite for a clone, which is then the last to stay but is not eliminated."""
    return jnp.log(jnp.maximum(distance, jnp.finfo(distance.dtype).tiny))
