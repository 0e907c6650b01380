"""Draws the figures of one run: its curves, its population, its archive and its latent space."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nichekit import Population, Task, files, plots
from nichekit.plots import best_by_cell, scatter
from nichekit_plugins.reports.pages import WIDTH, heading

_MOST_LINE_POINTS, _MOST_AXES = 20_000, 128
Metrics = Mapping[str, np.ndarray]


def by_title(result: Any) -> dict[str, Figure]:
    """A figure for each section of the report, by its title."""
    figures = {}
    for name, height, draw in _sections(result):
        figures[name] = Figure(figsize=(WIDTH, height), layout="constrained")
        draw(figures[name])
    return figures


def overview(result: Any, path: str | Path | None) -> Figure:
    """One figure with every section, which is what `Result.plot` returns."""
    parts = _sections(result)
    heights = [height for _, height, _ in parts]
    make: Any = Figure
    if path is None:  # pyplot's figures are the ones that notebooks and `plt.show()` display
        from matplotlib.pyplot import figure as make  # type: ignore
    figure = make(figsize=(WIDTH, sum(heights)), layout="constrained")
    panels = figure.subfigures(len(parts), 1, height_ratios=heights, squeeze=False)
    for panel, (_, _, draw) in zip(panels.flat, parts, strict=True):
        draw(panel)
    if path is not None:
        files.write_figure(path, figure)
    return figure


def _sections(result: Any) -> list[tuple[str, float, Callable]]:
    """The title, the height in inches and the drawing function of each figure."""
    task, living, metrics = result.task, result.population, result.metrics
    rows = math.ceil((count := len(_curve_names(metrics))) / _columns_for(count))
    sections: list[Any] = [("Curves", 2.7 * rows, functools.partial(_draw_curves, metrics))]
    if len(living.fitness):
        sections.append(("Population", 5.0, functools.partial(draw_population, task, living)))
        if result.corrected and len(result.corrected.population.fitness):
            draw = functools.partial(draw_population, task, result.corrected.population)
            sections.append(("Population after a second look", 5.0, draw))
        if result.centroids is not None or 2 < living.descriptors.shape[1] <= _MOST_AXES:
            sections.append(("Archive", 4.2, functools.partial(_draw_archive, result)))
        if living.encoded is not None:
            sections.append(("Latent space", 4.2, functools.partial(_draw_latent, living)))
    return sections


def _columns_for(count: int) -> int:
    return count if count <= 4 else 3 if count <= 6 else 4


def _curve_names(metrics: Metrics) -> list[str]:
    """The logged numbers, without those that were always 0, such as a count of failures."""
    return [
        name
        for name, values in metrics.items()
        if name not in ("generation", "evaluations") and (values.any() or name == "max_fitness")
    ]


def _draw_curves(metrics: Metrics, figure: Any) -> None:
    names, generations = _curve_names(metrics), metrics["generation"]
    across = _columns_for(len(names))
    for place, name in enumerate(names, start=1):
        axes = figure.add_subplot(math.ceil(len(names) / across), across, place)
        axes.plot(generations, metrics[name], marker="o" if len(generations) < 3 else "")
        axes.set(title=heading(name), xlabel="Generation")
        axes.grid(alpha=0.3)


def draw_population(task: Task, living: Population, figure: Any) -> None:
    if task.draw:
        task.draw(figure, living)
        return
    axes, fitness = figure.add_subplot(), living.fitness
    points = np.asarray(living.descriptors)
    if points.shape[1] > 2:
        scatter(axes, _on_principal_axes(points), fitness)
        axes.set(xlabel="Descriptors, principal component 1", ylabel="Principal component 2")
    elif points.shape[1] == 2:
        scatter(axes, points, fitness, task.bounds)
        axes.set(xlabel="Descriptor 1", ylabel="Descriptor 2")
    else:
        scatter(axes, points, fitness, task.bounds)
        axes.set(xlabel="Descriptor", ylabel="Fitness")


def _draw_archive(result: Any, figure: Any) -> None:
    """The pictures that fit the descriptors' number, and the metric's grid if there is one."""
    points, fitness = result.population.descriptors, result.population.fitness
    bounds, centroids, size = result.task.bounds, result.centroids, points.shape[1]
    if bounds is None and centroids is not None:  # the user's own, which are not scaled
        both = np.r_[points, centroids]
        middle, reach = (both.min(0) + both.max(0)) / 2, 0.55 * np.ptp(both, axis=0).max() or 1
        bounds = middle - reach, middle + reach
    scaled = centroids is None or _is_scaled(result, bounds)
    panels = iter(figure.subplots(1, (size > 1) + (centroids is not None), squeeze=False).flat)
    if size == 2:
        plots.heatmap(axes := next(panels), points, fitness, bounds, centroids, scaled=scaled)
        axes.set(xlabel="Descriptor 1", ylabel="Descriptor 2")
    elif size > 2:
        some = slice(None, None, math.ceil(points.size / _MOST_LINE_POINTS))
        plots.parallel_axes(next(panels), points[some], fitness[some], bounds)
    if centroids is not None:
        plots.cells_above(axes := next(panels), points, fitness, bounds, centroids, scaled=scaled)
        axes.grid(alpha=0.3)


def _is_scaled(result: Any, bounds: Any) -> bool:
    """Whether the metric's grid measures each axis by its bounds. Its QD score tells."""
    living, offset = result.population, result.task.fitness_offset

    def error(scaled: bool) -> float:
        best = best_by_cell(living.descriptors, living.fitness, bounds, result.centroids, scaled)[0]
        return abs(np.nansum(best + offset) - result.metrics["qd_score"][-1])

    unequal = np.ptp(np.subtract(bounds[1], bounds[0])) > 0
    return not (unequal and "qd_score" in result.metrics and error(False) < error(True))


def _draw_latent(living: Population, figure: Any) -> None:
    points = _on_principal_axes(np.asarray(living.encoded))
    colours = {
        "Fitness": living.fitness,
        "Task's last descriptor": living.descriptors[:, -1],
    }
    for half, (name, values) in zip(figure.subfigures(1, 2), colours.items(), strict=True):
        axes = half.add_subplot()
        scatter(axes, points, values, label=name)
        axes.set(xlabel="Principal component 1", ylabel="Principal component 2")


def _on_principal_axes(points: np.ndarray) -> np.ndarray:
    return plots.projection(points)(points)
