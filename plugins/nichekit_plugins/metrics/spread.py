"""How spread out the living are, which needs neither a grid nor bounds."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from nichekit import Population
from nichekit_plugins.geometry import neighbours


def nearest_neighbour() -> Callable[[Population], dict[str, Array]]:
    """`neighbour_distance`: the mean distance from each individual to its nearest neighbour."""

    def measure(population: Population) -> dict[str, Array]:
        points, alive = population.descriptors, population.alive
        # The nearest of all is the individual itself.
        gaps = jnp.sqrt(neighbours.nearest_of(points, points, 2, alive, alive).squared[:, 1])
        found = gaps < jnp.inf
        return {"neighbour_distance": jnp.where(found, gaps, 0).sum() / jnp.maximum(found.sum(), 1)}

    return measure
