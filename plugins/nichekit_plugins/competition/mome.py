"""Multi-objective MAP-Elites (Pierrot et al., 2022).

Each cell keeps its Pareto front over `extras["objectives"]`. A front that outgrows its share of the
slots loses its most crowded members. The score is the crowding distance. A parent is drawn by
cell and then by member, so that a new cell breeds as often as a full one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit_plugins.geometry import fronts, grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Fronts:
    grid: grids.Grid
    longest: int = field(metadata={"static": True})  # the most members that a cell may keep


def mome(
    cells: int = 64, centroids: Centroids = "cvt", samples: int = 50_000, shape: Shape = None
) -> Competition:
    """MOME: each cell keeps its Pareto front over `extras["objectives"]`, which are maximised.

    The grid's parameters are those of the metric `projected`. A `hypervolume` metric with the same
    parameters has the same grid. There are at most as many cells as slots.
    """
    require.count("cells", cells, least=1)
    layout = Layout(centroids, samples, shape)

    def init(key: Array, context: Context) -> _Fronts:
        grid = layout.competition_grid(
            context.metrics_key, min(cells, context.population_size), context
        )
        return _Fronts(grid, context.population_size // len(grid.centroids))

    def compete(
        state: _Fronts, key: Array, fitness: Array, descriptors: Array, extras: Mapping[str, Array]
    ) -> tuple[Array, _Fronts]:
        objectives = fronts.objectives_in(extras, len(fitness))
        alive = (fitness > -jnp.inf) & jnp.isfinite(objectives).all(1)
        cell_indices = state.grid.cells(descriptors, alive)
        front = fronts.undominated(objectives, cell_indices, alive)
        cell_indices = jnp.where(front, cell_indices, len(fitness))
        crowding = fronts.crowding(jnp.where(front[:, None], objectives, 0), cell_indices)
        order = jnp.lexsort((-crowding, cell_indices))
        ranks = jnp.arange(len(order)) - jnp.searchsorted(
            cell_indices[order], cell_indices[order], method="scan_unrolled"
        )
        kept = front & jnp.zeros_like(front).at[order].set(ranks < state.longest)
        return jnp.where(kept, crowding, -jnp.inf), state

    def chances(state: _Fronts, fitness: Array, descriptors: Array) -> Array:
        alive = fitness > -jnp.inf
        cell_indices = state.grid.cells(descriptors, alive)
        members = jnp.zeros(len(state.grid.centroids)).at[cell_indices].add(alive)
        return 1 / jnp.maximum(members[cell_indices], 1)

    return Competition(
        chances=chances,
        compete=compete,
        init=init,
        centroids=lambda state: state.grid.centroids,
        scale_free=True,
        name="mome",
    )
