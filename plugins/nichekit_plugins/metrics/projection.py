"""QD score and coverage on a fixed grid.

`projected` measures the living, as the DNS paper does. `best_ever` measures the best offspring that
each cell has ever held.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Metric, Population, require
from nichekit.kit import Tree
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape


class _BestEver(NamedTuple):
    """Row i holds the best that cell i has ever seen."""

    grid: grids.Grid
    offset: Array
    fitness: Array  # -inf in a cell that has seen nobody
    descriptors: Array
    genotypes: Tree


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
        return _qd_score_and_coverage(
            grids.best_fitness(population.fitness, cell_indices, cells), state.offset
        )

    return Metric(measure=measure, init=init, name="projected")


def best_ever(
    cells: int = 1024, centroids: Centroids = "cvt", samples: int = 50_000, shape: Shape = None
) -> Metric:
    """`best_ever_qd_score` and `best_ever_coverage`, of all offspring, survivors or not.

    The metric's state is an archive, with the `fitness`, `descriptors` and `genotypes` of each
    cell's best offspring. The parameters are those of `projected`, and equal parameters give the
    same grid.
    """
    lay = projected(cells, centroids, samples, shape=shape).init  # gives the grid and the offset
    cells = Layout(centroids, samples, shape).count(cells)

    def init(key: Array, context: Context) -> _BestEver:
        assert context.population
        rows = context.population.descriptors, context.population.genotypes
        empty = jax.tree.map(lambda x: jnp.zeros((cells, *x.shape[1:]), x.dtype), rows)
        grid, offset = lay(key, context)
        return _BestEver(grid, offset, jnp.full(cells, -jnp.inf), *empty)

    def update(state: _BestEver, population: Population, offspring: Population) -> _BestEver:
        cell_indices = state.grid.cells(offspring.descriptors, offspring.alive)
        better = (
            grids.elite_scores(offspring.fitness, cell_indices, cells)
            > jnp.asarray(state.fitness)[cell_indices]
        )
        cell_indices = jnp.where(better, cell_indices, cells)  # a row out of range is dropped
        new = offspring.fitness, offspring.descriptors, offspring.genotypes
        archive = jax.tree.map(
            lambda x, y: jnp.asarray(x).at[cell_indices].set(y, mode="drop"), state[2:], new
        )
        return _BestEver(state.grid, state.offset, *archive)

    def measure(state: _BestEver, population: Population) -> dict[str, Array]:
        return {
            f"best_ever_{name}": x
            for name, x in _qd_score_and_coverage(state.fitness, state.offset).items()
        }

    return Metric(measure=measure, init=init, update=update, name="best_ever")


def _qd_score_and_coverage(best: Array, offset: Array) -> dict[str, Array]:
    occupied = best > -jnp.inf
    return {
        "qd_score": jnp.where(occupied, best + offset, 0).sum(),
        # XLA multiplies by the reciprocal, which leaves 41 / 41 short of 1.
        "coverage": jnp.where(occupied.all(), 1, occupied.sum() / len(best)),
    }
