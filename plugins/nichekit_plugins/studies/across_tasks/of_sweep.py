"""Sums up a sweep over its panels, against the baseline that the user chose for it."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nichekit import UserError, files, require
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import outputs, trainings, verdicts
from nichekit_plugins.studies.across_tasks import estimates, report
from nichekit_plugins.studies.across_tasks.estimates import Score, Summary
from nichekit_plugins.studies.panels import Panel

_FILE = "baseline.json"  # which keeps the choice, so that later reports stay up to date
_log = logging.getLogger("nichekit")


class Choice(NamedTuple):
    """The baseline, and the score to sum up. By default that is each panel's first."""

    baseline: str
    score: str | None = None


def summarise(panels: Sequence[Panel], choice: Choice) -> Summary:
    """Each panel counts as one task."""
    if not panels:
        raise UserError("No run has finished, so there is nothing to sum up.")
    require.choice("baseline", choice.baseline, {name for p in panels for name in p.groups})
    if choice.score is not None:
        require.choice("score", choice.score, {name for p in panels for name in p.scores})
    scores = [
        Score(
            method,
            panel.title or verdicts.task_of(panel),
            run.seed,
            run.finals.get(choice.score or panel.main_score, float("nan")),
            run.factors.get(trainings.AXIS, ""),
        )
        for panel in panels
        for method, runs in panel.groups.items()
        for run in runs
    ]
    return estimates.summarise(scores, choice.baseline)


def write(
    path: Path,
    panels: Sequence[Panel],
    pictures: outputs.Pictures,
    choice: Choice | None,
    unfinished: int,
) -> dict[str, Any] | None:
    """Writes the summary for this choice, or else for the folder's last one, if there was one.

    Returns what the page shows of it. `unfinished` counts the runs that are in no panel.
    """
    if choice:
        summary = summarise(panels, choice)
        remember(path, choice)
    elif not (path / _FILE).exists():
        return None
    else:
        try:
            summary = summarise(panels, choice := _read(path / _FILE))
        except UserError as error:  # new variants may have changed the labels
            _log.warning("The summary over tasks is dropped. Choose its baseline again. %s", error)
            for name in (_FILE, *report.FILES):
                (path / name).unlink(missing_ok=True)
            return None
    scores = dict.fromkeys(pages.heading(choice.score or panel.main_score) for panel in panels)
    caption = f"{' or '.join(scores)}, as a share of that of {choice.baseline}."
    others = [name for name in summary.methods if name != choice.baseline]
    findings = [report.verdict(summary, name) for name in others[:1]]
    if len(others) > 1:
        findings[0] += f" It is the best of {len(others)}, and picking it flatters that interval."
    if unfinished:
        note = f"Runs that failed or have not finished are left out: {unfinished}."
        note += " A method that lacks its worst runs seems better than it is."
        summary = summary._replace(left_out=[*summary.left_out, note])
    return report.write(path, summary, pictures, caption) | {"verdicts": findings}


def remember(path: Path, choice: Choice) -> None:
    files.write_text(path / _FILE, json.dumps(choice._asdict()) + "\n")


def _read(file: Path) -> Choice:
    try:
        return Choice(**json.loads(files.read_text(file)))
    except (TypeError, ValueError):
        raise UserError(f"{file} is damaged.") from None
