"""The paper's projected metrics: the living are laid on a fixed grid, afresh at every log."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, Metric, Population, UserError, require
from nichekit_plugins.geometry import grids


class _Projection(NamedTuple):
    grid: grids.Grid
    offset: Array


def projected(
    cells: int = 1024, centroids: str = "cvt", samples: int = 50_000, scaled: bool = True
) -> Metric:
    """`qd_score` and `coverage`, on a grid that depends only on the task and the seed.

    Coverage is the share of cells that are occupied. The QD score sums, over those cells, the
    best fitness plus the task's offset.

    Args:
        cells: How many there are.
        centroids: `"cvt"`, `"random"`, or `"regular"`, whose cells own their lower edges.
        samples: The random points that a CVT is made from.
        scaled: Whether each axis counts by its share of the bounds, so that units do not matter.
    """
    require.flag("scaled", scaled)
    require.count("cells", cells, least=1)
    require.choice("centroids", centroids, grids.KINDS)
    require.integer("samples", samples)

    def init(key: Array, context: Context) -> _Projection:
        if context.bounds is None:
            raise UserError("A grid needs the descriptors' bounds, and this task gives none.")
        grid = grids.make_grid(key, centroids, cells, context.bounds, samples, scaled)
        return _Projection(grid, jnp.asarray(context.task.fitness_offset, float))

    def measure(state: _Projection, population: Population) -> dict[str, Array]:
        places = state.grid.cells(population.descriptors, population.alive)
        best = grids.best_fitness(population.fitness, places, cells)
        occupied = best > -jnp.inf
        return {
            "qd_score": jnp.where(occupied, best + state.offset, 0).sum(),
            "coverage": occupied.sum() / cells,
        }

    return Metric(measure=measure, init=init, name="projected")
