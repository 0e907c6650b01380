"""Runs one job of a sweep, in whichever process it has been sent to."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock

from nichekit import UserError, commands, files, require
from nichekit.experiments import Runner, RunSpec
from nichekit_plugins.studies import devices, folder
from nichekit_plugins.studies.folder import Job
from nichekit_plugins.studies.plan import Variant

_workers_runner = Runner()  # it keeps the last variant's compilation for that variant's next seed
_one_at_a_time = threading.Lock()  # gin's state is global, and a Dask worker may have threads


class Outcome(NamedTuple):
    error: str = ""
    warnings: tuple[str, ...] = ()


def run(
    job: Job,
    runner: Runner,
    variant: Variant | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Outcome:
    """Starts the job's run, or goes on from its checkpoint. A failure is returned, not raised.

    Give the planned `variant` if it has Python objects, which its folder cannot hold.
    """
    if not folder.is_built(job.variant):
        if job.error_file.exists():
            return Outcome(files.read_text(job.error_file).strip())
        return Outcome(f"This worker cannot see {job.variant}. Put --out on a shared file system.")
    objects, provenance = (
        (variant.experiment.objects, variant.provenance) if variant else ({}, None)
    )
    try:
        with filelock.FileLock(job.lock_file, blocking=False):
            if not should_stop():
                job.error_file.unlink(missing_ok=True)
                spec = _spec_of(job).override(**objects)
                runner.run(spec, job.run.path, should_stop=should_stop, provenance=provenance)
    except filelock.Timeout:
        return Outcome(f"Another process is working in {job.run.path}.")
    except Exception as error:
        return record_failure(job, require.describe(error))
    return Outcome()


def run_as_worker(job: Job, keep_running_file: Path | None = None) -> Outcome:
    """Sets this process up for a command's sweep, runs the job, and returns its warnings too.

    The run saves and stops once `keep_running_file` is gone. That works on any system and machine.
    """

    def should_stop() -> bool:
        return keep_running_file is not None and not keep_running_file.exists()

    with _one_at_a_time, commands.in_a_command(), _collect_warnings() as warnings:
        commands.set_up_process()
        devices.take_one()
        outcome = run(job, _workers_runner, should_stop=should_stop)
    return outcome if outcome.error else Outcome("", tuple(warnings))


def record_failure(job: Job, error: str) -> Outcome:
    with contextlib.suppress(UserError):  # the disk may be what failed
        files.write_text(job.error_file, error + "\n")
    return Outcome(error)


def _spec_of(job: Job) -> RunSpec:
    """A run that has begun keeps its own config, but takes the length that is now planned."""
    if not job.run.exists():
        return RunSpec.from_folder(job.variant).override(f"run.seed = {job.seed}")
    job.run.read_record()  # a newer or damaged record says more than its config could
    planned = folder.settings_of(job.variant)
    lengths = (f"{key} = {planned.get(key)}" for key in ("run.evaluations", "run.generations"))
    return RunSpec.from_folder(job.run.path).override(*lengths)


@contextlib.contextmanager
def _collect_warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("nichekit")
    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)
