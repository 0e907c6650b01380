"""Runs jobs on a Dask cluster whose workers share a file system with this process."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from nichekit.engine.errors import describe
from nichekit.sweeps import job as jobs
from nichekit.sweeps.folder import Job


def run(
    todo: Sequence[Job], client: Any, wanted: Path
) -> Iterator[tuple[Job, jobs.Outcome] | None]:
    """Yields each job as it ends, and None about once a second.

    Dask hands a dead worker's job to another, which goes on from the run's last checkpoint.
    """
    import distributed

    with client, client.as_current(), contextlib.ExitStack() as ending:
        ending.callback(_stop, todo, wanted)
        futures = {client.submit(jobs.work, job, wanted, pure=False): job for job in todo}
        while futures:
            with contextlib.suppress(TimeoutError, distributed.client.FutureCancelledError):
                distributed.wait(list(futures), timeout=1, return_when="FIRST_COMPLETED")
            for future in [future for future in futures if future.done()]:
                job = futures.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = jobs.failed(job, describe(error))
                yield job, outcome
            yield None


def _stop(todo: Sequence[Job], wanted: Path) -> None:
    """Dask cannot stop a task that has begun. The runs stop themselves, and this waits for them."""
    wanted.unlink(missing_ok=True)
    for job in (job for job in todo if job.lock_file.exists()):
        with contextlib.suppress(filelock.Timeout), filelock.FileLock(job.lock_file, timeout=60):
            pass
