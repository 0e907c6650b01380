"""Catches Ctrl-C and SIGTERM."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def handle_signals(handler: Callable[[int], object]) -> Iterator[None]:
    """Within this context, Ctrl-C and SIGTERM call `handler` with the signal's number.

    Only the main thread gets signals, so on any other this does nothing.
    """
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = [signal.signal(n, lambda number, frame: handler(number)) for n in numbers]
    try:
        yield
    finally:
        for number, old in zip(numbers, before, strict=True):
            signal.signal(number, old)
