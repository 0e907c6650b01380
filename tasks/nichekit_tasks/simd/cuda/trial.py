"""Tries a kernel on the card in a child process, so that a crash or a hang there ends no run."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit_tasks.simd.cuda import launch
from nichekit_tasks.simd.operations import Unsupported

COMMAND = [sys.executable, "-c", f"from {__name__} import main; main()"]
MOST_SECONDS = 900.0  # XLA alone may compile a robot for minutes
_TIMED_CALLS = 3


class Job(NamedTuple):
    """What the child is to do. It times nothing if there is no `rival`."""

    code: launch.Code
    rows: np.ndarray
    compared_limits: tuple[int, ...]
    timed_limit: int
    rival: bytes  # XLA's own program for these rows, from `jax.export`
    device: int


class Report(NamedTuple):
    """What the child found."""

    outputs: list[list[np.ndarray]]  # of the optimistic pass and of the careful, at each limit
    seconds: float = 0.0
    rival_seconds: float = 0.0


def run_in_child(job: Job) -> Report:
    """Returns the child's report. Raises `Unsupported` if it fails, crashes or takes too long."""
    environment = os.environ | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # this process holds most of the card's memory
        "JAX_TRACEBACK_FILTERING": "off",  # or a note on that would end the child's message
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "exchange")).write_bytes(pickle.dumps(job))
        try:
            child = subprocess.run(
                [*COMMAND, path], env=environment, capture_output=True, timeout=MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise Unsupported(f"its trial on the card took over {MOST_SECONDS:g} s") from None
        if -child.returncode in (signal.SIGINT, signal.SIGTERM):  # which is no fault of the kernel
            raise KeyboardInterrupt
        if child.returncode:
            lines = child.stderr.decode(errors="replace").strip().splitlines()
            cause = f" ({lines[-1]:.200})" if lines else ""
            raise Unsupported(f"its trial on the card ended with status {child.returncode}{cause}")
        return pickle.loads(path.read_bytes())


def main() -> None:
    """The child. It replaces the job in the file that is its argument by its report."""
    path = Path(sys.argv[1])
    job: Job = pickle.loads(path.read_bytes())
    jax.config.update("jax_default_device", jax.local_devices()[job.device])
    rows = jax.device_put(job.rows)
    kernel = jax.jit(lambda rows, limit, careful: launch.run(job.code, rows, limit, careful))
    report = Report(
        [
            [np.asarray(kernel(rows, limit, careful)) for limit in job.compared_limits]
            for careful in (False, True)
        ]
    )
    if job.rival:
        rival = jax.jit(jax.export.deserialize(bytearray(job.rival)).call)
        report = report._replace(
            seconds=_least_time(lambda: kernel(rows, job.timed_limit, False)),
            rival_seconds=_least_time(lambda: rival(rows)),
        )
    path.write_bytes(pickle.dumps(report))


def _least_time(call: Callable[[], Any]) -> float:
    """The seconds of the quickest of a few calls. The first one compiles."""
    times = []
    for _ in range(1 + _TIMED_CALLS):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times[1:])
