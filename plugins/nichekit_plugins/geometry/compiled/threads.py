"""Shares work among threads, where there is enough of it to pay for waking them."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky

_WORTH_A_THREAD = 3000  # in units of about 50 ns


@functools.cache
def _pool() -> tuple[ThreadPoolExecutor, int]:
    cores = loky.cpu_count()
    return ThreadPoolExecutor(cores, "nichekit-tree"), cores


def count(work: float) -> int:
    """How many threads to use for this much work, which is in units of about 50 ns."""
    return 1 if work < 2 * _WORTH_A_THREAD else min(_pool()[1], int(work // _WORTH_A_THREAD))


def run_each(function: Callable[[Any], None], items: Sequence[Any]) -> None:
    """Calls `function` on every item: on the first in this thread, and on the rest in the pool."""
    futures = []
    with contextlib.suppress(RuntimeError):  # a pool takes no work once the main thread has ended
        for item in items[1:]:
            futures.append(_pool()[0].submit(function, item))
    try:
        for item in (items[0], *items[1 + len(futures) :]):
            function(item)
    finally:
        for future in futures:
            future.result()
