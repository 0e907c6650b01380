"""Awaits what the user's async functions return, on one event loop that lasts. It needs no JAX.

A client of a model's server binds its connections to the first loop that it meets. This loop has a
thread of its own, so it also works inside a running one, such as a notebook's.
"""

import asyncio
import functools
import threading
import time
from collections.abc import Awaitable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from nichekit.host.failures import Failure

_MOST_THREADS = 4096  # for `asyncio.to_thread`, whose threads stay busy after a time-out
_starting = threading.Lock()


def submit(awaitable: Awaitable[Any], timeout: float | None = None) -> Future[Any]:
    """Starts to await it. The future's result is its value or a `Failure`."""
    with _starting:
        loop = _event_loop()
    return asyncio.run_coroutine_threadsafe(_guarded(awaitable, timeout), loop)


async def _guarded(awaitable: Awaitable[Any], timeout: float | None) -> Any:
    limit, began = asyncio.timeout(timeout), time.monotonic()
    try:
        async with limit:
            value = await awaitable
    except BaseException as error:  # any that escaped would end the loop or cancel the batch
        return Failure.of_timeout(timeout) if timeout and limit.expired() else Failure.of(error)
    # A function that blocks cannot be stopped in time, but its result is as late.
    return Failure.of_timeout(timeout) if timeout and time.monotonic() - began > timeout else value


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_default_executor(ThreadPoolExecutor(_MOST_THREADS, "nichekit-async"))
    threading.Thread(target=loop.run_forever, name="nichekit-async", daemon=True).start()
    return loop
