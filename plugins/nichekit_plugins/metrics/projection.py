"""QD score and coverage of the living on a fixed grid, as the DNS paper measures them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, Metric, Population, require
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape


class _Projection(NamedTuple):
    grid: grids.Grid
    offset: Array


def projected(
    cells: int = 1024,
    centroids: Centroids = "cvt",
    samples: int = 50_000,
    scaled: bool = True,
    shape: Shape = None,
) -> Metric:
    """`qd_score` and `coverage`, on a grid that depends only on the task and the seed.

    Coverage is the share of cells that are occupied. The QD score sums, over those cells, the best
    fitness plus the task's offset.

    Args:
        cells: The number of cells.
        centroids: The kind of grid: `"cvt"`, `"random"` or `"regular"`. A regular grid's cells
            include their lower edges. You may instead give your own centroids [C, D], which need no
            bounds and are never scaled.
        samples: The number of random points that a CVT is made from.
        scaled: Whether each axis is divided by the width of its bounds, so that units do not
            matter.
        shape: The bins of a regular grid along each axis, such as `(3, 20)`, in place of `cells`.
    """
    require.count("cells", cells, least=1)
    layout = Layout(centroids, samples, shape, scaled)
    cells = layout.count(cells)

    def init(key: Array, context: Context) -> _Projection:
        grid = layout.grid(key, cells, context)
        return _Projection(grid, jnp.asarray(context.task.fitness_offset, float))

    def measure(state: _Projection, population: Population) -> dict[str, Array]:
        cell_indices = state.grid.cells(population.descriptors, population.alive)
        return qd_score_and_coverage(
            grids.best_fitness(population.fitness, cell_indices, cells), state.offset
        )

    return Metric(measure=measure, init=init, name="projected")


def qd_score_and_coverage(best: Array, offset: Array) -> dict[str, Array]:
    occupied = best > -jnp.inf
    return {
        "qd_score": jnp.where(occupied, best + offset, 0).sum(),
        # XLA multiplies by the reciprocal, which leaves 41 / 41 short of 1.
        "coverage": jnp.where(occupied.all(), 1, occupied.sum() / len(best)),
    }
