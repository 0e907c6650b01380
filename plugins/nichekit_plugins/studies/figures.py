"""Draws the figures that compare variants: mean curves, final scores and populations."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure

import nichekit
from nichekit import UserError
from nichekit_plugins.reports import figures as run_figures
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import statistics
from nichekit_plugins.studies.panels import Panel, label
from nichekit_plugins.studies.summary import RunSummary

_ACROSS = 4
_DASHES = ("-", "--", ":", "-.")


def curves(panel: Panel) -> Figure:
    """Each variant's mean against evaluations, within its 95% interval."""
    figure, axes = _grid(panel.logged)
    for number, (name, runs) in enumerate(panel.groups.items()):
        shared = functools.reduce(np.intersect1d, (r.metrics["generation"] for r in runs))
        rows = [
            {n: v[np.isin(r.metrics["generation"], shared)] for n, v in r.metrics.items()}
            for r in runs
        ]
        logged = np.mean([row["evaluations"] for row in rows], axis=0)
        for score, plot in axes.items():
            values = [row[score] for row in rows]
            mean, half = statistics.interval(np.array(values, float))
            style = line_style(number) | {"marker": "o" if len(logged) < 3 else ""}
            plot.plot(logged, mean, label=f" {name}", **style)
            plot.fill_between(
                logged, mean - half, mean + half, color=style["color"], alpha=0.2, lw=0
            )
            plot.set_xlabel("Evaluations")
            plot.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    return with_legend(figure)


def against(parameter: str, panels: Sequence[Panel], axes_varied: Sequence[str]) -> Figure:
    """The final scores against one parameter, with a line for each choice of the other factors."""
    others = [axis for axis in axes_varied if axis != parameter]
    lines: dict[str, dict[str, Sequence[RunSummary]]] = defaultdict(dict)
    for panel in panels:
        for runs in panel.groups.values():
            if (value := runs[0].factors.get(parameter)) is not None:
                name = label(runs[0].factors, others)
                if value in lines[name]:  # the same variant, at another budget
                    name = f"{name} ({panel.title})"
                lines[name][value] = runs
    values = list(dict.fromkeys(value for line in lines.values() for value in line))
    places = _places(values)
    figure, axes = _grid([s for s in panels[0].scores if all(s in p.scores for p in panels)])
    for score, plot in axes.items():
        for number, (name, line) in enumerate(lines.items()):
            shown = sorted(line, key=places.__getitem__)
            finals = (np.array([r.finals[score] for r in line[v]], float) for v in shown)
            mean, half = np.array([statistics.interval(final) for final in finals]).T
            x = [places[value] for value in shown]
            plot.errorbar(
                x, mean, half, label=f" {name}", marker="o", ms=4, capsize=2, **line_style(number)
            )
        if min(places.values()) > 0 and max(places.values()) >= 20 * min(places.values()):
            plot.set_xscale("log")
            plot.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:g}"))
        else:
            plot.set_xticks(list(places.values()), list(places), rotation=45 * (len(values) > 6))
        plot.set_xlabel(parameter)
    return with_legend(figure) if len(lines) > 1 else figure


def populations(panel: Panel) -> Figure:
    """Each variant's population under the first seed that has one, on one colour scale."""
    shown = {
        name: (run.seed, run.folder)
        for name, runs in panel.groups.items()
        for run in runs[::-1]
        if run.folder
    }
    if not shown:
        raise UserError("These runs were given as rows, which hold none.")
    across = min(len(shown), _ACROSS)
    rows, side = math.ceil(len(shown) / across), pages.WIDTH / max(across, 3)
    figure = Figure(figsize=(side * across, 0.92 * side * rows), layout="constrained")
    cells = figure.subfigures(rows, across, squeeze=False).flat
    fitness = []
    for cell, (name, (seed, path)) in zip(cells, shown.items(), strict=False):
        result = nichekit.load(path)
        cell.suptitle(f"{name}, seed {seed}", fontsize=9, wrap=True)
        if len(result.population.fitness):
            run_figures.draw_population(result, cell)
            fitness.append(result.population.fitness)
    for axes in figure.get_axes():
        for dots in (c for c in axes.collections if c.colorbar):
            dots.set_clim(min(map(np.min, fitness)), max(map(np.max, fitness)))
    if len(shown) > _ACROSS:
        # In a PDF, each rasterized artist would hold on to a picture of the whole figure.
        for artist in figure.findobj(lambda artist: artist.get_rasterized()):
            artist.set_rasterized(False)
    return figure


def _grid(scores: Sequence[str]) -> tuple[Figure, dict[str, Any]]:
    across = min(len(scores), 3)
    rows = math.ceil(len(scores) / across)
    figure = Figure(figsize=(pages.WIDTH, 3.1 * rows + 0.4), layout="constrained")
    axes = {}
    for place, score in enumerate(scores, start=1):
        axes[score] = figure.add_subplot(rows, across, place, title=pages.heading(score))
        axes[score].grid(alpha=0.3)
    return figure, axes


def with_legend(figure: Figure, letters: int = 120) -> Figure:
    """Adds a legend below the figure, in lines of about so many `letters`."""
    # Labels begin with a space, because Matplotlib hides one that begins with an underscore.
    handles, names = figure.axes[0].get_legend_handles_labels()
    across = max(1, min(len(names), letters // (max(map(len, names)) + 8)))
    figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(names) / across))
    figure.legend(handles, names, loc="outside lower center", ncols=across, frameon=False)
    return figure


def line_style(number: int) -> dict[str, Any]:
    return {"color": colormaps["tab10"](number % 10), "linestyle": _DASHES[number // 10 % 4]}


def _places(values: Sequence[str]) -> dict[str, float]:
    try:
        return {value: float(value) for value in values}
    except ValueError:
        return {value: place for place, value in enumerate(values)}
