"""Runs a sweep's missing jobs and keeps count: in this process, in local ones, or on Dask."""

import contextlib
import logging
import re
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import click
import jax

from nichekit import commands, experiments, files
from nichekit_plugins.studies import dask_cluster, folder, job, local_pool
from nichekit_plugins.studies.folder import Job
from nichekit_plugins.studies.job import Outcome
from nichekit_plugins.studies.plan import Variant

_log = logging.getLogger("nichekit")
Show = Callable[[int, int, int, float], None]  # what `experiments.show_runs` yields
Events = Iterator[tuple[Job, Outcome] | None]  # each job as it ends, or None as time passes


def run_here(jobs: Sequence[Job], variants: Mapping[Job, Variant], show: Show) -> dict[Job, str]:
    """Runs the missing jobs in turn in this process, and returns the error of each that failed."""
    todo, runner = folder.missing(jobs), experiments.Runner()

    def events() -> Events:
        for next_job in todo:
            outcome = job.run(next_job, runner, variants[next_job])
            if outcome.error:
                _log.warning("%s failed: %s", next_job.name, outcome.error)
            yield next_job, outcome

    return _follow(events(), todo, len(jobs), show)


def run_for_a_command(jobs: Sequence[Job], workers: int | None, client: Any) -> dict[Job, str]:
    """Is `run_elsewhere` with its progress shown. A signal saves the runs and ends the command."""
    try:
        with (
            commands.handle_signals(lambda number: sys.exit(128 + number)),
            experiments.show_runs(True) as show,
        ):
            return run_elsewhere(jobs, workers, client, show)
    except SystemExit:
        click.echo("Stopped. The same command goes on from here.", err=True)
        raise


def run_elsewhere(
    jobs: Sequence[Job], workers: int | None, client: Any, show: Show
) -> dict[Job, str]:
    """Runs the missing jobs in local processes, or on the Dask `client`, and returns the errors."""
    if not jobs:
        return {}
    todo, on_cpu = folder.missing(jobs), jax.default_backend() == "cpu"
    workers = workers or (experiments.core_count() if on_cpu else jax.local_device_count())
    keep_running_file = jobs[0].variant.with_name(f".wanted-{uuid.uuid4().hex}")
    note = "A running sweep made this file. Its runs stop when it is gone.\n"
    files.write_text(keep_running_file, note)
    if client:
        events = dask_cluster.run(todo, client, keep_running_file)
    else:
        events = local_pool.run(todo, workers, keep_running_file)
    with contextlib.closing(events):  # which waits for the runs to save
        try:
            return _follow(events, todo, len(jobs), show)
        finally:
            keep_running_file.unlink(missing_ok=True)


def _follow(events: Events, todo: Sequence[Job], total: int, show: Show) -> dict[Job, str]:
    """Shows the progress and the warnings of the jobs as they end, and collects their errors."""
    lengths = {path: folder.planned_generations(path) + 1 for path in {j.variant for j in todo}}
    failures: dict[Job, str] = {}
    pending, warned = set(todo), set()
    show(total - len(pending), total, 0, 0.0)
    for event in events:
        if event:
            ended, outcome = event
            pending.remove(ended)
            if outcome.error:
                failures[ended] = outcome.error
            for warning in outcome.warnings:  # once for a variant, whatever the generation
                if (gist := (ended.variant, re.sub(r"\d+", "", warning))) not in warned:
                    warned.add(gist)
                    _log.warning("%s: %s", ended.name, warning)
        under_way = sum(_last_logged(j) / lengths[j.variant] for j in pending)
        show(total - len(pending), total, len(failures), under_way)
    return failures


def _last_logged(running: Job) -> int:
    """The last generation in the run's metrics.csv, or 0."""
    try:
        with (running.run.path / "metrics.csv").open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - 1024))
            return int(file.read().splitlines()[-1].partition(b",")[0])
    except (OSError, ValueError, IndexError):
        return 0
