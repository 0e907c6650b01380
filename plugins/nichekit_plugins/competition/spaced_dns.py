"""Spaced DNS: a formula that was fitted to a trained `learned_crowding`.

It is DNS on *merit*, which is an individual's rank by fitness less a penalty for crowding. The
score also rewards distance from all neighbours, and lying at the population's edge. docs/learned.md
says how the formula was fitted.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, require
from nichekit.kit import Tree
from nichekit_plugins.competition.dns import dominated_novelty
from nichekit_plugins.geometry import distance_kinds, neighbours, rank_features
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance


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

    The score is log(S x novelty ** power x exp(edge E + rank R)), where S is the DNS score with
    merit in place of fitness. The fittest individual always survives. Of two with equal fitness or
    merit, the older counts as the better.

    Args:
        k: The number of neighbours of higher merit, as for `dns`.
        spacing: Merit is R, less `spacing` times a soft count of close neighbours. At 0, merit
            orders individuals as fitness does.
        nearest: That count, novelty and E are taken over this many neighbours, fitter or not.
        power: The exponent of novelty, which is the mean distance to those neighbours.
        edge: The weight of E, which is 0 amid those neighbours and 1 if they all lie in one
            direction.
        rank: The weight of R, which falls from 1 for the fittest to -1 for the least fit.
        distance: The kind of distance, as for `dns`. It must never be negative.
    """
    distance_kinds.check(distance)
    require.integer("k", k)
    require.integer("nearest", nearest)
    for name, value in (("spacing", spacing), ("power", power), ("edge", edge), ("rank", rank)):
        require.number(name, value, least=-math.inf)

    def compete(state: Tree, key: Array, fitness: Array, descriptors: Array) -> tuple[Array, Tree]:
        alive, ranks = fitness > -jnp.inf, rank_features.rank(fitness)
        near = neighbours.nearest_others(descriptors, alive, min(nearest, len(fitness)), distance)
        merit = jnp.where(alive, ranks - spacing * rank_features.crowding(near), -jnp.inf)
        dominated = dominated_novelty(
            jax.lax.stop_gradient(merit), descriptors, k, "older", distance
        )
        scores = _log(dominated) + power * _log(neighbours.mean_distance(near.squared))
        scores += edge * rank_features.edge(descriptors, near, distance) + rank * ranks
        scores = jnp.where(dominated < jnp.inf, scores, jnp.inf).at[fitness.argmax()].set(jnp.inf)
        return jnp.where(alive, scores, -jnp.inf), state

    return Competition(
        compete=compete, scale_free=distance_kinds.is_scale_free(distance), name="spaced_dns"
    )


def _log(distance: Array) -> Array:
    """A logarithm that is finite at 0, so that a clone ranks last but is not eliminated."""
    return jnp.log(jnp.maximum(distance, jnp.finfo(distance.dtype).tiny))
