"""Turns a summary over tasks into sentences, tables and figures, and writes those."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import rc_context

from nichekit import files
from nichekit_plugins.studies import outputs, verdicts
from nichekit_plugins.studies.across_tasks import figures, latex
from nichekit_plugins.studies.across_tasks.bootstrap import Estimate
from nichekit_plugins.studies.across_tasks.estimates import Method, OnTask, Summary

FILES = ("bench.csv", "tasks.csv", "table.tex")
_MARKS = {1: " ▲", 0: "", -1: " ▼"}
_SOUND_RUNS = 5  # with fewer on a task, a bootstrap's interval tends to be too narrow


def write(
    path: Path,
    summary: Summary,
    pictures: outputs.Pictures,
    caption: str,
    costs: Mapping[str, float] = {},
) -> dict[str, Any]:
    """Writes the `FILES` and the figures. Returns what the template across_tasks.html shows.

    The `costs` are each method's time for a generation, as a multiple of the baseline's.
    """
    outputs.write_table(path / "bench.csv", method_rows(summary, costs))
    outputs.write_table(path / "tasks.csv", _task_rows(summary))
    overall = overall_table(summary, costs)
    shares = task_table(summary, intervals=False)
    joined = [[*left, *right[1:]] for left, right in zip(overall, shares, strict=True)]
    comment = " ".join([caption, "An arrow marks a significant difference.", *warnings(summary)])
    files.write_text(path / "table.tex", latex.tabular(joined, comment))
    with rc_context({"text.parse_math": False}):  # a name may hold a dollar sign
        drawn = {
            name: pictures.add(f"all-tasks-{name.replace('_', '-')}", draw(summary))
            for name, draw in (
                ("overall", figures.overall),
                ("profiles", figures.profiles),
                ("by_task", figures.by_task),
            )
        }
    return {
        "baseline": summary.baseline,
        "caption": caption,
        "warnings": warnings(summary),
        "overall": overall,
        "by_task": task_table(summary, intervals=True),
        "figures": drawn,
    }


def verdict(summary: Summary, name: str) -> str:
    """One method's result, in two sentences."""
    method, baseline = summary.methods[name], summary.baseline
    value, low, high = method.iqm
    name, baseline = verdicts.quoted(name), verdicts.quoted(baseline)
    if math.isnan(low):
        return f"{name} scores {value:.1%} of {baseline}. A verdict needs more seeds."
    finding = "better than" if low > 1 else "worse than" if high < 1 else "not found to differ from"
    signs = [on_task.sign for on_task in method.tasks.values()]
    return (
        f"{name} is {finding} {baseline}, at {value:.1%} of its score (95% interval {low:.1%} to "
        f"{high:.1%}). It is significantly ahead on {signs.count(1)} of {len(signs)} tasks, and "
        f"behind on {signs.count(-1)}."
    )


def warnings(summary: Summary) -> list[str]:
    fewest = min(task.runs for method in summary.methods.values() for task in method.tasks.values())
    few = f"With fewer than {_SOUND_RUNS} seeds on a task, the intervals may be too narrow."
    return [*summary.left_out, few] if 1 < fewest < _SOUND_RUNS else list(summary.left_out)


def overall_table(summary: Summary, costs: Mapping[str, float] = {}) -> list[list[str]]:
    """A row of texts for each method, under a row of headings."""
    rows = [["Method", "IQM (95% interval)", "P(improvement)", *(["Cost"] if costs else [])]]
    for name, method in summary.methods.items():
        cells = ["100%", "50%"]
        if name != summary.baseline:
            cells = [_with_interval(method.iqm, 1), _with_interval(method.improvement, 0)]
        rows.append([_title(name, method), *cells, *([f"{costs[name]:.1f}x"] if costs else [])])
    return rows


def method_rows(summary: Summary, costs: Mapping[str, float] = {}) -> list[dict[str, Any]]:
    """The rows of bench.csv."""
    return [
        {"algorithm": name}
        | _numbers(("iqm", "low", "high"), method.iqm)
        | _numbers(("improvement", "improvement_low", "improvement_high"), method.improvement)
        | {
            "tasks_above": sum(task.sign > 0 for task in method.tasks.values()),
            "tasks_below": sum(task.sign < 0 for task in method.tasks.values()),
            "runs": sum(task.runs for task in method.tasks.values()),
            "trainings": method.trainings,
        }
        | ({"cost": round(costs[name], 2)} if costs else {})
        for name, method in summary.methods.items()
    ]


def _task_rows(summary: Summary) -> list[dict[str, Any]]:
    return [
        {"algorithm": name, "task": task, "runs": on_task.runs, "mean": on_task.mean}
        | _numbers(("share", "low", "high"), on_task.share)
        | _numbers(("improvement", "p", "p_holm"), (on_task.improvement, on_task.p, on_task.p_holm))
        | {"mark": on_task.sign}
        for name, method in summary.methods.items()
        for task, on_task in method.tasks.items()
    ]


def task_table(summary: Summary, intervals: bool) -> list[list[str]]:
    """Each method's share on each task, as `overall_table` has its rows."""

    def cell(on_task: OnTask) -> str:
        share = _with_interval(on_task.share, 0) if intervals else f"{on_task.share.value:.0%}"
        return share + _MARKS[on_task.sign]

    rows = [["Method", *summary.tasks]]
    for name, method in summary.methods.items():
        cells = ["100%" if name == summary.baseline else cell(t) for t in method.tasks.values()]
        rows.append([name, *cells])
    return rows


def _title(name: str, method: Method) -> str:
    return f"{name} ({method.trainings} trainings)" if method.trainings > 1 else name


def _with_interval(estimate: Estimate, decimals: int) -> str:
    value, low, high = (f"{100 * x:.{decimals}f}" for x in estimate)
    return f"{value}%" if math.isnan(estimate.low) else f"{value}% ({low} to {high})"


def _numbers(names: tuple[str, ...], values: tuple[float, ...]) -> dict[str, float]:
    return {name: float(f"{value:.5g}") for name, value in zip(names, values, strict=True)}
