"""Arrays in, Matplotlib axes out. Each function draws on the axes that it is given."""

from nichekit.plots.cells import cells_above, heatmap
from nichekit.plots.points import parallel_axes, scatter
from nichekit.plots.scene import Scene

__all__ = ["Scene", "cells_above", "heatmap", "parallel_axes", "scatter"]
