"""Discount Model Search (Tjanaka et al., 2026): CMA-MAE with a network in place of thresholds.

A plain grid keeps the elites. An offspring's improvement is f - T, where T is a network's value at
its descriptor. The network then learns T + rate max(0, f - T) there, and the lowest threshold at
the centres of some empty cells.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit_plugins.competition import archives
from nichekit_plugins.competition.annealing import lowered
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape

_FIRST_POINTS = 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Discounts(archives.Archive):
    network: Any
    lowest: Array  # what the network's 0 and 1 stand for
    highest: Array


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
        rate: The share of an offspring's improvement that is added to its target.
        empty_points: How many empty cells pull the network down in each generation.
        fitness_range: The lowest threshold and the best fitness. By default the first is as for
            `annealed_grid`, and the second is the task's, or else the first batch's best.
        centroids: As for `map_elites`.
        samples: Likewise.
        shape: Likewise.
    """
    from nichekit_plugins.competition import discount_network as networks  # which loads Optax

    require.number("rate", rate, most=1)
    require.count("empty_points", empty_points, least=0)
    if fitness_range is not None:
        require.interval("fitness_range", fitness_range)
    layout = Layout(centroids, samples, shape, competes=True)

    def init(key: Array, context: Context) -> _Discounts:
        grid, task = layout.archive(key, context.population_size, context), context.task
        make, choose, train = jax.random.split(jax.random.fold_in(key, 1), 3)
        points, used = _empty_centres(
            choose, grid, jnp.zeros(len(grid.centroids), bool), _FIRST_POINTS
        )
        network = networks.start(make, context.descriptor_size)
        network = networks.trained(network, train, points, jnp.zeros(len(used)), used)
        usual = -task.fitness_offset, task.hints.get("fitness_range", (0, -math.inf))[1]
        lowest, highest = jnp.asarray(fitness_range or usual, float)
        return _Discounts(*archives.fields(grid, context), network, lowest, highest)

    def compete(
        state: _Discounts, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Discounts, dict[str, Array]]:
        cells, state = archives.cells_of(state, fitness, descriptors)
        alive, old, count = fitness > -jnp.inf, state.survivors, len(state.grid.centroids)
        if fitness_range is None:
            lowest = lowered(state.lowest, fitness, old)
            highest = jnp.where(state.highest > lowest, state.highest, fitness.max())
            state = replace(state, lowest=lowest, highest=highest)
        span = jnp.where(state.highest > state.lowest, state.highest - state.lowest, 1)
        points = _scaled(state.grid, descriptors[old:])
        discounts = networks.predict(state.network.layers, points)
        gains = (fitness[old:] - state.lowest) / span - discounts
        choose, train = jax.random.split(key)
        occupied = jnp.zeros(count, bool).at[cells].max(alive)
        centres, empty = _empty_centres(choose, state.grid, occupied, empty_points)
        targets = jnp.pad(discounts + rate * jnp.maximum(gains, 0), (0, len(empty)))
        rows = jnp.vstack([points, centres]), targets, jnp.concatenate([alive[old:], empty])
        state = replace(state, network=networks.trained(state.network, train, *rows))
        notes = {
            "improvement": jnp.pad(span * gains, (old, 0)),
            "accepted": jnp.pad(gains > 0, (old, 0)),
        }
        return grids.elite_scores(fitness, cells, count), state, notes

    return Competition(
        compete=compete,
        init=init,
        keep=archives.keep,
        centroids=lambda state: state.grid.centroids,
        scale_free=not layout.given,
        name="dms",
    )


def _scaled(grid: grids.Grid, descriptors: Array) -> Array:
    """From -1 to 1 within the bounds. One far outside would wreck the network, and is drawn in."""
    widths = jnp.where(grid.high > grid.low, grid.high - grid.low, 1)
    return jnp.clip(2 * (descriptors - grid.low) / widths - 1, -3, 3)


def _empty_centres(key: Array, grid: grids.Grid, occupied: Array, most: int) -> tuple[Array, Array]:
    """Some cells' centres, scaled, and which of them are empty: all, if there are enough."""
    draws = jnp.where(occupied, -1, jax.random.uniform(key, occupied.shape))
    best, cells = jax.lax.top_k(draws, min(most, len(occupied)))
    return _scaled(grid, jnp.asarray(grid.centroids)[cells]), best >= 0
