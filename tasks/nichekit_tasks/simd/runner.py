"""Runs machine code over a batch, on as many threads as the process has cores."""

import ctypes
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky
import numpy as np

from nichekit_tasks.simd import interruptible_wait, machine, slots

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
# Calls through ctypes free the interpreter's lock. See driver.ll for the parameters.
_DRIVE = ctypes.CFUNCTYPE(
    None, *[_POINTER] * 3, _COUNT, _COUNT, _POINTER, *[_POINTER, _COUNT] * 2, _COUNT
)
_MOST_TABLE_WORDS = 2**24


@functools.cache
def _thread_pool() -> tuple[ThreadPoolExecutor, int]:
    """Returns a pool of threads, and its size.

    The threads must be our own, since the driver changes a thread's floating-point mode.
    """
    cores = loky.cpu_count()
    return ThreadPoolExecutor(cores, "nichekit-simd"), cores


class Runner:
    """Loads compiled code, and runs its phases in turn on a table with a row per individual."""

    def __init__(self, code: machine.Code) -> None:
        self._layout, self._library = code.layout, machine.link(code)
        self._drive = _DRIVE(self._library["drive"])
        self._row = np.array(code.layout.row, np.int32)
        self._outputs = np.array(code.layout.outputs, np.int64)
        self._phases = [
            (
                self._library[f"phase{n}"],
                np.array(reads, np.int64),
                np.array(writes, np.int64),
                running,
            )
            for n, (reads, writes, running) in enumerate(code.layout.phases)
        ]

    def __call__(self, inputs: np.ndarray, threads: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Takes the inputs' bits [n, inputs], and returns the outputs' bits [n, outputs].

        It also returns a mask [n] of the individuals whose guard is not finite. They must be
        computed again by code that assumes nothing.
        """
        pool, cores = _thread_pool()
        most_rows = max(_MOST_TABLE_WORDS // len(self._row), cores * self._layout.lanes)
        outputs, failed = [], []
        for part in np.split(inputs, range(most_rows, len(inputs), most_rows)):
            table = np.tile(self._row, (len(part), 1))
            table[:, slots.FIRST_INPUT : slots.FIRST_INPUT + part.shape[1]] = part
            workers = min(threads or cores, -(-len(part) // self._layout.lanes))
            for phase in self._phases:
                self._run_phase(pool, workers, table, phase)
            outputs.append(table[:, self._outputs])
            failed.append(~np.isfinite(table[:, slots.GUARD].view(np.float32)))
        return np.concatenate(outputs), np.concatenate(failed)

    def _run_phase(
        self, pool: ThreadPoolExecutor, workers: int, table: np.ndarray, phase: Any
    ) -> None:
        """Runs one phase for every row of the table. Each worker has a 64-byte-aligned buffer."""
        lanes, counter, buffers = self._layout.lanes, np.zeros(1, np.int64), []
        for _ in range(workers):
            padded = np.zeros(table.shape[1] * lanes + 16, np.int32)
            buffers.append(padded[-padded.ctypes.data % 64 // 4 :])
        work = [
            pool.submit(self._call_driver, buffer, table, counter, *phase) for buffer in buffers
        ]
        try:
            if not interruptible_wait.wait_for_all(work):
                raise KeyboardInterrupt
        finally:
            for buffer in buffers:
                buffer[slots.STOP * lanes] = -1
        for future in work:
            future.result()

    def _call_driver(
        self,
        buffer: np.ndarray,
        table: np.ndarray,
        counter: np.ndarray,
        phase: int,
        reads: np.ndarray,
        writes: np.ndarray,
        running: int,
    ) -> None:
        lanes, (count, width) = self._layout.lanes, table.shape
        buffer[:lanes] = -1
        slot_lists = (reads.ctypes.data, len(reads), writes.ctypes.data, len(writes))
        self._drive(
            phase,
            buffer.ctypes.data,
            table.ctypes.data,
            width,
            count,
            counter.ctypes.data,
            *slot_lists,
            running,
        )
