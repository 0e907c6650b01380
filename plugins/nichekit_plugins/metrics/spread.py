"""How spread out the living are, which needs neither a grid nor bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population, require
from nichekit_plugins.geometry import distances, measures, neighbours
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance

Measure = Callable[[Population], dict[str, Array]]


def nearest_neighbour(distance: Distance = EUCLIDEAN) -> Measure:
    """`neighbour_distance`: the mean distance from each individual to its nearest neighbour.

    `distance` is as for `dns`.
    """
    measures.check(distance)

    def measure(population: Population) -> dict[str, Array]:
        near = neighbours.nearest_others(population.descriptors, population.alive, 1, distance)
        gaps = measures.root(near.squared[:, 0])
        found = gaps != jnp.inf
        return {"neighbour_distance": jnp.where(found, gaps, 0).sum() / jnp.maximum(found.sum(), 1)}

    return measure


def vendi(width: float | None = None) -> Measure:
    """`vendi_score`: how many unlike individuals there are in effect, from 1 to all of them.

    It is the exponential of the entropy of the eigenvalues of their similarities over their number
    (Friedman and Dieng, 2023).

    Args:
        width: Without one, the similarity of two descriptors is their cosine, which suits an
            embedding, and the score is at most D. With one it is exp(-distance^2 / 2 width^2).
    """
    if width is not None:
        require.positive("width", width)

    def measure(population: Population) -> dict[str, Array]:
        points, alive = population.descriptors, population.alive
        if width is None:
            rows = jnp.where(alive[:, None], measures.on_sphere(points), 0)
            rows = rows.T if rows.shape[1] < len(rows) else rows  # either has the eigenvalues
            similar = distances.product(rows, rows)
        else:
            squared = measures.by_blocks(lambda block: block, EUCLIDEAN, points, points)
            similar = jnp.where(alive & alive[:, None], jnp.exp(-squared / (2 * width**2)), 0)
        shares = jnp.linalg.eigvalsh(similar / jnp.maximum(alive.sum(), 1))
        # Rounding leaves many tiny ones in place of zeros, and their entropy would add up.
        shares = jnp.where(shares > jnp.finfo(shares.dtype).eps * shares.max(), shares, 0)
        return {
            "vendi_score": jnp.where(alive.any(), jnp.exp(jax.scipy.special.entr(shares).sum()), 0)
        }

    return measure
