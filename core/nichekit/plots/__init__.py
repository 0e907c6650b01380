"""Plots of a population. Each takes arrays, and draws on the Matplotlib axes that it is given."""

from nichekit.plots.cells import best_by_cell, cells_above, heatmap
from nichekit.plots.points import parallel_axes, projection, scatter
from nichekit.plots.scene import Scene

__all__ = [
    "Scene",
    "best_by_cell",
    "cells_above",
    "heatmap",
    "parallel_axes",
    "projection",
    "scatter",
]
