"""Writes report.html, explore.html and population.csv into a run's folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nichekit import Result
from nichekit.experiments import StoredRun
from nichekit_plugins.reports import figures, listing, pages
from nichekit_plugins.reports.explorer.page import make_page

_REPORT, _EXPLORER, _LISTING = "report.html", "explore.html", "population.csv"


def write_all(result: Result, folder: Path) -> list[Path]:
    """Writes the pages of a run that has ended, and returns their paths."""
    if listed := listing.rows(result):
        listing.write(folder / _LISTING, listed)
    task_is_stored = "task" not in StoredRun(folder).read_provenance().python_roles
    title = title_of(result) if task_is_stored else folder.resolve().name
    has_ids = result.population.ids.min(initial=0) >= 0
    replays = bool(task_is_stored and result.task.replay and has_ids)
    make_page(result, title, in_folder=True, replays=replays).save(folder / _EXPLORER)
    final = {pages.heading(name): values[-1].item() for name, values in result.metrics.items()}
    table, noisy = listing.excerpt(listed), not result.task.deterministic
    report = write_report(folder, title, final, figures.by_title(result), table, noisy)
    return [folder / _EXPLORER, report]


def title_of(result: Result) -> str:
    """The run's name, with what the task says sets it apart from others of its kind."""
    caption = result.task.hints.get("caption")
    return f"{result.title} ({caption})" if caption else result.title


def write_report(
    folder: Path,
    title: str,
    final: Mapping[str, float],
    titled_figures: Mapping[str, Any],
    table: Sequence[Mapping[str, str]] = (),
    noisy: bool = False,
) -> Path:
    """Writes report.html, with the `final` numbers, the figures and a `table` of individuals.

    `noisy` is used for a run whose record is too old to say whether its task is.
    """
    run = StoredRun(folder)
    pages.write(
        run.path / _REPORT,
        "run.html",
        title=title,
        final=final,
        figures={name: pages.embed(figure) for name, figure in titled_figures.items()},
        table=table,
        record={"noisy": noisy} | run.read_record(),
        explorable=(run.path / _EXPLORER).exists(),
        config=run.read_config(),
    )
    return run.path / _REPORT
