"""The figures of one run. Each function draws on a Matplotlib figure or subfigure."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from nichekit.drawing import scatter
from nichekit.lab import storage
from nichekit.lab.result import Result

WIDTH = 11.0


def sections(result: Result) -> list[tuple[str, float, Callable[[Any, Result], None]]]:
    """The title, the height in inches and the drawing function of each figure."""
    rows = math.ceil((count := len(_curve_names(result))) / _across(count))
    found: list[Any] = [("Curves", 2.7 * rows, _curves)]
    if len(result.population.fitness):
        found.append(("Population", 5.0, population))
        if result.population.encoded is not None:
            found.append(("Latent space", 4.2, _latent))
    return found


def overview(result: Result, path: str | Path | None) -> Figure:
    parts = sections(result)
    heights = [height for _, height, _ in parts]
    make: Any = Figure
    if path is None:  # pyplot's figures are the ones that notebooks and `plt.show()` display
        from matplotlib.pyplot import figure as make  # type: ignore
    figure = make(figsize=(WIDTH, sum(heights)), layout="constrained")
    panels = figure.subfigures(len(parts), 1, height_ratios=heights, squeeze=False)
    for panel, (_, _, draw) in zip(panels.flat, parts, strict=True):
        draw(panel, result)
    if path is not None:
        storage.write_figure(path, figure)
    return figure


def plain_text() -> Any:
    """A context in which a dollar sign in a user's label is not read as mathematics."""
    return rc_context({"text.parse_math": False})


def heading(column: str) -> str:
    return column.replace("_", " ").capitalize().replace("Qd", "QD").replace(" qd", " QD")


def _across(count: int) -> int:
    return count if count <= 4 else 3 if count <= 6 else 4


def _curve_names(result: Result) -> list[str]:
    """The logged numbers, less the counts of mishaps that never happened."""
    return [
        name
        for name, values in result.metrics.items()
        if name not in ("generation", "evaluations") and (values.any() or name == "max_fitness")
    ]


def _curves(figure: Any, result: Result) -> None:
    names, generations = _curve_names(result), result.metrics["generation"]
    across = _across(len(names))
    for place, name in enumerate(names, start=1):
        axes = figure.add_subplot(math.ceil(len(names) / across), across, place)
        axes.plot(generations, result.metrics[name], marker="o" if len(generations) < 3 else "")
        axes.set(title=heading(name), xlabel="Generation")
        axes.grid(alpha=0.3)


def population(figure: Any, result: Result) -> None:
    if result.task.draw:
        result.task.draw(figure, result.population)
        return
    axes, fitness = figure.add_subplot(), result.population.fitness
    points = np.asarray(result.population.descriptors)
    if points.shape[1] > 2:
        scatter(axes, _principal(points), fitness)
        axes.set(xlabel="Descriptors, principal component 1", ylabel="Principal component 2")
    elif points.shape[1] == 2:
        scatter(axes, points, fitness, result.task.bounds)
        axes.set(xlabel="Descriptor 1", ylabel="Descriptor 2")
    else:
        scatter(axes, np.column_stack([points, fitness]), fitness)
        axes.set(xlabel="Descriptor", ylabel="Fitness")


def _latent(figure: Any, result: Result) -> None:
    living = result.population
    points = _principal(np.asarray(living.encoded))
    colours = {
        "Fitness": living.fitness,
        "Task's last descriptor": living.descriptors[:, -1],
    }
    for half, (name, values) in zip(figure.subfigures(1, 2), colours.items(), strict=True):
        axes = half.add_subplot()
        scatter(axes, points, values, label=name)
        axes.set(xlabel="Principal component 1", ylabel="Principal component 2")


def _principal(points: np.ndarray) -> np.ndarray:
    """The points [n, 2] along their two directions of most spread."""
    centred = points - points.mean(0)
    directions = np.linalg.svd(centred[:: math.ceil(len(points) / 2000)], full_matrices=False)[2]
    return np.pad(centred @ directions[:2].T, ((0, 0), (0, 2 - len(directions[:2]))))
