"""The hypervolume metric, for tasks with several objectives. It is taken by cell and overall."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Context, Metric, Population, UserError, require
from nichekit_plugins.geometry import fronts, grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape


class _HypervolumeState(NamedTuple):
    grid: grids.Grid
    reference: Array  # [M]


def hypervolume(
    reference: Sequence[float] | None = None,
    cells: int = 64,
    centroids: Centroids = "cvt",
    samples: int = 50_000,
    shape: Shape = None,
) -> Metric:
    """`moqd_score`, the sum of each cell's hypervolume, and `hypervolume`, that of all the living.

    They measure `extras["objectives"]` above the `reference` point, which is by default the task's.
    Both are exact. Each objective past the second multiplies their cost by the population's size.
    """
    require.count("cells", cells, least=1)
    layout = Layout(centroids, samples, shape)
    if reference is not None:
        for number in np.ravel(reference).tolist():
            require.number("reference", number, least=-np.inf)

    def init(key: Array, context: Context) -> _HypervolumeState:
        assert context.population
        size = fronts.objectives_in(context.population.extras, context.batch_size).shape[1]
        point = context.task.hints.get("reference_point") if reference is None else reference
        if point is None:
            raise UserError(
                "This task does not know its worst objectives. Give them in a binding, such as "
                f"'hypervolume.reference={[0] * size}'."
            )
        require.shape("reference", np.array(point), (size,))
        grid = layout.grid(key, min(cells, context.population_size), context)
        return _HypervolumeState(grid, jnp.asarray(point, float))

    def measure(state: _HypervolumeState, population: Population) -> dict[str, Array]:
        heights = population.extras["objectives"] - state.reference
        counted = population.alive & jnp.isfinite(heights).all(1)
        heights = jnp.where(counted[:, None], jnp.maximum(heights, 0), 0)
        cell_indices = state.grid.cells(population.descriptors, population.alive)
        return {
            "moqd_score": fronts.hypervolume(heights, cell_indices),
            "hypervolume": fronts.hypervolume(heights, 0 * cell_indices),
        }

    return Metric(measure=measure, init=init, name="hypervolume")
