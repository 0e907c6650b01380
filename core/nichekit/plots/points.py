"""Plots that show each individual as a dot or a line."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError


def scatter(axes: Any, points: Any, values: Any, bounds: Any = None, label: str = "Fitness") -> Any:
    """Draws `points` [n, 2] coloured by `values` [n], the highest on top, with a colour bar.

    Points [n, 1] are drawn against their values.
    """
    points, values = finite_rows(points, values, "points")
    if (size := points.shape[1]) > 2:
        raise UserError(
            f"A scatter plot takes points of shape (n, 2), not {points.shape}. "
            "`parallel_axes` takes any number."
        )
    order = np.argsort(values)
    x, y = np.column_stack([points, values])[order, :2].T
    area = np.clip(14_000 / max(len(values), 1), 0.3, 18)
    dots = axes.scatter(x, y, c=values[order], s=area, linewidths=0, rasterized=True)
    axes.set_box_aspect(1)
    if bounds is not None:
        low, high = np.asarray(contracts.bounds(bounds, size))
        if ((points < low) | (points > high)).any():  # they are shown, beyond dotted bounds
            for line, edges in zip((axes.axvline, axes.axhline), np.c_[low, high], strict=False):
                for edge in edges:
                    line(edge, color="0.5", linestyle=":", linewidth=1)
            low, high = np.minimum(low, points.min(0)), np.maximum(high, points.max(0))
        margin = 0.02 * (high - low)
        axes.set(**dict(zip(("xlim", "ylim"), np.c_[low - margin, high + margin], strict=False)))
    colour_bar(axes, dots, label)
    return dots


def parallel_axes(
    axes: Any, descriptors: Any, fitness: Any, bounds: Any = None, **style: Any
) -> Any:
    """Draws a line through each individual's `descriptors` [n, D], the fittest on top.

    Each axis spans its `bounds`, or else its values. If some lie beyond the bounds, it goes on past
    dotted lines that mark those. `style` goes to the lines, which are returned.
    """
    from matplotlib.collections import LineCollection

    points, fitness = finite_rows(descriptors, fitness)
    size, order = points.shape[1], np.argsort(fitness)
    spanned = points if len(points) else np.array([[0] * size, [1] * size])
    low, high = np.asarray(
        contracts.bounds(bounds, size) or (spanned.min(0), spanned.max(0)), float
    )
    heights = (points[order] - low) / np.where(high > low, high - low, 1)
    across = np.arange(size)
    if size == 1:  # a line needs two ends
        heights, across = heights.repeat(2, 1), np.array([-0.15, 0.15])
    style = {"linewidths": 0.6, "alpha": 0.6, "rasterized": True} | style
    lines = coloured_collection(
        LineCollection, list(np.dstack([0 * heights + across, heights])), fitness[order], style
    )
    axes.add_collection(lines, autolim=False)
    reach = heights.min(initial=0) - 0.02, heights.max(initial=1) + 0.02
    axes.set(xlim=(-0.2, size - 0.8), ylim=reach, xlabel="Descriptor, and its range", yticks=[])
    if reach[1] - reach[0] > 1.041:  # some lie beyond the bounds, which then need marking
        axes.set_yticks([0, 1], ["Low bound", "High bound"])
        for edge in (0, 1):
            axes.axhline(edge, color="0.2", linestyle=":", linewidth=1)
    shown = range(0, size, math.ceil(size / 6))
    axes.set_xticks(shown, [f"{i + 1}\n{low[i]:.3g}..{high[i]:.3g}" for i in shown])
    axes.grid(axis="x", color="0.2")
    colour_bar(axes, lines, "Fitness")
    return lines


def finite_rows(points: Any, values: Any, name: str = "descriptors") -> tuple[Any, Any]:
    """Returns `points` [n, D] and `values` [n] without empty slots and failed evaluations."""
    points, values = (np.ma.filled(np.ma.asarray(x, float), np.nan) for x in (points, values))
    if points.ndim == 1:
        points = points[:, None] if len(points) else np.zeros((0, 2))
    contracts.shape(name, points, (values.size, "D"))
    kept = np.isfinite(values.ravel()) & np.isfinite(points).all(1)
    return points[kept], values.ravel()[kept]


def coloured_collection(
    collection: Any, shapes: Any, values: np.ndarray, style: dict[str, Any]
) -> Any:
    """Makes a collection that takes `vmin` and `vmax`, as Matplotlib's plotting functions do."""
    limits = [style.pop(name, None) for name in ("vmin", "vmax")]
    drawn = collection(shapes, array=np.ma.masked_invalid(values), **style)
    drawn.set_clim(*limits)
    return drawn


def colour_bar(axes: Any, drawn: Any, label: str) -> None:
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def projection(points: np.ndarray, sample: int = 2000) -> Callable[[np.ndarray], np.ndarray]:
    """Returns a function that projects any points to [n, 2], on these points' principal axes.

    The axes are found from an even `sample` of the points.
    """
    centre, directions = np.zeros(points.shape[1]), np.zeros((2, points.shape[1]))
    if len(points):
        centre, sampled = points.mean(0), points[:: math.ceil(len(points) / sample)]
        leading = np.linalg.svd(sampled - centre, full_matrices=False)[2][:2]
        directions[: len(leading)] = leading
    return lambda others: (others - centre) @ directions.T
