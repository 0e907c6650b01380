"""MAP-Elites (Mouret and Clune, 2015), on a CVT (Vassiliades et al., 2018) or another grid.

Each individual belongs to the cell of its nearest centroid. The best of each cell keeps its
fitness, the older one if two are equal, and the rest get -inf.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, UserError, require
from nichekit_plugins.geometry import grids
from nichekit_plugins.metrics import projected


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Archive:
    grid: grids.Grid
    cells: Array | None  # [N + B], the survivors' first. None if their descriptors can change.
    survivors: int = field(metadata={"static": True})


def map_elites(centroids: str = "cvt", samples: int = 50_000, scaled: bool = True) -> Competition:
    """MAP-Elites: the best of each cell survives. There are as many cells as slots.

    The grid's parameters are those of `projected`.
    """
    require.flag("scaled", scaled)
    require.choice("centroids", centroids, grids.KINDS)
    require.integer("samples", samples)

    def make(key: Array, context: Context) -> grids.Grid:
        assert context.bounds
        return grids.make_grid(
            key, centroids, context.population_size, context.bounds, samples, scaled
        )

    return _on_grid(make, "map_elites")


def map_elites_optimistic() -> Competition:
    """MAP-Elites on the very grid that the run's first metric measures it on."""

    def make(key: Array, context: Context) -> grids.Grid:
        measured = next(iter(context.metrics), None) or projected(context.population_size)
        grid = getattr(measured.init(context.metrics_key, context), "grid", None)
        if not isinstance(grid, grids.Grid):
            raise UserError("The first metric has no grid. List @projected() first in run.metrics.")
        if len(grid.centroids) != context.population_size:
            raise UserError(
                f"The metric's grid has {len(grid.centroids)} cells and the population "
                f"{context.population_size} slots. Make projected.cells equal to that."
            )
        return grid

    return _on_grid(make, "map_elites_optimistic")


def _on_grid(make: Callable[[Array, Context], grids.Grid], name: str) -> Competition:
    def init(key: Array, context: Context) -> _Archive:
        if context.bounds is None:
            cause = "a learned descriptor has none" if context.learned else "this task gives none"
            raise UserError(
                f"MAP-Elites lays its grid within the descriptors' bounds, and {cause}. "
                "Use a competition that needs no bounds, such as dns."
            )
        count = context.population_size + context.batch_size
        cells = jnp.zeros(count, jnp.int32) if context.fixed_descriptors else None
        return _Archive(make(key, context), cells, context.population_size)

    def compete(
        archive: _Archive, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Archive]:
        known = 0 if archive.cells is None else archive.survivors
        cells = archive.grid.cells(descriptors[known:], fitness[known:] > -jnp.inf)
        if archive.cells is not None:
            cells = archive.cells.at[known:].set(cells)
            archive = replace(archive, cells=cells)
        return grids.elite_scores(fitness, cells, len(archive.grid.centroids)), archive

    def keep(archive: _Archive, indices: Array) -> _Archive:
        if archive.cells is None:
            return archive
        return replace(archive, cells=archive.cells.at[: len(indices)].set(archive.cells[indices]))

    return Competition(
        compete=compete,
        init=init,
        keep=keep,
        centroids=lambda a: a.grid.centroids,
        scale_free=True,
        name=name,
    )
