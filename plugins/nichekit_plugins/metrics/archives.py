"""Archives, which keep the best offspring of a whole run, whether those survived or not.

`result.archive` reads them. `best_ever` also logs their QD score.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Metric, Population, kit
from nichekit.kit import Tree
from nichekit_plugins.geometry import grids, neighbours, scales
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape
from nichekit_plugins.metrics.projection import projected, qd_score_and_coverage

_FEWEST_ROWS = 1024
_DETAILS = ("extras", "ids", "born", "parents", "samples")


class _Archive(NamedTuple):
    """With a grid, row i holds the best that cell i has ever seen."""

    grid: grids.Grid | None
    offset: Array
    fitness: Array  # -inf in an empty row
    descriptors: Array
    genotypes: Tree
    added_details: dict[str, Tree]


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

    def measure(state: _Archive, population: Population) -> dict[str, Array]:
        scores = qd_score_and_coverage(state.fitness, state.offset)
        return {f"best_ever_{name}": x for name, x in scores.items()}

    return Metric(
        measure=measure,
        init=lambda key, context: _empty(lay(key, context).grid, cells, context),
        update=lambda state, population, offspring: _add(state, offspring),
        keeps_archive=True,
        name="best_ever",
    )


def archive() -> Metric:
    """Logs nothing, and keeps the best of all offspring for `result.archive`.

    It keeps the best of each cell of the first metric's grid. If that has none, it keeps the 1,024
    that DNS scores highest, or as many as the population has slots.
    """

    def init(key: Array, context: Context) -> _Archive:
        if grid := _grid_of_the_run(key, context):
            return _empty(grid, len(grid.centroids), context)
        return _empty(None, max(_FEWEST_ROWS, context.population_size), context)

    def update(state: _Archive, population: Population, offspring: Population) -> _Archive:
        def with_earlier_survivors() -> _Archive:
            return _add(state, kit.vacate(population, ~jnp.isin(population.ids, offspring.ids)))

        # It may have begun late, in a run that was stored without one.
        is_empty = (state.fitness == -jnp.inf).all()
        return _add(jax.lax.cond(is_empty, with_earlier_survivors, lambda: state), offspring)

    return Metric(
        measure=lambda state, population: {},
        init=init,
        update=update,
        keeps_archive=True,
        name="archive",
    )


def _grid_of_the_run(key: Array, context: Context) -> grids.Grid | None:
    first = next((metric for metric in context.metrics if not metric.keeps_archive), None)
    grid = getattr(first and first.init(context.metrics_key, context), "grid", None)
    return grid if isinstance(grid, grids.Grid) else None


def _rows(individuals: Population) -> tuple[Any, ...]:
    details = {name: getattr(individuals, name) for name in _DETAILS}
    return individuals.fitness, individuals.descriptors, individuals.genotypes, details


def _empty(grid: grids.Grid | None, size: int, context: Context) -> _Archive:
    assert context.population
    offset = jnp.asarray(context.task.fitness_offset, float)
    return _Archive(grid, offset, *_rows(kit.empty_like(context.population, size)))


def _add(state: _Archive, new: Population) -> _Archive:
    size = len(state.fitness)
    if state.grid:
        cells = state.grid.cells(new.descriptors, new.alive)
        better = grids.elite_scores(new.fitness, cells, size) > jnp.asarray(state.fitness)[cells]
        places = jnp.where(better, cells, size)
    else:
        places = _places_by_dns(state, new)
    rows = jax.tree.map(  # a place out of range is dropped
        lambda x, y: jnp.asarray(x).at[places].set(y, mode="drop"), state[2:], _rows(new)
    )
    return _Archive(state.grid, state.offset, *rows)


def _places_by_dns(state: _Archive, new: Population) -> Array:
    """The row that each newcomer takes, or the archive's size for one that it does not keep."""
    size, fitness = len(state.fitness), jnp.r_[state.fitness, new.fitness]
    points, alive = jnp.vstack([state.descriptors, new.descriptors]), fitness > -jnp.inf
    squared = neighbours.to_fitter(fitness, points / scales.ranges(points, alive), 3, "older")
    # One that has the very descriptor of a fitter one adds nothing.
    scores = jnp.where(alive & (squared[:, 0] > 0), neighbours.mean_distance(squared), -jnp.inf)
    indices, filled = kit.survivors(scores, size)
    kept = jnp.zeros_like(alive).at[indices].max(filled)
    free = jnp.nonzero(~kept[:size], size=len(new.alive), fill_value=size)[0]
    return jnp.where(kept[size:], free[jnp.cumsum(kept[size:]) - 1], size)
