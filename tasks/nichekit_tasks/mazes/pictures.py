"""Draws the maze with Matplotlib: a picture of a population, or a GIF of one episode."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import animation, collections, figure, patches

from nichekit import Population, plots
from nichekit.kit import Tree
from nichekit_tasks.mazes import robot

_MOST_TRAJECTORIES = 1024
_MOST_FRAMES = 125


def draw(
    page: Any, population: Population, walls: np.ndarray, trajectories: Callable[[Tree], np.ndarray]
) -> None:
    """Draws the end points on the figure `page`, and beside them the trajectories if it is wide."""
    wide = page.bbox.width > 1.5 * page.bbox.height  # a sweep's report has room for one picture
    end_axes = page.add_subplot(1, 2 if wide else 1, 1)
    dots = plots.scatter(end_axes, population.descriptors[:, -2:], population.fitness)
    _draw_walls(end_axes, walls, "End points" if wide else "")
    if not wide:
        return
    path_axes = page.add_subplot(1, 2, 2)
    count = len(population.fitness)
    shown = np.argsort(population.fitness)[:: math.ceil(count / _MOST_TRAJECTORIES)]
    lines = trajectories(jax.tree.map(lambda x: x[shown], population.genotypes))
    colours = dots.to_rgba(np.asarray(population.fitness)[shown], alpha=0.5)
    path_axes.add_collection(
        collections.LineCollection(list(lines), colors=colours, linewidths=0.4)
    )
    share = f" ({len(shown):,} of {count:,})" if len(shown) < count else ""
    _draw_walls(path_axes, walls, f"Trajectories{share}")


def animate(path: np.ndarray, walls: np.ndarray, stem: Path) -> Path:
    """Animates the positions `path` [steps, 2], and returns the GIF's file, `<stem>.gif`."""
    page = figure.Figure(figsize=(4.5, 4.7))
    axes = page.add_axes((0.03, 0.02, 0.94, 0.9))
    _draw_walls(axes, walls, "")
    (trail,) = axes.plot([], [], color="tab:blue", linewidth=1)
    body = patches.Circle(robot.START[:2], robot.RADIUS, color="tab:orange", zorder=4)
    axes.add_patch(body)

    def show(step: int) -> list[Any]:
        trail.set_data(*path[: step + 1].T)
        body.set_center(path[step])
        axes.set_title(f"Step {step + 1} of {len(path)}")
        return [trail, body]

    frames = np.unique(np.linspace(0, len(path) - 1, _MOST_FRAMES).astype(int))
    file = stem.with_name(f"{stem.name}.gif")
    animation.FuncAnimation(page, show, frames).save(file, writer="pillow", fps=20, dpi=90)
    return file


def _draw_walls(axes: Any, walls: np.ndarray, title: str) -> None:
    segments = list(walls.reshape(-1, 2, 2))
    axes.add_collection(collections.LineCollection(segments, colors="black", linewidths=2))
    axes.plot(*robot.START[:2], marker="*", color="tab:red", markersize=11, zorder=3)
    axes.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), title=title, aspect="equal")
    axes.set_axis_off()
