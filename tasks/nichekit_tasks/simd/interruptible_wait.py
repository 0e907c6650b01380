"""Waits for the threads that run machine code, and gives up on them after Ctrl-C.

Python runs a signal's handler only in the main thread, which may itself be waiting inside XLA. But
`faulthandler` writes to a file as the signal arrives, and then passes the signal on. So we give it
a pipe, and poll that.
"""

import contextlib
import faulthandler
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent import futures

_POLL_SECONDS = 0.2  # before we start to listen for signals, and then between two polls
_GRACE_SECONDS = 2.0  # that a call has to end by itself, after a signal


class _SignalCounter:
    """Counts the SIGINT and SIGTERM signals that arrive while any thread is `listening`."""

    def __init__(self) -> None:
        self._lock, self._listeners, self._count = threading.Lock(), 0, 0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with self._lock:
            if not self._listeners:
                self._pipe = os.pipe()
                for end in self._pipe:
                    os.set_blocking(end, False)
                numbers = (signal.SIGINT, signal.SIGTERM)
                self._numbers = [n for n in numbers if callable(signal.getsignal(n))]
                for number in self._numbers:
                    faulthandler.register(number, self._pipe[1], all_threads=False, chain=True)
            self._listeners += 1
        try:
            yield
        finally:
            with self._lock:
                self._listeners -= 1
                if not self._listeners:
                    for number in self._numbers:
                        faulthandler.unregister(number)
                    for end in self._pipe:
                        os.close(end)

    def count(self) -> int:
        """Returns a number that grows whenever a signal has arrived since the last call."""
        with self._lock, contextlib.suppress(BlockingIOError):
            self._count += bool(os.read(self._pipe[0], 2**16))
        return self._count


_signals = _SignalCounter()


def wait_for_all(work: Sequence[futures.Future[None]]) -> bool:
    """Waits for the work to end. Returns False if a signal came and it did not end soon after."""

    def ended_within(seconds: float) -> bool:
        return not futures.wait(work, seconds).not_done

    if ended_within(_POLL_SECONDS):
        return True
    with _signals.listening():
        before = _signals.count()
        while not ended_within(_POLL_SECONDS):
            if _signals.count() > before:
                return ended_within(_GRACE_SECONDS)
    return True
