"""Individuals as points."""

import math
from typing import Any

import numpy as np


def scatter(axes: Any, points: Any, values: Any, bounds: Any = None, label: str = "Fitness") -> Any:
    """Draws `points` [n, 2] coloured by `values` [n], the highest on top, with a colour bar."""
    points, values = np.asarray(points), np.asarray(values)
    order = np.argsort(values)
    size = np.clip(14_000 / len(values), 0.3, 18)
    dots = axes.scatter(*points[order].T, c=values[order], s=size, linewidths=0, rasterized=True)
    axes.set_box_aspect(1)
    if bounds is not None:
        low, high = (np.broadcast_to(side, 2) for side in bounds)
        margin = 0.02 * (high - low)
        xlim, ylim = zip(low - margin, high + margin, strict=True)
        axes.set(xlim=xlim, ylim=ylim)
    axes.figure.colorbar(dots, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    return dots


def principal(points: np.ndarray) -> np.ndarray:
    """The points [n, 2] along their two directions of most spread."""
    centred = points - points.mean(0)
    directions = np.linalg.svd(centred[:: math.ceil(len(points) / 2000)], full_matrices=False)[2]
    return np.pad(centred @ directions[:2].T, ((0, 0), (0, 2 - len(directions[:2]))))
