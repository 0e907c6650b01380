"""Draws a few individuals with the user's function, laid out as they lie on the map."""

import inspect
import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from nichekit import Result, UserError, files, plots
from nichekit.experiments import format_number
from nichekit_plugins.reports import figures, listing

_PANEL, _MAP = 2.3, 4.4  # widths in inches
_LINE, _LONGEST = 34, 400  # in characters


def make(
    shown: Result, everybody: Result, draw: Callable[..., Any], path: str | Path | None
) -> Figure:
    """What `Result.gallery` returns."""
    if not callable(draw):
        raise UserError("`draw` must be a function (axes, genotype), or one of a genotype alone.")
    if not len(shown):
        raise UserError("This result has nobody to draw.")
    place = _map_of(everybody)
    points = place(shown)
    across = math.ceil(math.sqrt(len(shown)))
    down = math.ceil(len(shown) / across)
    size = _MAP + _PANEL * across, max(_MAP * 0.9, (_PANEL + 0.4) * down)
    figure = figures.new_figure(size, for_screen=path is None)
    halves = figure.subfigures(1, 2, width_ratios=[_MAP, _PANEL * across], squeeze=False)
    left, right = halves.flat
    _draw_map(left.add_subplot(), everybody, place(everybody), points)
    figure.get_layout_engine().set(hspace=0.1)  # type: ignore[union-attr, call-arg]
    cells = _cells(points, across, down)
    colours: dict[str, int] = {}
    for number, (individual, cell) in enumerate(zip(shown, cells, strict=True), start=1):
        axes = right.add_subplot(down, across, int(cell) + 1)
        _draw_one(axes, draw, individual.genotype, colours)
        title = f"{number}: fitness {format_number(individual.fitness)}"
        if len(shown.descriptor_names) in (1, 2):
            named = zip(shown.descriptor_names, individual.descriptor, strict=True)
            title += "".join(f"\n{name[:22]} {format_number(float(x))}" for name, x in named)
        axes.set_title(title, fontsize=9, parse_math=False)
    if path is not None:
        files.write_figure(path, figure)
    return figure


def _map_of(result: Result) -> Callable[[Result], np.ndarray]:
    """From individuals to their places [n, 2]. One descriptor is set against fitness."""
    if result.population.descriptors.shape[1] <= 2:
        return lambda x: np.c_[x.population.descriptors, x.population.fitness][:, :2]
    project = figures.projection_of(result)
    return lambda x: project(x.population.descriptors)


def _draw_map(axes: Any, everybody: Result, all_points: np.ndarray, points: np.ndarray) -> None:
    bounds = everybody.task.bounds if everybody.population.descriptors.shape[1] == 2 else None
    plots.scatter(axes, all_points, everybody.population.fitness, bounds)
    figures.label_axes(axes, everybody)
    circle = dict(boxstyle="circle,pad=0.15", facecolor="white", edgecolor="0.2")
    for number, point in enumerate(points, start=1):
        beside = dict(
            xytext=(9, 9), textcoords="offset points", arrowprops={"arrowstyle": "-", "shrinkB": 0}
        )
        axes.annotate(str(number), point, ha="center", fontsize=8, bbox=circle, **beside)


def _cells(points: np.ndarray, across: int, down: int) -> np.ndarray:
    """A panel for each point, counted along the rows from the top, that keeps their layout."""
    shares = (rankdata(points, axis=0) - 0.5) / len(points)
    rows, columns = np.divmod(np.arange(across * down), across)
    centres = np.c_[(columns + 0.5) / across, 1 - (rows + 0.5) / down]
    return linear_sum_assignment(cdist(shares, centres, "sqeuclidean"))[1]


def _draw_one(axes: Any, draw: Callable[..., Any], genotype: Any, colours: dict[str, int]) -> None:
    """`colours` numbers the texts that grids have had, so that all panels colour them alike."""
    axes.set(xticks=[], yticks=[])
    if _takes_axes(draw):
        draw(axes, genotype)
    elif isinstance(made := draw(genotype), str):
        lines = listing.shorten(made, _LONGEST).split("\n")
        text = "\n".join(textwrap.fill(line, _LINE, replace_whitespace=False) for line in lines)
        style = dict(ha="center", va="center", ma="left", family="monospace", fontsize=7.5)
        axes.text(0.5, 0.5, text, parse_math=False, clip_on=True, **style)
    elif np.ndim(made) == 2 and np.asarray(made).dtype.kind in "OU":
        codes = [[colours.setdefault(str(x), len(colours)) % 10 for x in row] for row in made]
        axes.imshow(codes, cmap="tab10", vmin=0, vmax=9)
    elif np.ndim(made) in (2, 3):
        axes.imshow(made)
    else:
        raise UserError(
            f"`draw` returned a {type(made).__name__}. It must return an image or a text, or else "
            "take (axes, genotype)."
        )


def _takes_axes(draw: Callable[..., Any]) -> bool:
    try:
        inspect.signature(draw).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in, such as `str`
        pass
    return False
