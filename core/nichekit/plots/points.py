"""Individuals as points."""

import math
from typing import Any

import numpy as np

from nichekit.engine import contracts


def scatter(axes: Any, points: Any, values: Any, bounds: Any = None, label: str = "Fitness") -> Any:
    """Draws `points` [n, 2] coloured by `values` [n], the highest on top, with a colour bar."""
    points, values = np.asarray(points), np.asarray(values)
    order = np.argsort(values)
    size = np.clip(14_000 / len(values), 0.3, 18)
    dots = axes.scatter(*points[order].T, c=values[order], s=size, linewidths=0, rasterized=True)
    axes.set_box_aspect(1)
    if bounds is not None:
        low, high = np.asarray(contracts.bounds(bounds, 2))
        margin = 0.02 * (high - low)
        xlim, ylim = zip(low - margin, high + margin, strict=True)
        axes.set(xlim=xlim, ylim=ylim)
    colour_bar(axes, dots, label)
    return dots


def parallel_axes(
    axes: Any, descriptors: Any, fitness: Any, bounds: Any = None, **style: Any
) -> Any:
    """Draws a line through each individual's `descriptors` [n, D], the fittest on top.

    Each axis spans its `bounds`, or else its values. `style` goes to the lines, which are returned.
    """
    from matplotlib.collections import LineCollection

    points, fitness = np.asarray(descriptors, float), np.asarray(fitness, float)
    contracts.shape("descriptors", points, (len(fitness), "D"))
    size, order = points.shape[1], np.argsort(fitness)
    low, high = np.asarray(contracts.bounds(bounds, size) or (points.min(0), points.max(0)), float)
    heights = (points[order] - low) / np.where(high > low, high - low, 1)
    style = {"linewidths": 0.6, "alpha": 0.6, "rasterized": True} | style
    lines = LineCollection(
        list(np.dstack([0 * heights + np.arange(size), heights])), array=fitness[order], **style
    )
    axes.add_collection(lines, autolim=False)
    axes.set(
        xlim=(-0.2, size - 0.8), ylim=(-0.02, 1.02), xlabel="Descriptor, and its range", yticks=[]
    )
    shown = range(0, size, math.ceil(size / 6))
    axes.set_xticks(shown, [f"{i + 1}\n{low[i]:.3g}..{high[i]:.3g}" for i in shown])
    axes.grid(axis="x", color="0.2")
    colour_bar(axes, lines, "Fitness")
    return lines


def colour_bar(axes: Any, drawn: Any, label: str) -> None:
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def principal(points: np.ndarray) -> np.ndarray:
    """The points [n, 2] along their two directions of most spread."""
    centred = points - points.mean(0)
    directions = np.linalg.svd(centred[:: math.ceil(len(points) / 2000)], full_matrices=False)[2]
    return np.pad(centred @ directions[:2].T, ((0, 0), (0, 2 - len(directions[:2]))))
