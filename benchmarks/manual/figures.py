"""The figures of reproduction.md."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from benchmarks.manual.rows import (
    PAPERS_THRESHOLDS,
    POINTS,
    SCORES,
    THRESHOLD,
    Panel,
    by,
    finals,
    panels,
    read,
    robots,
    unsupervised_panel,
)
from nichekit_plugins.studies import statistics
from nichekit_tasks.locomotion.robots import BLOCKS

COLOURS = {"DNS": "C0", "MAP-Elites": "C1", "Threshold-Elites": "C2", "Cluster-Elites": "C3"}


def maze_points() -> Figure:
    figure, runs = _figure(height=3.8), read("maze_points")
    counts = list(by(POINTS, runs))
    place = {count: index for index, count in enumerate(counts)}
    tuned = by(POINTS, read("threshold_tuned"))
    for axes, score in zip(figure.subplots(1, 2), SCORES, strict=True):
        for name, own in by("algorithm", runs).items():
            series = by(POINTS, own)
            x = [place[count] for count in series]
            mean, half = _intervals(series, score)
            axes.plot(x, mean, "o-", color=COLOURS[name], markersize=4, label=name)
            axes.fill_between(x, mean - half, mean + half, color=COLOURS[name], alpha=0.15, lw=0)
        axes.errorbar(
            [place[count] + 0.12 for count in tuned],
            *_intervals(tuned, score),
            fmt="D",
            color=COLOURS["Threshold-Elites"],
            markerfacecolor="white",
            capsize=3,
            label="Threshold-Elites, tuned",
        )
        axes.set_xticks(range(len(counts)), counts)
        _finish(axes, xlabel="Trajectory points in the descriptor", ylabel=SCORES[score])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def thresholds() -> Figure:
    figure, standard = _figure(), panels("maze_points", POINTS)
    searches = by(POINTS, read("threshold_tuning"))
    colour = COLOURS["Threshold-Elites"]
    for axes, (points, runs) in zip(figure.subplots(1, 2), searches.items(), strict=True):
        series = by(THRESHOLD, runs)
        seeds = [float(run[THRESHOLD]) for run in runs], finals(runs, "qd_score")
        axes.plot(*seeds, ".", color=colour, alpha=0.5, label="A tuning seed")
        means, _ = _intervals(series, "qd_score")
        axes.plot([float(value) for value in series], means, color=colour, label="Their mean")
        dns = finals(standard[points]["DNS"], "qd_score").mean()
        axes.axhline(dns, color=COLOURS["DNS"], label="DNS")
        axes.axvline(float(PAPERS_THRESHOLDS[points]), color="grey", ls=":", label="The paper's")
        axes.locator_params("x", nbins=5)
        _finish(axes, title=f"{points} points", xlabel="Threshold", ylabel=SCORES["qd_score"])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def unsupervised() -> Figure:
    return _strips(unsupervised_panel())


def k_ablation() -> Figure:
    return _strips({f"k = {k}": runs for k, runs in by("dns.k", read("k_ablation")).items()})


def locomotion_curves() -> Figure:
    figure, tasks = _figure(height=5.6), robots()
    grid, legend = figure.subplots(len(SCORES), len(tasks), sharex=True), {}
    for column, (task, panel) in zip(grid.T, tasks.items(), strict=True):
        for axes, score in zip(column, SCORES, strict=True):
            for name, runs in panel.items():
                curves = np.array([run["curves"][score] for run in runs])
                mean, half = statistics.interval(curves * (100 if score == "coverage" else 1))
                x, colour = runs[0]["curves"]["generation"], COLOURS[name.split(",")[0]]
                (legend[name],) = axes.plot(x, mean, "--" if "," in name else "-", color=colour)
                axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.15, lw=0)
            axes.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))
            _finish(axes, ylabel=SCORES[score] * (column[0] is grid[0, 0]))
        column[0].set_title(task)
        column[-1].set_xlabel("Generation")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend))
    return figure


def ant_blocks() -> Figure:
    populations = by("algorithm", read("ant_blocks_populations"))
    figure = _figure(height=0.5 + 8.8 / len(populations))
    row = figure.subplots(1, len(populations), sharey=True)
    for axes, (name, ants) in zip(row, populations.items(), strict=True):
        for x, y, wide, deep in BLOCKS:
            axes.add_patch(Rectangle((x - wide, y - deep), 2 * wide, 2 * deep, color="0.85"))
        x, y, fitness = (finals(ants, column) for column in ("x", "y", "fitness"))
        dots = axes.scatter(x, y, c=fitness, s=5, lw=0, vmin=1500, vmax=4030)
        axes.set(title=f"{name}: {len(ants):,}", xlim=(-31, 31), ylim=(-31, 31), aspect=1)
        axes.title.set_fontsize(9)
    figure.colorbar(dots, ax=row, label="Fitness", shrink=0.75, extend="min", pad=0.01)
    return figure


ALL = {
    draw.__name__: draw
    for draw in (maze_points, thresholds, unsupervised, k_ablation, locomotion_curves, ant_blocks)
}


def _strips(panel: Panel) -> Figure:
    """A dot for each seed, beside the mean and its interval."""
    figure = _figure(height=2.9)
    for axes, score in zip(figure.subplots(1, len(SCORES)), SCORES, strict=True):
        for x, (name, runs) in enumerate(panel.items()):
            values, colour = finals(runs, score), COLOURS.get(name.split(",")[0], "C0")
            axes.plot(np.full(len(values), x - 0.1), values, ".", color=colour, alpha=0.5)
            axes.errorbar(x + 0.1, *statistics.interval(values), fmt="o", c=colour, capsize=3)
        axes.set_xticks(range(len(panel)), [name.replace(", ", ",\n") for name in panel])
        axes.tick_params("x", labelsize=9)
        _finish(axes, xlim=(-0.5, len(panel) - 0.5), ylabel=SCORES[score])
    return figure


def _intervals(series: Panel, score: str) -> np.ndarray:
    return np.array([statistics.interval(finals(runs, score)) for runs in series.values()]).T


def _figure(height: float = 3.3) -> Figure:
    return Figure(figsize=(10, height), layout="constrained")


def _finish(axes: Axes, **settings: Any) -> None:
    axes.set(ylim=(0, 1.05 * axes.get_ylim()[1]), **settings)
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
