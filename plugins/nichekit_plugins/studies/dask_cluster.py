"""Runs jobs on a Dask cluster whose workers share a file system with this process."""

import contextlib
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

import filelock

from nichekit.require import describe
from nichekit_plugins.studies import job as jobs
from nichekit_plugins.studies.folder import Job


def run(
    todo: Sequence[Job], client: Any, keep_running_file: Path
) -> Generator[tuple[Job, jobs.Outcome] | None, None, None]:
    """Yields each job as it ends, and None about once a second.

    Dask hands a dead worker's job to another, which goes on from the run's last checkpoint.
    """
    import distributed

    with client, client.as_current(), contextlib.ExitStack() as ending:
        ending.callback(_stop, todo, keep_running_file)
        futures = {
            client.submit(jobs.run_as_worker, job, keep_running_file, pure=False): job
            for job in todo
        }
        while futures:
            with contextlib.suppress(TimeoutError, distributed.client.FutureCancelledError):
                distributed.wait(list(futures), timeout=1, return_when="FIRST_COMPLETED")
            for future in [future for future in futures if future.done()]:
                job = futures.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = jobs.record_failure(job, describe(error))
                yield job, outcome
            yield None


def _stop(todo: Sequence[Job], keep_running_file: Path) -> None:
    """Dask cannot stop a task that has begun. The runs stop themselves, and this waits for them."""
    keep_running_file.unlink(missing_ok=True)
    for job in (job for job in todo if job.lock_file.exists()):
        with contextlib.suppress(filelock.Timeout), filelock.FileLock(job.lock_file, timeout=60):
            pass
