"""Writes the report on many runs: its page, its two CSV tables and its PDF figures."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from matplotlib import rc_context

from nichekit import UserError
from nichekit.experiments import format_number
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import figures, outputs, panels, statistics, summary, verdicts
from nichekit_plugins.studies.across_tasks import of_sweep
from nichekit_plugins.studies.across_tasks.of_sweep import Choice
from nichekit_plugins.studies.panels import Panel
from nichekit_plugins.studies.summary import RunSummary

_log = logging.getLogger("nichekit")
PAGE = "report.html"
TEST_COLUMNS = ["panel", "metric", *statistics.Comparison._fields]


class Report(NamedTuple):
    """What was written. `across` is the page's summary over tasks, if it has one."""

    panels: list[Panel]
    across: dict[str, Any] | None


def write_for_sweep(path: Path, runs: Sequence[RunSummary], choice: Choice | None = None) -> Report:
    """Writes a sweep's rows.jsonl, and then its report."""
    summary.write_rows(path / "rows.jsonl", [run for run in runs if run.metrics])
    return write(path, runs, choice)


def write(path: Path, runs: Sequence[RunSummary], choice: Choice | None = None) -> Report:
    """Reports on the runs that have finished, and lists the others."""
    sorted_panels = panels.sort(runs)
    outputs.write_table(path / "summary.csv", [summary_row(run) for run in runs])
    outputs.write_table(path / "comparisons.csv", test_rows(sorted_panels), TEST_COLUMNS)
    pictures = outputs.Pictures(path / "figures")
    unfinished = [run for run in runs if not run.metrics]
    try:
        across = of_sweep.write(path, sorted_panels, pictures, choice, len(unfinished))
    except UserError as error:
        if not choice:
            raise
        write(path, runs)
        raise UserError(f"{error} {path / PAGE} has the rest of the report.") from None
    varied = panels.varied_axes(run for run in runs if run.metrics)
    with rc_context({"text.parse_math": False}):  # a label may hold a dollar sign
        against = {
            axis: pictures.add(f"final-by-{axis}", figures.against(axis, sorted_panels, varied))
            for axis in varied
            if "." in axis and len({run.factors.get(axis) for run in runs} - {None}) > 1
        }
        sections = [_section(path, panel, n, pictures) for n, panel in enumerate(sorted_panels, 1)]
    pictures.remove_stale()
    pages.write(
        path / PAGE,
        "sweep.html",
        title=path.resolve().name,
        runs=runs,
        unfinished=[(panels.label(r.factors, r.factors) or r.variant, r) for r in unfinished],
        winner=verdicts.winner,
        against=against,
        sections=sections,
        across=across,
    )
    return Report(sorted_panels, across)


def too_few_seeds(panel: Panel) -> str:
    """A warning if some pair in the panel could not differ significantly whatever its scores."""
    if all(c.enough_seeds for c in panel.comparisons[panel.scores[0]]):
        return ""
    return verdicts.too_few_seeds(len(panel.groups))


def final_scores(panel: Panel) -> dict[str, list[str]]:
    """For each variant, the mean and the 95% interval of each score, as text."""

    def cell(values: Any) -> str:
        mean, half = map(float, statistics.interval(values))
        return format_number(mean) + (f" ± {float(f'{half:.2g}'):g}" if half >= 0 else "")

    finals = [panel.finals(score) for score in panel.scores]
    return {name: [cell(final[name]) for final in finals] for name in panel.groups}


def _link(path: Path, run: RunSummary) -> str:
    """The address of the run's own page from the report in `path`, or "" if it has none here."""
    if not run.folder:
        return ""
    for name in ("explore.html", PAGE, "metrics.csv"):
        if (page := run.folder.resolve() / name).exists():
            relative = Path(os.path.relpath(page, path.resolve())).as_posix()
            return f"./{quote(os.fsencode(relative))}"
    return ""


def _section(path: Path, panel: Panel, number: int, pictures: outputs.Pictures) -> dict[str, Any]:
    suffix, groups = f"-{panel.title}" if panel.title else "", panel.groups
    rules = {name: runs[0].component_name("competition") for name, runs in groups.items()}
    section = {
        "panel": panel,
        "verdict": verdicts.verdict(panel),
        "task": verdicts.task_of(panel),
        "settings": verdicts.shared_settings(panel),
        "competitions": rules if any(rule not in name for name, rule in rules.items()) else {},
        "highest": [verdicts.highest(panel, s) if len(groups) > 1 else [] for s in panel.scores],
        "links": {
            name: sorted((run.seed, _link(path, run)) for run in runs)
            for name, runs in groups.items()
        },
        "finals": final_scores(panel),
        "warning": too_few_seeds(panel),
        "curves": pictures.add(f"{number}-curves{suffix}", figures.curves(panel)),
    }
    try:
        drawn = pictures.add(f"{number}-populations{suffix}", figures.populations(panel))
    except UserError as error:  # the numbers need no plugin, so they are still worth showing
        pictures.keep("*-populations")
        if any(run.folder for run in panel.runs):
            _log.warning("The populations cannot be drawn, and any earlier figure stays. %s", error)
        return section | {"populations": "", "fault": str(error)}
    return section | {"populations": drawn}


def test_rows(sorted_panels: Sequence[Panel]) -> list[dict[str, Any]]:
    return [
        {"panel": panel.title, "metric": score, **comparison._asdict()}
        for panel in sorted_panels
        for score, comparisons in panel.comparisons.items()
        for comparison in comparisons
    ]


def summary_row(run: RunSummary) -> dict[str, Any]:
    row = {"run": run.name, **run.factors, "seed": run.seed, "status": run.status}
    row |= {clock: run.record.get(clock, "") for clock in ("seconds", "cpu_seconds")}
    row["error"] = run.error
    for name, value in run.finals.items():
        while name in row:
            name = f"metric_{name}"
        row[name] = value
    return row
