"""The best fitness in each cell of a grid."""

from typing import Any

import numpy as np

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.plots.points import colour_bar

_MOST_PAIRS = 2**22


def heatmap(
    axes: Any, descriptors: Any, fitness: Any, bounds: Any, cells: Any = 32, **style: Any
) -> Any:
    """Colours each cell by its best fitness, with a colour bar, and returns the cells.

    Args:
        axes: Where to draw.
        descriptors: [n, 2].
        fitness: [n].
        bounds: The descriptors' `(low, high)`.
        cells: How many along each axis, for a grid. Or centroids [C, 2], for a Voronoi map.
        **style: For Matplotlib.
    """
    from matplotlib.collections import PolyCollection

    if np.shape(descriptors)[1:] != (2,):
        raise UserError(
            f"A heat map takes descriptors of shape (n, 2), not {np.shape(descriptors)}. "
            "`parallel_axes` and `cells_above` take any number."
        )
    best, centres, (low, high) = _best(descriptors, fitness, bounds, cells)
    if np.ndim(cells) == 0:
        x, y = np.linspace(low, high, cells + 1).T
        drawn = axes.pcolormesh(x, y, best.reshape(cells, cells).T, rasterized=True, **style)
    else:
        outlines = [low + (high - low) * corners for corners in _voronoi(centres)]
        style.setdefault("edgecolors", "0.85")
        style.setdefault("linewidths", 0.3 * (len(best) <= 4096))
        drawn = PolyCollection(outlines, array=np.ma.masked_invalid(best), rasterized=True, **style)
        axes.add_collection(drawn, autolim=False)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), box_aspect=1)
    colour_bar(axes, drawn, "Best fitness")
    return drawn


def cells_above(
    axes: Any, descriptors: Any, fitness: Any, bounds: Any, cells: Any = 32, **style: Any
) -> Any:
    """Draws the share of cells whose best is at least each fitness, and returns the line.

    The parameters are those of `heatmap`, in any number of dimensions.
    """
    best = _best(descriptors, fitness, bounds, cells)[0]
    levels = np.sort(best[~np.isnan(best)])
    shares = np.arange(len(levels), 0, -1) / len(best)
    axes.set(xlabel="Fitness", ylabel="Share of cells that reach it")
    (line,) = axes.step(
        np.r_[levels, levels[-1:]], np.r_[shares, 0 * shares[:1]], where="pre", **style
    )
    axes.set_ylim(0, auto=None)
    axes.locator_params(axis="x", nbins=5)
    return line


def _best(descriptors: Any, fitness: Any, bounds: Any, cells: Any) -> tuple[np.ndarray, Any, Any]:
    """Each cell's best or NaN, the centroids in the unit box, and the bounds."""
    points, fitness = np.asarray(descriptors, float), np.asarray(fitness, float)
    contracts.shape("descriptors", points, (len(fitness), "D"))
    if bounds is None:
        raise UserError("Cells need the descriptors' `bounds`.")
    low, high = np.asarray(contracts.bounds(bounds, points.shape[1]), float)
    living = np.isfinite(fitness) & np.isfinite(points).all(1)
    points, centres = (points[living] - low) / (high - low), None
    if np.ndim(cells) == 0:
        require.integer("cells", cells, most=int(1e8 ** (1 / len(low))))
        places = np.clip(np.floor(points * cells + 1e-9), 0, cells - 1).astype(int)
        own, count = np.ravel_multi_index(tuple(places.T), (cells,) * len(low)), cells ** len(low)
    else:
        if np.ndim(cells) == 1:
            raise UserError("`cells` is one count, for every axis, or centroids of shape (C, D).")
        contracts.shape("cells", np.asarray(cells), ("C", len(low)))
        centres = (np.asarray(cells, float) - low) / (high - low)
        parts, sizes = (
            np.array_split(points, 1 + len(points) * len(centres) // _MOST_PAIRS),
            (centres**2).sum(1),
        )
        own, count = (
            np.concatenate([(sizes - 2 * part @ centres.T).argmin(1) for part in parts]),
            len(centres),
        )
    best = np.full(count, np.nan)
    np.fmax.at(best, own, fitness[living])
    return best, centres, (low, high)


def _voronoi(centres: np.ndarray) -> list[np.ndarray]:
    """Each cell's corners: the centres of the circles round its Delaunay triangles, in turn."""
    from matplotlib.tri import Triangulation

    points = np.vstack(
        [centres, [[-9, -9], [-9, 10], [10, -9], [10, 10]]]
    )  # so that all are closed
    triangles = Triangulation(*points.T).triangles
    sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
    corners = (
        points[triangles[:, 0]]
        + np.linalg.solve(2 * sides, (sides**2).sum(2, keepdims=True))[..., 0]
    )
    owners, corners = triangles.ravel(), np.repeat(corners, 3, axis=0)
    order = np.lexsort((np.arctan2(*(corners - points[owners]).T), owners))
    return np.split(corners[order], np.cumsum(np.bincount(owners, minlength=len(points))))[
        : len(centres)
    ]
