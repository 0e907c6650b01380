"""Checks a component's grid settings, and builds the grid that they describe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Context, UserError, require
from nichekit.require import SettingError
from nichekit_plugins.geometry import grids

Centroids = Any  # the name of a kind, or an array [C, D]
Shape = Sequence[int] | None
_KINDS = ("cvt", "random", "regular")


@dataclass
class Layout:
    """A grid's settings, which the metric `projected` describes."""

    centroids: Centroids
    samples: int
    shape: Shape
    scaled: bool = True
    competes: bool = False  # whether it is a competition's, which may have `centroids="metric"`

    def __post_init__(self) -> None:
        require.integer("samples", self.samples)
        require.flag("scaled", self.scaled)
        if self.has_custom_centroids:
            self.centroids = _as_table(self.centroids)
        else:
            kinds = (*_KINDS, "metric") if self.competes else _KINDS
            require.choice("centroids", self.centroids, kinds)
        if self.shape is None:
            return
        if self.has_custom_centroids or self.centroids in ("random", "metric"):
            raise SettingError("shape", "is for a regular grid. Set centroids='regular'.")
        if np.ndim(self.shape) != 1 or not len(self.shape):
            raise SettingError(
                "shape", f"must list each axis's bins, as (3, 20), not {self.shape!r}."
            )
        for bins in self.shape:
            require.count("shape", bins, least=1)
        self.centroids, self.shape = "regular", tuple(map(int, self.shape))
        require.count("The number of cells in `shape`", math.prod(self.shape))

    @property
    def has_custom_centroids(self) -> bool:
        """Whether the user gave a table of centroids, and not the name of a kind."""
        return np.iterable(self.centroids) and not isinstance(self.centroids, str)

    def count(self, default_count: int) -> int:
        """The number of cells. It is `default_count`, unless the centroids or the shape fix it."""
        return (
            len(self.centroids)
            if self.has_custom_centroids
            else math.prod(self.shape or (default_count,))
        )

    def grid(self, key: Array, default_count: int, context: Context) -> grids.Grid:
        if self.has_custom_centroids:
            require.shape("centroids", self.centroids, ("C", context.descriptor_size))
            points = jnp.asarray(self.centroids, float)
            return grids.Grid(points, points.min(0), points.max(0))
        bounds, shape = grids.bounds_of(context), tuple(self.shape or ())
        if len(shape) not in (0, size := context.descriptor_size):
            raise UserError(f"`shape` has {len(shape)} axes, and a descriptor has {size}.")
        count = self.count(default_count)
        return grids.make_grid(key, self.centroids, count, bounds, self.samples, self.scaled, shape)

    def competition_grid(self, key: Array, default_count: int, context: Context) -> grids.Grid:
        """The grid for a competition. Raises unless the population has a slot for each cell."""
        metric_grid = (
            None
            if self.has_custom_centroids or self.centroids != "metric"
            else first_metric_grid(context)
        )
        count = len(metric_grid.centroids) if metric_grid else self.count(default_count)
        if count > context.population_size:
            raise UserError(
                f"The grid has {count:,} cells, and the population only "
                f"{context.population_size:,} slots. Set population_size to {count:,} or more."
            )
        return metric_grid or self.grid(key, default_count, context)


def first_metric_grid(context: Context) -> grids.Grid:
    """The grid of the run's first metric."""
    if context.learned:
        grids.bounds_of(context)  # which raises, since learned descriptors have no bounds
    metric_state = (
        context.metrics[0].init(context.metrics_key, context) if context.metrics else None
    )
    if not isinstance(grid := getattr(metric_state, "grid", None), grids.Grid):
        raise UserError("The first metric has no grid. List @projected() first in run.metrics.")
    return grid


def _as_table(centroids: Any) -> np.ndarray:
    try:
        table = np.array(centroids, float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim not in (1, 2) or not table.size or not np.isfinite(table).all():
        raise SettingError(
            "centroids", "must be a kind's name, or a table [C, D] of finite numbers."
        )
    return table.reshape(len(table), -1)
