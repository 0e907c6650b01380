"""QD score and coverage on a fixed grid: of the living, as in the paper, or of the best ever."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Metric, Population, require
from nichekit.kit import Tree
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape


class _Best(NamedTuple):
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

    Coverage is the share of cells that are occupied. The QD score sums, over those cells, the
    best fitness plus the task's offset.

    Args:
        cells: How many there are.
        centroids: `"cvt"`, `"random"`, or `"regular"`, whose cells own their lower edges. Or
            your own [C, D], which need no bounds, and are never scaled.
        samples: The random points that a CVT is made from.
        scaled: Whether each axis counts by its share of the bounds, so that units do not matter.
        shape: The bins of a regular grid along each axis, such as `(3, 20)`, in place of `cells`.
    """
    require.count("cells", cells, least=1)
    layout = Layout(centroids, samples, shape, scaled)
    cells = layout.count(cells)

    def init(key: Array, context: Context) -> _Projection:
        grid = layout.grid(key, cells, context)
        return _Projection(grid, jnp.asarray(context.task.fitness_offset, float))

    def measure(state: _Projection, population: Population) -> dict[str, Array]:
        places = state.grid.cells(population.descriptors, population.alive)
        return _scores(grids.best_fitness(population.fitness, places, cells), state.offset)

    return Metric(measure=measure, init=init, name="projected")


def best_ever(
    cells: int = 1024, centroids: Centroids = "cvt", samples: int = 50_000, shape: Shape = None
) -> Metric:
    """`best_ever_qd_score` and `best_ever_coverage`, of all offspring, survivors or not.

    Its state is that archive: the `fitness`, `descriptors` and `genotypes` of each cell's best. The
    parameters are those of `projected`, and the same ones give the same grid.
    """
    lay = projected(cells, centroids, samples, shape=shape).init
    cells = Layout(centroids, samples, shape).count(cells)

    def init(key: Array, context: Context) -> _Best:
        assert context.population
        rows = context.population.descriptors, context.population.genotypes
        empty = jax.tree.map(lambda x: jnp.zeros((cells, *x.shape[1:]), x.dtype), rows)
        grid, offset = lay(key, context)
        return _Best(grid, offset, jnp.full(cells, -jnp.inf), *empty)

    def update(state: _Best, population: Population, offspring: Population) -> _Best:
        places = state.grid.cells(offspring.descriptors, offspring.alive)
        better = (
            grids.elite_scores(offspring.fitness, places, cells)
            > jnp.asarray(state.fitness)[places]
        )
        places, new = (
            jnp.where(better, places, cells),
            (offspring.fitness, offspring.descriptors, offspring.genotypes),
        )
        return _Best(
            *state[:2],
            *jax.tree.map(
                lambda x, y: jnp.asarray(x).at[places].set(y, mode="drop"), state[2:], new
            ),
        )

    def measure(state: _Best, population: Population) -> dict[str, Array]:
        return {f"best_ever_{name}": x for name, x in _scores(state.fitness, state.offset).items()}

    return Metric(measure=measure, init=init, update=update, name="best_ever")


def _scores(best: Array, offset: Array) -> dict[str, Array]:
    occupied = best > -jnp.inf
    return {
        "qd_score": jnp.where(occupied, best + offset, 0).sum(),
        # XLA multiplies by the reciprocal, which leaves 41 / 41 short of 1.
        "coverage": jnp.where(occupied.all(), 1, occupied.sum() / len(best)),
    }
