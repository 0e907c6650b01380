"""Draws a summary over tasks: its estimates, its performance profiles, and each task's shares."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib import ticker
from matplotlib.figure import Figure

from nichekit_plugins.reports import pages
from nichekit_plugins.studies.across_tasks.bootstrap import Estimate
from nichekit_plugins.studies.across_tasks.estimates import Summary
from nichekit_plugins.studies.figures import line_style, with_legend

_ACROSS = 4


def overall(summary: Summary) -> Figure:
    """Each method's interquartile mean and probability of improvement, with their intervals."""
    methods = summary.methods.values()
    figure = Figure(figsize=(pages.WIDTH, 1 + 0.3 * len(methods)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw_intervals(left, summary, [method.iqm for method in methods], neutral=1)
    _draw_intervals(right, summary, [method.improvement for method in methods], neutral=0.5)
    left.set_xlabel(f"Interquartile mean, as a share of {summary.baseline}")
    right.set_xlabel(f"Probability of beating {summary.baseline}")
    return figure


def profiles(summary: Summary) -> Figure:
    """For each method, the fraction of its runs that score above each share of the baseline."""
    figure = Figure(figsize=(0.7 * pages.WIDTH, 3.8), layout="constrained")
    axes, shares = figure.subplots(), summary.thresholds
    for style, (name, method) in zip(_styles(summary), summary.methods.items(), strict=True):
        value, low, high = method.profile
        axes.plot(shares, value, label=f" {name}", **style)
        axes.fill_between(shares, low, high, color=style["color"], alpha=0.15, lw=0)
    axes.set(xlabel=f"Share of the mean score of {summary.baseline}", ylabel="Runs above it")
    axes.set_xlim(shares[0], shares[-1])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1))
    axes.grid(alpha=0.3)
    return with_legend(figure, letters=80)


def by_task(summary: Summary) -> Figure:
    """Each method's mean share on each task, with its interval."""
    across = min(len(summary.tasks), _ACROSS)
    rows, height = math.ceil(len(summary.tasks) / across), 0.8 + 0.22 * len(summary.methods)
    figure = Figure(figsize=(pages.WIDTH, rows * height), layout="constrained")
    grid = list(figure.subplots(rows, across, sharey=True, squeeze=False).flat)
    for axes, task in zip(grid, summary.tasks, strict=False):
        shares = [method.tasks[task].share for method in summary.methods.values()]
        _draw_intervals(axes, summary, shares, neutral=1)
        axes.set_title(task, fontsize=10)
    for axes in grid[len(summary.tasks) :]:
        axes.remove()
    figure.supxlabel(f"Mean score, as a share of that of {summary.baseline}", fontsize=10)
    return figure


def _draw_intervals(
    axes: Any, summary: Summary, estimates: Sequence[Estimate], neutral: float
) -> None:
    axes.axvline(neutral, color="0.6", lw=1)
    for row, (style, estimate) in enumerate(zip(_styles(summary), estimates, strict=True)):
        axes.plot([estimate.low, estimate.high], [row, row], color=style["color"], lw=2)
        axes.plot(estimate.value, row, "o", color=style["color"], ms=5)
    axes.set_yticks(range(len(estimates)), list(summary.methods))
    axes.set_ylim(len(estimates) - 0.5, -0.5)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{100 * x:g}%"))
    axes.grid(axis="x", alpha=0.3)


def _styles(summary: Summary) -> list[dict[str, Any]]:
    """A style for each method. The baseline is black."""
    return [
        line_style(number) | ({"color": "black"} if name == summary.baseline else {})
        for number, name in enumerate(summary.methods)
    ]
