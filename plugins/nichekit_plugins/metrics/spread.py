"""Metrics of how spread out the population is. They need neither a grid nor bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population, require
from nichekit_plugins.geometry import distance_kinds, distances, neighbours
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance

Measure = Callable[[Population], dict[str, Array]]


def nearest_neighbour(distance: Distance = EUCLIDEAN) -> Measure:
    """`neighbour_distance`: the mean distance from each individual to its nearest neighbour.

    `distance` is as for `dns`.
    """
    distance_kinds.check(distance)

    def measure(population: Population) -> dict[str, Array]:
        near = neighbours.nearest_others(population.descriptors, population.alive, 1, distance)
        gaps = distance_kinds.signed_root(near.squared[:, 0])
        exists = gaps != jnp.inf
        return {
            "neighbour_distance": jnp.where(exists, gaps, 0).sum() / jnp.maximum(exists.sum(), 1)
        }

    return measure


def vendi(width: float | None = None) -> Measure:
    """`vendi_score`: the effective number of distinct individuals, from 1 to all of them.

    Take the matrix of the individuals' similarities, divided by their number. The score is the
    exponential of the entropy of its eigenvalues (Friedman and Dieng, 2023).

    Args:
        width: Without a width, the similarity of two descriptors is their cosine, which suits an
            embedding, and the score is at most D. With one, it is exp(-distance^2 / 2 width^2).
    """
    if width is not None:
        require.positive("width", width)

    def measure(population: Population) -> dict[str, Array]:
        points, alive = population.descriptors, population.alive
        if width is None:
            rows = jnp.where(alive[:, None], distance_kinds.on_sphere(points), 0)
            rows = rows.T if rows.shape[1] < len(rows) else rows  # the smaller product will do
            similarities = distances.product(rows, rows)
        else:
            squared = distance_kinds.map_blocks(lambda block: block, EUCLIDEAN, points, points)
            similarities = jnp.where(alive & alive[:, None], jnp.exp(-squared / (2 * width**2)), 0)
        shares = jnp.linalg.eigvalsh(similarities / jnp.maximum(alive.sum(), 1))
        # Rounding leaves many tiny eigenvalues in place of zeros, whose entropy would add up.
        shares = jnp.where(shares > jnp.finfo(shares.dtype).eps * shares.max(), shares, 0)
        return {
            "vendi_score": jnp.where(alive.any(), jnp.exp(jax.scipy.special.entr(shares).sum()), 0)
        }

    return measure
