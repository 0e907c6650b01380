"""Sees a sweep's missing jobs through, wherever they run, and keeps count."""

import contextlib
import logging
import re
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, cast

import jax

from nichekit.files import storage
from nichekit.machine import limits
from nichekit.sweeps import cluster, folder, pool
from nichekit.sweeps.folder import Job
from nichekit.sweeps.job import Outcome

_log = logging.getLogger("nichekit")
# Runs ended, of how many, how many of those failed, and the runs' worth done of those under way.
Progress = Callable[[int, int, int, float], None]


def finish(
    jobs: Sequence[Job], workers: int | None, client: Any, progress: Progress
) -> dict[Job, str]:
    """Runs what is missing, on Dask if there is a `client`. Returns the error of each failure."""
    if not jobs:
        return {}
    todo = folder.missing(jobs)
    workers = workers or (
        limits.core_count() if jax.default_backend() == "cpu" else jax.local_device_count()
    )
    wanted = jobs[0].variant.with_name(f".wanted-{uuid.uuid4().hex}")
    storage.write_text(wanted, "A running sweep made this file. Its runs stop when it is gone.\n")
    events = cluster.run(todo, client, wanted) if client else pool.run(todo, workers, wanted)
    lengths = {job.variant: job.generations() + 1 for job in todo if job.config.exists()}
    failures: dict[Job, str] = {}
    pending, warned = set(todo), set()
    progress(len(jobs) - len(todo), len(jobs), 0, 0.0)
    with contextlib.ExitStack() as ending:
        ending.callback(cast(Generator, events).close)  # which waits for the runs to save
        ending.callback(wanted.unlink, missing_ok=True)
        for event in cast(Iterator[tuple[Job, Outcome] | None], events):
            if event:
                job, outcome = event
                pending.remove(job)
                if outcome.error:
                    failures[job] = outcome.error
                for warning in outcome.warnings:  # once for a variant, whatever the generation
                    if (gist := (job.variant, re.sub(r"\d+", "", warning))) not in warned:
                        warned.add(gist)
                        _log.warning("%s: %s", job.name, warning)
            part = sum(_logged(job) / lengths.get(job.variant, 1) for job in pending)
            progress(len(jobs) - len(pending), len(jobs), len(failures), part)
    return failures


def _logged(job: Job) -> int:
    """The last generation in the run's metrics.csv."""
    try:
        with job.folder.metrics.open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - 1024))
            return int(file.read().splitlines()[-1].partition(b",")[0])
    except (OSError, ValueError, IndexError):
        return 0
