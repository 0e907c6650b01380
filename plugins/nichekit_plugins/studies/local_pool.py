"""Runs jobs in local processes, and outlives any of them.

`concurrent.futures` would fail every job when one process dies, and leave its processes behind
when the sweep itself is killed.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from nichekit_plugins.studies import job as jobs
from nichekit_plugins.studies.folder import Job


def run(
    todo: Sequence[Job], count: int, keep_running_file: Path
) -> Generator[tuple[Job, jobs.Outcome] | None, None, None]:
    """Yields each job as it ends, and None about once a second."""
    waiting, count, allowed = list(todo), min(count, len(todo)), _allowed_cores()
    workers = [
        _Worker(allowed[i::count] if count <= len(allowed) else allowed, count, keep_running_file)
        for i in range(count)
    ]
    try:
        while waiting or any(worker.busy for worker in workers):
            for worker in workers:
                if waiting and not worker.busy:
                    worker.give(_take_next_job(waiting, worker, workers))
            busy = {worker.pipe: worker for worker in workers if worker.busy}
            for pipe in multiprocessing.connection.wait(list(busy), timeout=1):
                yield busy[pipe].collect()
            yield None
    finally:
        keep_running_file.unlink(missing_ok=True)
        for worker in workers:
            worker.stop()
        for worker in workers:
            worker.wait()


class _Worker:
    def __init__(self, own_cores: list[int], count: int, keep_running_file: Path) -> None:
        self.job: Job | None = None
        self.busy = False
        self.pipe: Any = None
        self._cores, self._arguments = own_cores, (count, keep_running_file)
        self._process: Any = None

    def give(self, job: Job) -> None:
        if not (self._process and self._process.is_alive()):
            context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
            self.pipe, worker_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(worker_end, *self._arguments))
            # XLA sizes its threads by the cores it may use. Left to share them, runs slow down.
            with _on_cores(self._cores):
                self._process.start()
            worker_end.close()
        self.pipe.send(job)
        self.job, self.busy = job, True

    def collect(self) -> tuple[Job, jobs.Outcome]:
        assert self.job
        self.busy = False
        try:
            return self.job, self.pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            code = self._process.exitcode
            how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
            return self.job, jobs.record_failure(self.job, f"Its process {how}.")

    def stop(self) -> None:
        if self._process:
            self.pipe.close()
            if os.name != "nt":  # there it would kill, where here a run saves itself first
                self._process.terminate()

    def wait(self) -> None:
        if self._process:
            self._process.join()


def _take_next_job(waiting: list[Job], worker: _Worker, workers: list[_Worker]) -> Job:
    """A job of the variant that the worker has compiled, or else of one that nobody has."""
    compiled = worker.job and worker.job.variant
    taken = {other.job.variant for other in workers if other.job}
    job = min(waiting, key=lambda job: (job.variant != compiled, job.variant in taken))
    waiting.remove(job)
    return job


def _allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


@contextlib.contextmanager
def _on_cores(allowed: list[int]) -> Iterator[None]:
    """Processes started in here inherit these cores, on systems that allow it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    before = _allowed_cores()
    os.sched_setaffinity(0, allowed)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def _serve(pipe: Any, count: int, keep_running_file: Path) -> None:
    def stop_with_the_sweep() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        keep_running_file.unlink(missing_ok=True)
        signal.raise_signal(signal.SIGTERM)

    os.environ["NICHEKIT_WORKERS"] = str(count)  # so that each run takes only its share of memory
    threading.Thread(target=stop_with_the_sweep, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            pipe.send(jobs.run_as_worker(pipe.recv(), keep_running_file))
