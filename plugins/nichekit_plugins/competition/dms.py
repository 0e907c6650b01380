"""Discount Model Search (Tjanaka et al., 2026): CMA-MAE with a network in place of thresholds.

A plain grid keeps the elites. An offspring's improvement is f - T, where f is its fitness and T is
a network's value at its descriptor. The network then learns T + rate max(0, f - T) there, and
learns the lowest threshold at the centres of some empty cells.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit_plugins.competition import archives
from nichekit_plugins.competition.annealed_grid import lower_for_first_batch
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape

_FIRST_POINTS = 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _DiscountArchive(archives.Archive):
    network: Any
    lowest: Array  # the fitness that an output of 0 stands for
    highest: Array  # the fitness that an output of 1 stands for


def dms(
    rate: float = 0.1,
    empty_points: int = 100,
    fitness_range: tuple[float, float] | None = None,
    centroids: Centroids = "cvt",
    samples: int = 50_000,
    shape: Shape = None,
) -> Competition:
    """MAP-Elites that notes each offspring's improvement on a learned threshold.

    Args:
        rate: The share of an offspring's improvement that is added to the network's target there.
        empty_points: How many empty cells pull the network down in each generation.
        fitness_range: The lowest threshold and the best fitness. By default the lowest threshold is
            as for `annealed_grid`, and the best fitness is the task's, or else the first batch's.
        centroids: The kind of grid, or its centroids, as for `map_elites`.
        samples: The number of random points that a CVT is made from.
        shape: The bins of a regular grid along each axis.
    """
    from nichekit_plugins.competition import discount_network as networks  # which loads Optax

    require.number("rate", rate, most=1)
    require.count("empty_points", empty_points, least=0)
    if fitness_range is not None:
        require.interval("fitness_range", fitness_range)
    layout = Layout(centroids, samples, shape, competes=True)

    def init(key: Array, context: Context) -> _DiscountArchive:
        grid, task = layout.competition_grid(key, context.population_size, context), context.task
        network_key, cells_key, train_key = jax.random.split(jax.random.fold_in(key, 1), 3)
        points, used = _empty_centres(
            cells_key, grid, jnp.zeros(len(grid.centroids), bool), _FIRST_POINTS
        )
        network = networks.init(network_key, context.descriptor_size)
        network = networks.train(network, train_key, points, jnp.zeros(len(used)), used)
        default_range = -task.fitness_offset, task.hints.get("fitness_range", (0, -math.inf))[1]
        lowest, highest = jnp.asarray(fitness_range or default_range, float)
        return _DiscountArchive(*archives.initial_fields(grid, context), network, lowest, highest)

    def compete(
        state: _DiscountArchive, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _DiscountArchive, dict[str, Array]]:
        cells, state = archives.cells_of(state, fitness, descriptors)
        alive, survivors, count = fitness > -jnp.inf, state.survivors, len(state.grid.centroids)
        if fitness_range is None:
            lowest = lower_for_first_batch(state.lowest, fitness, survivors)
            highest = jnp.where(state.highest > lowest, state.highest, fitness.max())
            state = replace(state, lowest=lowest, highest=highest)
        span = jnp.where(state.highest > state.lowest, state.highest - state.lowest, 1)
        points = _network_inputs(state.grid, descriptors[survivors:])
        discounts = networks.predict(state.network.layers, points)
        gains = (fitness[survivors:] - state.lowest) / span - discounts
        cells_key, train_key = jax.random.split(key)
        occupied = jnp.zeros(count, bool).at[cells].max(alive)
        centres, empty = _empty_centres(cells_key, state.grid, occupied, empty_points)
        targets = jnp.pad(discounts + rate * jnp.maximum(gains, 0), (0, len(empty)))
        training_set = (
            jnp.vstack([points, centres]),
            targets,
            jnp.concatenate([alive[survivors:], empty]),
        )
        state = replace(state, network=networks.train(state.network, train_key, *training_set))
        notes = {
            "improvement": jnp.pad(span * gains, (survivors, 0)),
            "accepted": jnp.pad(gains > 0, (survivors, 0)),
        }
        return grids.elite_scores(fitness, cells, count), state, notes

    return Competition(
        keeps_best=False,
        compete=compete,
        init=init,
        keep=archives.keep,
        centroids=lambda state: state.grid.centroids,
        scale_free=not layout.has_custom_centroids,
        name="dms",
    )


def _network_inputs(grid: grids.Grid, descriptors: Array) -> Array:
    """Scales descriptors so that their bounds become -1 and 1.

    A descriptor far outside the bounds would wreck the network, so the result is clipped.
    """
    widths = jnp.where(grid.high > grid.low, grid.high - grid.low, 1)
    return jnp.clip(2 * (descriptors - grid.low) / widths - 1, -3, 3)


def _empty_centres(key: Array, grid: grids.Grid, occupied: Array, most: int) -> tuple[Array, Array]:
    """Draws up to `most` cells, the empty ones first.

    Returns their centres as inputs for the network, and which of those cells are empty.
    """
    draws = jnp.where(occupied, -1, jax.random.uniform(key, occupied.shape))
    best, cells = jax.lax.top_k(draws, min(most, len(occupied)))
    return _network_inputs(grid, jnp.asarray(grid.centroids)[cells]), best >= 0
