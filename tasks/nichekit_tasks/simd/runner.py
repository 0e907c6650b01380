"""Runs machine code over a batch, on as many threads as the process has cores."""

import ctypes
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky
import numpy as np

from nichekit_tasks.simd import emit, machine, waiting

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
# Calls through ctypes free the interpreter's lock. See driver.ll for the parameters.
_DRIVE = ctypes.CFUNCTYPE(
    None, *[_POINTER] * 3, _COUNT, _COUNT, _POINTER, *[_POINTER, _COUNT] * 2, _COUNT
)
_MOST_TABLE_WORDS = 2**24


@functools.cache
def _pool() -> tuple[ThreadPoolExecutor, int]:
    """Threads of our own, since the driver changes a thread's floating-point mode."""
    cores = loky.cpu_count()
    return ThreadPoolExecutor(cores, "nichekit-simd"), cores


class Runner:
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
        """The outputs' bits [n, outputs] for the inputs' bits, and who is in doubt [n]."""
        pool, cores = _pool()
        most = max(_MOST_TABLE_WORDS // len(self._row), cores * self._layout.lanes)
        outputs, doubts = [], []
        for part in np.split(inputs, range(most, len(inputs), most)):
            table = np.tile(self._row, (len(part), 1))
            table[:, emit.FIRST_INPUT : emit.FIRST_INPUT + part.shape[1]] = part
            workers = min(threads or cores, -(-len(part) // self._layout.lanes))
            for phase in self._phases:
                self._run(pool, workers, table, phase)
            outputs.append(table[:, self._outputs])
            doubts.append(~np.isfinite(table[:, emit.DOUBT].view(np.float32)))
        return np.concatenate(outputs), np.concatenate(doubts)

    def _run(self, pool: ThreadPoolExecutor, workers: int, table: np.ndarray, phase: Any) -> None:
        lanes, counter, buffers = self._layout.lanes, np.zeros(1, np.int64), []
        for _ in range(workers):
            spacious = np.zeros(table.shape[1] * lanes + 16, np.int32)
            buffers.append(spacious[-spacious.ctypes.data % 64 // 4 :])
        work = [pool.submit(self._work, buffer, table, counter, *phase) for buffer in buffers]
        try:
            if not waiting.all_ended(work):
                raise KeyboardInterrupt
        finally:
            for buffer in buffers:
                buffer[emit.STOP * lanes] = -1
        for each in work:
            each.result()

    def _work(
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
        lists = (reads.ctypes.data, len(reads), writes.ctypes.data, len(writes))
        self._drive(
            phase,
            buffer.ctypes.data,
            table.ctypes.data,
            width,
            count,
            counter.ctypes.data,
            *lists,
            running,
        )
