"""MAP-Elites (Mouret and Clune, 2015), on a CVT (Vassiliades et al., 2018) or another grid.

Each individual belongs to the cell of its nearest centroid. The best of each cell keeps its
fitness, the older one if two are equal, and the rest get -inf.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Competition, Context, UserError
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape
from nichekit_plugins.metrics import projected


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Archive:
    grid: grids.Grid
    # Each [N + B], the survivors' first: their cells, and a checksum of the descriptors that gave
    # those. None if descriptors are expected to change, or if finding a cell is as quick.
    cached_cells: Array | None
    cached_checksums: Array | None
    survivors: int = field(metadata={"static": True})


def map_elites(
    centroids: Centroids = "cvt", samples: int = 50_000, scaled: bool = True, shape: Shape = None
) -> Competition:
    """MAP-Elites: the best of each cell survives. There are as many cells as slots.

    The grid's parameters are those of `projected`. With a `shape` or centroids of your own, there
    may be fewer cells.
    """
    layout = Layout(centroids, samples, shape, scaled)

    def make(key: Array, context: Context) -> grids.Grid:
        return layout.archive(key, context.population_size, context)

    return replace(_on_grid(make, "map_elites"), scale_free=not layout.given)


def map_elites_optimistic() -> Competition:
    """MAP-Elites on the very grid that the run's first metric measures it on."""

    def make(key: Array, context: Context) -> grids.Grid:
        if context.learned:
            grids.bounds_of(context)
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
        count = context.population_size + context.batch_size
        grid, none = make(key, context), jnp.zeros(count, jnp.int32)
        cache = (none - 1, none) if context.fixed_descriptors and not grid.bins else (None, None)
        return _Archive(grid, cache[0], cache[1], context.population_size)

    def compete(
        archive: _Archive, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Archive]:
        alive, grid, known = fitness > -jnp.inf, archive.grid, archive.cached_cells
        if known is None:
            return grids.elite_scores(
                fitness, grid.cells(descriptors, alive), len(grid.centroids)
            ), archive
        checksums, old = _checksums(descriptors), archive.survivors
        changed = (known < 0) | (checksums != archive.cached_checksums)  # as by a user's hand
        cells = jax.lax.cond(
            (alive & changed)[:old].any(),
            lambda: grid.cells(descriptors, alive),
            lambda: jnp.asarray(known).at[old:].set(grid.cells(descriptors[old:], alive[old:])),
        )
        archive = replace(
            archive, cached_cells=jnp.where(alive, cells, -1), cached_checksums=checksums
        )
        return grids.elite_scores(fitness, cells, len(grid.centroids)), archive

    def keep(archive: _Archive, indices: Array) -> _Archive:
        cache = archive.cached_cells, archive.cached_checksums
        cells, checksums = jax.tree.map(lambda x: x.at[: len(indices)].set(x[indices]), cache)
        return replace(archive, cached_cells=cells, cached_checksums=checksums)

    return Competition(
        compete=compete,
        init=init,
        keep=keep,
        centroids=lambda a: a.grid.centroids,
        scale_free=True,
        name=name,
    )


def _checksums(descriptors: Array) -> Array:
    words = jnp.asarray(descriptors).view(jnp.int32)
    weights = np.random.default_rng(0).integers(2**31, size=words.shape[1], dtype=np.int32) | 1
    return ((words ^ (words >> 15)) * weights).sum(1, dtype=jnp.int32) | 1
