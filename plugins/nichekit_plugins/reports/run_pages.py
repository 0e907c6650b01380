"""Writes report.html, explore.html and population.csv into a run's folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nichekit import Result, commands
from nichekit.experiments import StoredRun
from nichekit_plugins.reports import explorer, figures, listing, pages

_REPORT, _EXPLORER, _LISTING = "report.html", "explore.html", "population.csv"


def write_all(result: Result, folder: Path) -> Path:
    """Writes every page of a run that has ended, and returns the path of its report."""
    if listed := listing.rows(result):
        listing.write(folder / _LISTING, listed)
    task_is_stored = "task" not in StoredRun(folder).read_provenance().python_roles
    title = result.title if task_is_stored else folder.resolve().name
    replay = _replay_command(result, folder) if task_is_stored else ""
    explorer.make_page(result, title, replay).save(folder / _EXPLORER)
    final = {pages.heading(name): values[-1].item() for name, values in result.metrics.items()}
    table, noisy = listing.excerpt(listed), not result.task.deterministic
    return write_report(folder, title, final, figures.by_title(result), table, noisy)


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


def _replay_command(result: Result, folder: Path) -> str:
    """The command that plays an individual, without its id. It is empty if none can be played."""
    if not result.task.replay or result.population.ids.min(initial=0) < 0:
        return ""
    path = f"./{folder}" if str(folder).startswith("-") else str(folder)
    return commands.command_line(["nichekit", "replay", path, "--id"])
