"""Waits for machine code, and gives up on it after Ctrl-C.

Python runs a signal's handler only in the main thread, which may itself be waiting inside XLA. But
`faulthandler` writes to a file as the signal arrives, and then passes the signal on.
"""

import contextlib
import faulthandler
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent import futures

_UNWATCHED, _GRACE = (
    0.2,
    2.0,
)  # seconds before it listens, and then that a call has to end by itself


class _Signals:
    """Counts those that come while anybody is `listening`."""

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
        with self._lock, contextlib.suppress(BlockingIOError):
            self._count += bool(os.read(self._pipe[0], 2**16))
        return self._count


_signals = _Signals()


def all_ended(work: Sequence[futures.Future[None]]) -> bool:
    """False if a signal came, and the work did not end soon after."""

    def ended_within(seconds: float) -> bool:
        return not futures.wait(work, seconds).not_done

    if ended_within(_UNWATCHED):
        return True
    with _signals.listening():
        before = _signals.count()
        while not ended_within(_UNWATCHED):
            if _signals.count() > before:
                return ended_within(_GRACE)
    return True
