"""Draws the figures of one run: its curves, its population, its archive and its latent space."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nichekit import Population, files, plots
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
    figure = new_figure((WIDTH, sum(heights)), for_screen=path is None)
    panels = figure.subfigures(len(parts), 1, height_ratios=heights, squeeze=False)
    for panel, (_, _, draw) in zip(panels.flat, parts, strict=True):
        draw(panel)
    if path is not None:
        files.write_figure(path, figure)
    return figure


def new_figure(size: tuple[float, float], for_screen: bool) -> Figure:
    """An empty figure. Only pyplot's are displayed by notebooks and by `plt.show()`."""
    if not for_screen:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def descriptor_labels(result: Any) -> list[str]:
    """What a picture calls each descriptor: its name, the task's label for it, or its number."""
    size = result.population.descriptors.shape[1]
    for labels in (result.descriptor_names, result.task.hints.get("descriptor_labels", ())):
        if len(labels) == size:
            return list(labels)
    return [f"Descriptor {n + 1}" for n in range(size)] if size > 1 else ["Descriptor"]


def projection_scales(result: Any) -> Any:
    """What the descriptors are divided by before they are compared. Named ones have units."""
    return result.descriptor_scales if result.descriptor_names else 1.0


def projection_of(result: Any) -> Callable[[Any], np.ndarray]:
    """From descriptors to the plane [n, 2] in which every picture of this result shows them."""
    scales = projection_scales(result)
    project = plots.projection(np.asarray(result.population.descriptors, float) / scales)
    return lambda descriptors: project(np.asarray(descriptors) / scales)


def label_axes(axes: Any, result: Any) -> None:
    """Names the axes of a map of the descriptors."""
    labels = [*descriptor_labels(result), "Fitness"]
    if result.population.descriptors.shape[1] > 2:
        labels = ["Descriptors, principal component 1", "Principal component 2"]
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)


def _sections(result: Any) -> list[tuple[str, float, Callable]]:
    """The title, the height in inches and the drawing function of each figure."""
    living, metrics = result.population, result.metrics
    rows = math.ceil((count := len(_curve_names(metrics))) / _columns_for(count))
    sections: list[Any] = [("Curves", 2.7 * rows, functools.partial(_draw_curves, metrics))]
    if len(living.fitness):
        sections.append(("Population", 5.0, functools.partial(draw_population, result)))
        if result.corrected and len(result.corrected.population.fitness):
            draw = functools.partial(draw_population, result.corrected)
            sections.append(("Population after a second look", 5.0, draw))
        fits = result.centroids is not None or 2 < living.descriptors.shape[1] <= _MOST_AXES
        if fits and (not result.task.space or len(result.archive)):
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


def draw_population(result: Any, figure: Any) -> None:
    task, living = result.task, result.population
    if task.draw:
        task.draw(figure, living)
        return
    axes, points = figure.add_subplot(), np.asarray(living.descriptors)
    if points.shape[1] > 2:
        scatter(axes, projection_of(result)(points), living.fitness)
    else:
        scatter(axes, points, living.fitness, task.bounds)
    label_axes(axes, result)


def _draw_archive(result: Any, figure: Any) -> None:
    """The pictures that fit the descriptors' number, and the metric's grid if there is one."""
    living = (result.archive if result.task.space else result).population
    points, fitness = living.descriptors, living.fitness
    bounds, centroids, size = result.task.bounds, result.centroids, points.shape[1]
    if bounds is None and centroids is not None:  # the user's own, which are not scaled
        both = np.r_[points, centroids]
        middle, reach = (both.min(0) + both.max(0)) / 2, 0.55 * np.ptp(both, axis=0).max() or 1
        bounds = middle - reach, middle + reach
    scaled = centroids is None or _is_scaled(result, bounds)
    panels = iter(figure.subplots(1, (size > 1) + (centroids is not None), squeeze=False).flat)
    if size == 2:
        plots.heatmap(axes := next(panels), points, fitness, bounds, centroids, scaled=scaled)
        label_axes(axes, result)
    elif size > 2:
        some = slice(None, None, math.ceil(points.size / _MOST_LINE_POINTS))
        plots.parallel_axes(axes := next(panels), points[some], fitness[some], bounds)
        if names := result.descriptor_names:
            axes.set_xticks(range(size), names, parse_math=False, rotation=30, ha="right")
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
    encoded = np.asarray(living.encoded)
    points = plots.projection(encoded)(encoded)
    colours = {
        "Fitness": living.fitness,
        "Task's last descriptor": living.descriptors[:, -1],
    }
    for half, (name, values) in zip(figure.subfigures(1, 2), colours.items(), strict=True):
        axes = half.add_subplot()
        scatter(axes, points, values, label=name)
        axes.set(xlabel="Principal component 1", ylabel="Principal component 2")
