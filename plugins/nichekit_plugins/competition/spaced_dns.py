"""The formula that sums up the shipped learned weights. docs/learned.md says how it was fitted."""

import math

import jax.numpy as jnp
from jax import Array

from nichekit import Competition, require
from nichekit.kit import Tree
from nichekit_plugins.competition.dns import dominated_novelty
from nichekit_plugins.geometry import neighbours, standing


def spaced_dns(
    k: int = 2, nearest: int = 15, power: float = 1.0, edge: float = 0.5, rank: float = 0.1
) -> Competition:
    """DNS that also rewards room: DNS's score x novelty ** power x exp(edge E + rank R).

    Its scores are the logarithms of that. Of two equally fit individuals, the older is the fitter.

    Args:
        k: As for DNS.
        nearest: Novelty is the mean distance to this many neighbours, fitter or not.
        power: Novelty's exponent.
        edge: The weight of E: 0 amid those neighbours, and 1 if they all lie in one direction.
        rank: The weight of R, which falls from 1 for the best to -1 for the worst.
    """
    require.integer("k", k)
    require.integer("nearest", nearest)
    for name, value in (("power", power), ("edge", edge), ("rank", rank)):
        require.number(name, value, least=-math.inf)

    def compete(own: Tree, key: Array, fitness: Array, descriptors: Array) -> tuple[Array, Tree]:
        alive = fitness > -jnp.inf
        around = neighbours.nearest_others(descriptors, alive, min(nearest, len(fitness)))
        dominated = dominated_novelty(fitness, descriptors, k, "older")
        scores = _log(dominated) + power * _log(neighbours.mean_distance(around.squared))
        scores += edge * standing.edge(descriptors, around) + rank * standing.rank(fitness)
        return jnp.where(alive, jnp.where(dominated < jnp.inf, scores, jnp.inf), -jnp.inf), own

    return Competition(compete=compete, name="spaced_dns")


def _log(distance: Array) -> Array:
    """Finite for a clone, which is then the last to stay but is not eliminated."""
    return jnp.log(jnp.maximum(distance, jnp.finfo(distance.dtype).tiny))
