"""Writes the report on many runs: its page, its two CSV tables and its PDF figures."""

import csv
import io
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context

from nichekit import UserError, files
from nichekit.experiments import format_number
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import figures, panels, statistics, summary
from nichekit_plugins.studies.panels import Panel
from nichekit_plugins.studies.summary import RunSummary

_log = logging.getLogger("nichekit")
PAGE = "report.html"
TEST_COLUMNS = ["panel", "metric", *statistics.Comparison._fields]


def write_for_sweep(path: Path, runs: Sequence[RunSummary]) -> list[Panel]:
    """Writes a sweep's rows.jsonl, and then its report."""
    summary.write_rows(path / "rows.jsonl", [run for run in runs if run.metrics])
    return write(path, runs)


def write(path: Path, runs: Sequence[RunSummary]) -> list[Panel]:
    """Reports on the runs that have finished, and lists the others."""
    sorted_panels = panels.sort(runs)
    _write_table(path / "summary.csv", [summary_row(run) for run in runs], [])
    _write_table(path / "comparisons.csv", test_rows(sorted_panels), TEST_COLUMNS)
    pictures = _Pictures(path / "figures")
    varied = panels.varying(run.factors for run in runs if run.metrics)
    with rc_context({"text.parse_math": False}):  # a label may hold a dollar sign
        against = {
            axis: pictures.add(f"final-by-{axis}", figures.against(axis, sorted_panels, varied))
            for axis in varied
            if "." in axis and len({run.factors.get(axis) for run in runs} - {None}) > 1
        }
        sections = [_section(panel, n, pictures) for n, panel in enumerate(sorted_panels, start=1)]
    pictures.remove_stale()
    pages.write(
        path / PAGE,
        "sweep.html",
        title=path.resolve().name,
        runs=runs,
        unfinished=[run for run in runs if not run.metrics],
        against=against,
        sections=sections,
    )
    return sorted_panels


def too_few_seeds(panel: Panel) -> str:
    """A warning if some pair in the panel could not differ significantly whatever its scores."""
    if all(c.enough_seeds for c in panel.comparisons[panel.scores[0]]):
        return ""
    return (
        f"Too few seeds for significance: comparing {len(panel.groups)} variants takes at least "
        f"{statistics.seeds_needed(len(panel.groups))} seeds of each."
    )


def final_scores(panel: Panel) -> dict[str, list[str]]:
    """For each variant, the mean and the 95% interval of each score, as text."""

    def cell(values: Any) -> str:
        mean, half = map(float, statistics.interval(values))
        return format_number(mean) + (f" ± {float(f'{half:.2g}'):g}" if half >= 0 else "")

    finals = [panel.finals(score) for score in panel.scores]
    return {name: [cell(final[name]) for final in finals] for name in panel.groups}


class _Pictures:
    """Saves each figure as a PDF, and returns it ready for the page."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._written: set[Path] = set()

    def add(self, name: str, figure: Any) -> str:
        path = self._folder / (re.sub(r"[^\w.=-]+", "_", name, flags=re.ASCII)[:120] + ".pdf")
        with files.writing(self._folder):
            self._folder.mkdir(exist_ok=True)
        image = pages.embed(figure)
        with files.replacing(path) as file:
            figure.savefig(file, format="pdf", dpi=200, metadata={"CreationDate": None})
        self._written.add(path)
        return image

    def keep(self, pattern: str) -> None:
        """Spares the figures that cannot be drawn again here."""
        self._written.update(self._folder.glob(f"{pattern}*.pdf"))

    def remove_stale(self) -> None:
        for path in set(self._folder.glob("*.pdf")) - self._written:
            if re.match(r"final-by-|\d+-(curves|populations)", path.name):
                path.unlink()


def _section(panel: Panel, number: int, pictures: _Pictures) -> dict[str, Any]:
    suffix = f"-{panel.title}" if panel.title else ""
    section = {
        "panel": panel,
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


def _write_table(path: Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
    text = io.StringIO()
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    names.sort(key=lambda name: name in ("seconds", "cpu_seconds", "error"))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {name: pages.escape_formula(value) for name, value in row.items()} for row in rows
    )
    files.write_text(path, text.getvalue())
