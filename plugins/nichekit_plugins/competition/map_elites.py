"""MAP-Elites (Mouret and Clune, 2015), on a CVT (Vassiliades et al., 2018) or another grid.

Each individual belongs to the cell of its nearest centroid. The best of each cell keeps its
fitness, the older one if two are equal, and the rest get -inf.
"""

from collections.abc import Callable
from dataclasses import replace

from jax import Array

from nichekit import Competition, Context, UserError
from nichekit_plugins.competition import archives
from nichekit_plugins.competition.archives import Archive
from nichekit_plugins.geometry import grids, layouts
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape
from nichekit_plugins.metrics import projected


def map_elites(
    centroids: Centroids = "cvt", samples: int = 50_000, scaled: bool = True, shape: Shape = None
) -> Competition:
    """MAP-Elites: the best of each cell survives. There are as many cells as slots.

    The grid's parameters are those of the metric `projected`. With a `shape` or centroids of your
    own, there may be fewer cells than slots. `centroids="metric"` takes the grid of the run's first
    metric.
    """
    layout = Layout(centroids, samples, shape, scaled, competes=True)

    def make(key: Array, context: Context) -> grids.Grid:
        return layout.competition_grid(key, context.population_size, context)

    return replace(_on_grid(make, "map_elites"), scale_free=not layout.has_custom_centroids)


def map_elites_optimistic() -> Competition:
    """MAP-Elites on the same grid that the run's first metric measures it on."""

    def make(key: Array, context: Context) -> grids.Grid:
        metrics = context.metrics or (projected(context.population_size),)
        grid = layouts.first_metric_grid(replace(context, metrics=metrics))
        if len(grid.centroids) != context.population_size:
            raise UserError(
                f"The metric's grid has {len(grid.centroids)} cells and the population "
                f"{context.population_size} slots. Make projected.cells equal to that."
            )
        return grid

    return _on_grid(make, "map_elites_optimistic")


def _on_grid(make: Callable[[Array, Context], grids.Grid], name: str) -> Competition:
    """MAP-Elites on the grid that `make(key, context)` builds."""

    def compete(
        archive: Archive, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, Archive]:
        cells, archive = archives.cells_of(archive, fitness, descriptors)
        return grids.elite_scores(fitness, cells, len(archive.grid.centroids)), archive

    return Competition(
        compete=compete,
        init=lambda key, context: Archive(*archives.initial_fields(make(key, context), context)),
        keep=archives.keep,
        centroids=lambda archive: archive.grid.centroids,
        scale_free=True,
        name=name,
    )
