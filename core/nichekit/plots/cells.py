"""Plots of the best fitness in each cell of a grid."""

import math
from typing import Any

import numpy as np

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.plots.points import colour_bar, coloured_collection, finite_rows

_MOST_DIFFERENCES = 4_000_000


def heatmap(
    axes: Any,
    descriptors: Any,
    fitness: Any,
    bounds: Any,
    cells: Any = 32,
    *,
    scaled: bool = True,
    **style: Any,
) -> Any:
    """Colours each cell by its best fitness, with a colour bar, and returns the cells.

    Args:
        axes: Where to draw.
        descriptors: [n, 2], or [n, 1] for a strip.
        fitness: [n].
        bounds: The descriptors' `(low, high)`.
        cells: How many along each axis, for a grid. Or centroids [C, 2], for a Voronoi map. A cell
            of a regular grid owns its lower edges, in either form.
        scaled: Whether a distance to a centroid counts each axis by its share of the bounds. Give
            False for centroids that you gave to a metric, which does not scale those.
        **style: For Matplotlib.
    """
    from matplotlib.collections import PolyCollection

    points, fitness = finite_rows(descriptors, fitness)
    if points.shape[1] > 2:
        raise UserError(
            f"A heat map takes descriptors of shape (n, 2), not {np.shape(descriptors)}. "
            "`parallel_axes` and `cells_above` take any number."
        )
    best, centres, (low, high) = best_by_cell(points, fitness, bounds, cells, scaled)
    style = {"rasterized": True} | style
    if points.shape[1] == 1:
        order, edges = _strip(centres, len(best))
        drawn = axes.pcolormesh(low + (high - low) * edges, [0, 1], best[None, order], **style)
        axes.set(yticks=[], box_aspect=0.25)
    else:
        if centres is None:
            x, y = np.linspace(low, high, cells + 1).T
            drawn = axes.pcolormesh(x, y, best.reshape(cells, cells).T, **style)
        else:
            weights = _weights(high - low, scaled)
            outlines = [
                low + (high - low) * corners / weights for corners in _voronoi(centres * weights)
            ]
            style.setdefault("edgecolors", "0.85")
            style.setdefault("linewidths", 0.3 if len(best) <= 4096 else 0.0)
            drawn = axes.add_collection(
                coloured_collection(PolyCollection, outlines, best, style), autolim=False
            )
        axes.set(ylim=(low[1], high[1]), box_aspect=1)
    axes.set_xlim(low[0], high[0])
    colour_bar(axes, drawn, "Best fitness")
    return drawn


def cells_above(
    axes: Any,
    descriptors: Any,
    fitness: Any,
    bounds: Any,
    cells: Any = 32,
    *,
    scaled: bool = True,
    **style: Any,
) -> Any:
    """Draws the share of cells whose best is at least each fitness, and returns the line.

    The parameters are those of `heatmap`, in any number of dimensions.
    """
    best = best_by_cell(descriptors, fitness, bounds, cells, scaled)[0]
    levels = np.sort(best[~np.isnan(best)])
    shares = np.arange(len(levels), 0, -1) / len(best)
    axes.set(xlabel="Fitness", ylabel="Share of cells that reach it")
    (line,) = axes.step(
        np.r_[levels, levels[-1:]], np.r_[shares, 0 * shares[:1]], where="pre", **style
    )
    axes.set_ylim(0, auto=None)
    axes.locator_params(axis="x", nbins=5)
    return line


def best_by_cell(
    descriptors: Any, fitness: Any, bounds: Any, cells: Any, scaled: bool
) -> tuple[np.ndarray, Any, Any]:
    """Returns each cell's best fitness or NaN, the centroids in the unit box, and the bounds.

    The parameters are those of `heatmap`. For a regular grid, the centroids are None.
    """
    points, fitness = finite_rows(descriptors, fitness)
    if bounds is None:
        raise UserError("Cells need the descriptors' `bounds`.")
    low, high = np.asarray(contracts.bounds(bounds, points.shape[1]), float)
    points, centres = (points - low) / (high - low), None
    rounding = np.finfo(np.float32).eps * np.maximum(abs(low), abs(high)) / (high - low)

    def bin_of(bins: Any) -> np.ndarray:  # a value just below an edge counts as on it
        return np.clip(np.floor(points * bins + np.minimum(rounding * bins, 0.01)), 0, bins - 1)

    if np.ndim(cells) == 0:
        require.integer("cells", cells, most=int(1e8 ** (1 / len(low))))
        cell_of = np.ravel_multi_index(tuple(bin_of(cells).astype(int).T), (cells,) * len(low))
        count = cells ** len(low)
    else:
        if np.ndim(cells) == 1:
            raise UserError("`cells` is one count, for every axis, or centroids of shape (C, D).")
        contracts.shape("cells", np.asarray(cells), ("C", len(low)))
        centres, weights = (
            (np.asarray(cells, float) - low) / (high - low),
            _weights(high - low, scaled),
        )
        if (bins := _regular_bins(centres)) is not None:
            points = (bin_of(bins) + 0.5) / bins
        cell_of, count = _nearest(points * weights, centres * weights), len(centres)
    best = np.full(count, np.nan)
    np.fmax.at(best, cell_of, fitness)
    return best, centres, (low, high)


def _weights(widths: np.ndarray, scaled: bool) -> np.ndarray:
    """The factor for each axis that takes the unit box to the space where distances count."""
    return np.ones_like(widths) if scaled else widths / widths.max()


def _regular_bins(centres: np.ndarray) -> np.ndarray | None:
    """The bins along each axis, if these are the centres of a regular grid over the unit box."""
    bins = np.array([len(np.unique(column)) for column in centres.T])
    places = centres * bins - 0.5
    whole = (abs(places - places.round().clip(0, bins - 1)) < 0.01).all()
    return bins if whole and math.prod(bins.tolist()) == len(centres) else None


def _strip(centres: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of cells along one axis, and their edges in 0..1."""
    along = (np.arange(count) + 0.5) / count if centres is None else centres[:, 0]
    order = np.argsort(along)
    return order, np.r_[0, (along[order][1:] + along[order][:-1]) / 2, 1]


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The index of each point's nearest centre. For a few, importing a tree is the slow part."""
    if points.size * len(centres) <= _MOST_DIFFERENCES:
        squares = ((x[:, None] - y) ** 2 for x, y in zip(points.T, centres.T, strict=True))
        return np.argmin(sum(squares), 1)
    from scipy.spatial import KDTree

    return KDTree(centres).query(points)[1]


def _voronoi(centres: np.ndarray) -> list[np.ndarray]:
    """The corners of each centre's Voronoi cell, in order round it.

    They are the centres of the circles round the Delaunay triangles that meet there.
    """
    from matplotlib.tri import Triangulation

    far_corners = [[-9, -9], [-9, 10], [10, -9], [10, 10]]  # these close the outer cells
    points, place = np.unique(np.vstack([centres, far_corners]), axis=0, return_inverse=True)
    triangles = Triangulation(*points.T).triangles
    first = points[triangles[:, 0]]
    sides = points[triangles[:, 1:]] - first[:, None]
    middles = first + (np.linalg.pinv(sides) @ (sides**2).sum(2, keepdims=True))[..., 0] / 2
    owners, corners = triangles.ravel(), middles.repeat(3, 0)
    order = np.lexsort([np.arctan2(*(corners - points[owners]).T), owners])
    outlines = np.split(corners[order], np.bincount(owners, minlength=len(points)).cumsum())
    return [outlines[i] for i in place.ravel()[: len(centres)]]
