"""Runs one job of a sweep, in whichever process it has been sent to."""

import contextlib
import logging
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from nichekit.config import experiment, gin_files
from nichekit.engine.errors import UserError, describe, in_a_command
from nichekit.files import storage
from nichekit.files.text import read_text
from nichekit.hooks.registry import Registry
from nichekit.machine import compilation, devices
from nichekit.runs.driver import Driver
from nichekit.runs.journal import Interrupted
from nichekit.runs.program import Program
from nichekit.sweeps import own_parts
from nichekit.sweeps.folder import Job

_last_program: dict[object, Program] = {}
_one_at_a_time = threading.Lock()  # gin's state is global, and a Dask worker may have threads


class Outcome(NamedTuple):
    error: str = ""
    warnings: tuple[str, ...] = ()


def work(job: Job, wanted: Path | None = None) -> Outcome:
    """Starts the run, or goes on from its checkpoint. A failure is returned, not raised.

    The run saves and stops once the file `wanted` is gone. That works on any system and machine.
    """

    def halted() -> bool:
        return wanted is not None and not wanted.exists()

    if not job.config.exists():
        if job.error_file.exists():  # the variant could not be built
            return Outcome(read_text(job.error_file).strip())
        return Outcome(f"This worker cannot see {job.variant}. Put --out on a shared file system.")
    with _one_at_a_time, in_a_command(), _collected_warnings() as warnings:
        try:
            with filelock.FileLock(job.lock_file, blocking=False):
                if not halted():
                    job.error_file.unlink(missing_ok=True)
                    _run(job, halted)
        except Interrupted:
            if not halted():
                raise
        except filelock.Timeout:
            return Outcome(f"Another process is working in {job.folder.path}.")
        except Exception as error:
            return failed(job, describe(error))
    return Outcome("", tuple(warnings))


def failed(job: Job, error: str) -> Outcome:
    with contextlib.suppress(UserError):  # the disk may be what failed
        storage.write_text(job.error_file, error + "\n")
    return Outcome(error)


def _run(job: Job, halted: Callable[[], bool]) -> None:
    compilation.set_up_process()
    devices.take_one()
    advance(job, _shared_program, halted)


def advance(
    job: Job,
    program: Callable[[experiment.Experiment], Program],
    halted: Callable[[], bool] = bool,
    objects: Mapping[str, Any] = {},
) -> None:
    """Starts the run in this process, or goes on with it. `objects` are its parts from Python."""
    folder = job.folder
    if folder.record.exists():
        folder.read_record()
        total = f"run.generations = {job.generations()}"
        built = experiment.build([str(folder.config)], [total], Registry(), objects=objects)
        Driver(built, program(built), halted).resume(folder.path, shown=False)
        return
    if not any(folder.checkpoints.glob("*.npz")):  # at most, killed while the folder was made
        shutil.rmtree(folder.path, ignore_errors=True)
    seed = f"run.seed = {job.seed}"
    built = experiment.build([str(job.config)], [seed], Registry(), objects=objects)
    if objects:
        files = {**built.saved.files, own_parts.FILE: (job.variant / own_parts.FILE).read_bytes()}
        built = replace(built, saved=replace(built.saved, files=files))
    Driver(built, program(built), halted).start(folder.path, shown=False)


def _shared_program(built: experiment.Experiment) -> Program:
    """The seeds of a variant share one compilation."""
    settings = gin_files.parse_settings(built.saved.config) | {"run.seed": 0, "run.generations": 0}
    key = (repr(settings), *built.saved.files.values())
    if key not in _last_program:
        _last_program.clear()
        _last_program[key] = Program(built.loop)
    return _last_program[key]


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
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
