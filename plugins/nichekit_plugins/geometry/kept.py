"""Lower bounds on squared distances, and neighbours, that are kept from one generation to the next.

Only the offspring bring new distances. A matrix [n, n] has the N survivors first along both axes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context
from nichekit_plugins.geometry import distances, neighbours
from nichekit_plugins.geometry.neighbours import Neighbours


def start(context: Context) -> Array | None:
    """An empty matrix, or None where computing the bounds again is quicker or is needed."""
    count = context.population_size + context.batch_size
    worth = count <= neighbours.TILE and context.descriptor_size >= distances.MANY_DIMENSIONS
    if worth and context.fixed_descriptors and not context.mesh:
        return jnp.zeros((count, count), jnp.float32)
    return None


def of_offspring(points: Array, alive: Array, survivors: int) -> Array:
    """The bounds [n, B] between all of `points` and those after the survivors."""
    return distances.lower_bounds(points[survivors:], points, alive)


def extend(bounds: Array, rows: Array, columns: Array) -> Array:
    """The matrix with the offspring's rows and columns, each given as [n, B], filled in."""
    survivors = len(bounds) - rows.shape[1]
    bounds = jax.lax.dynamic_update_slice(bounds, rows.T, (survivors, 0))
    return jax.lax.dynamic_update_slice(bounds, columns, (0, survivors))


def reorder(bounds: Array, rows: Array, columns: Array) -> Array:
    """The matrix with the given rows [N] and columns [N] first."""
    rows, columns = (jnp.pad(kept, (0, len(bounds) - len(kept))) for kept in (rows, columns))
    cells = bounds.at[rows[:, None], columns]
    return cells.get(mode="promise_in_bounds", wrap_negative_indices=False)


def nearest_again(
    last: Neighbours, points: Array, ranks: Array, limits: Array, bounds: Array, survivors: int
) -> Neighbours:
    """`neighbours.nearest`, searching only where the `last` generation's answer may not hold."""
    still_there = (last.indices < survivors) & (ranks[last.indices] < limits[:, None])
    reached = (ranks[survivors:, None] < limits) & (bounds[survivors:] <= last.squared[:, -1])
    stale = reached.any(0) | (~still_there & (last.squared < jnp.inf)).any(1)
    stale = stale.at[survivors:].set(True)
    asking = jnp.where(stale, limits, ranks.min())
    new = neighbours.nearest(points, points, last.squared.shape[1], ranks, asking, bounds)
    return jax.tree.map(lambda a, b: jnp.where(stale[:, None], a, b), new, last)


def reorder_neighbours(found: Neighbours, indices: Array) -> Neighbours:
    """The survivors' rows first, with new indices. A neighbour that died gets one past them."""
    slots = jnp.arange(len(indices), dtype=jnp.int32)
    places = jnp.full(len(found.indices), len(indices), jnp.int32).at[indices].min(slots)
    rows = jnp.pad(indices, (0, len(places) - len(indices)))
    return Neighbours(found.squared[rows], places[found.indices[rows]])
