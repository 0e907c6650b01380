"""Runs jobs on a Dask cluster whose workers share a file system with this process."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from nichekit.engine.errors import UserError, describe
from nichekit.sweeps import job as jobs
from nichekit.sweeps.folder import Job


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise UserError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {address}. {describe(error)}") from None


def run(todo: Sequence[Job], client: Any) -> Iterator[tuple[Job, jobs.Outcome] | None]:
    """Yields each job as it ends, and None about once a second.

    Dask hands a dead worker's job to another, which goes on from the run's last checkpoint.
    """
    import distributed

    with client, client.as_current():
        futures = {client.submit(jobs.work, job, pure=False): job for job in todo}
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
