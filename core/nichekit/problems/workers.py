"""A process that calls a user's function, which may raise, hang or die. It imports no JAX."""

import contextlib
import math
import multiprocessing.util
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil

from nichekit.engine.errors import describe
from nichekit.machine import generators
from nichekit.problems import packing

# One thread each, or the result of a sum could depend on how many workers share the cores.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Loading may be slow. It is given up once it has been idle for the first, or busy for the second.
_IDLE_SECONDS, _LOADING_SECONDS = 10.0, 600.0
_POLL = 0.1


class Failure(NamedTuple):
    kind: str  # the same for failures with one cause
    message: str
    frames: tuple[tuple[str, int | None, str], ...] = ()

    @property
    def text(self) -> str:
        """With the traceback. Only the parent process knows the lines of a notebook's cells."""
        lines = traceback.format_list([traceback.FrameSummary(*frame) for frame in self.frames])
        return (
            "".join(["Traceback (most recent call last):\n"] * bool(lines) + lines) + self.message
        )


class Reply(NamedTuple):
    """A call's value or `Failure`. A worker's first reply also tells of the state that it had."""

    value: Any
    settings: Mapping[str, str] = {}
    drawn_from: Sequence[generators.Used] = ()


class Unreachable(Exception):
    """The call was not made, through no fault of its arguments. The text says why."""


class Worker:
    """It starts when it is first called, and again after it has died or been stopped."""

    def __init__(self, data: bytes, timeout: float | None) -> None:
        self._data, self._timeout = data, timeout or math.inf
        self._process: Any = None

    def call(self, arguments: Sequence[Any], abandoned: Callable[[], bool] = bool) -> Reply:
        message = cloudpickle.dumps(arguments)
        try:
            if not (self._process and self._hand_over(message, abandoned)):
                self._start(abandoned)
                if not self._hand_over(message, abandoned):
                    raise Unreachable(f"A worker ended as soon as it had started. {self._end()}")
            began = time.monotonic()
            answer = self._receive(lambda: time.monotonic() - began > self._timeout, abandoned)
        except TimeoutError:
            self._end()
            return Reply(
                Failure("timeout", f"It took more than {self._timeout:g} s, and was stopped.")
            )
        except (EOFError, ConnectionError):
            return Reply(Failure("died", f"Its process died. {self._end()}"))
        except BaseException:
            self._end()
            raise
        try:
            return pickle.loads(answer)
        except Exception as error:
            return _unsent(error)

    def _start(self, abandoned: Callable[[], bool]) -> None:
        # Unlike spawn, loky does not run the user's script again. Its pool is not used, since that
        # replaces a worker that has grown, as one does that loads a model.
        from loky.backend import get_context

        self._end()
        # A Dask worker is a daemon, which may not have children. Ours end with their parent.
        vars(multiprocessing.current_process())["_config"]["daemon"] = False
        variables = {name: os.environ.get(name, "1") for name in _THREADS}
        variables |= {"PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"}
        self._pipe, theirs = multiprocessing.Pipe()
        process = get_context("loky").Process(
            target=_serve, args=(theirs, os.getpid()), env=variables
        )
        process.start()
        theirs.close()
        self._process = process
        self._stop = multiprocessing.util.Finalize(
            self, _stop, (process, self._pipe), exitpriority=9
        )
        try:
            self._pipe.send_bytes(self._data)
            stalled = _Stall(process.pid, self._timeout)
            failure = pickle.loads(self._receive(stalled, abandoned))
        except TimeoutError:
            raise Unreachable(f"Loading the function in a worker {stalled.how}.") from None
        except (EOFError, ConnectionError):
            raise Unreachable(f"A worker died as it loaded the function. {self._end()}") from None
        if failure:
            raise Unreachable(f"A worker cannot load the function.\n{failure.text}")

    def _hand_over(self, message: bytes, abandoned: Callable[[], bool]) -> bool:
        """Whether the process has taken the call. One that died between calls spoils none."""
        began = time.monotonic()
        try:
            self._pipe.send_bytes(message)
            self._receive(lambda: time.monotonic() - began > self._timeout + 1, abandoned)
        except (EOFError, ConnectionError, TimeoutError):
            return False
        return True

    def _receive(self, late: Callable[[], bool], abandoned: Callable[[], bool]) -> bytes:
        while not self._pipe.poll(_POLL):
            if not (self._process.is_alive() or self._pipe.poll()):  # its child holds the pipe
                raise EOFError
            if abandoned():
                raise Unreachable("The batch was abandoned.")
            if late():
                raise TimeoutError
        return self._pipe.recv_bytes()

    def _end(self) -> str:
        """Stops the process, and says how it ended."""
        if not (process := self._process):
            return ""
        self._process = None
        self._stop()
        code = process.exitcode or 0
        if code < 0:
            return f"It got {signal.strsignal(-code)!r}, signal {-code}."
        return f"Its exit code was {code}."


class _Stall:
    """Tells when loading has taken too long, and `how`."""

    def __init__(self, pid: int, timeout: float) -> None:
        self._pid, self._used, self.how = pid, 0.0, ""
        self._idle, self._most = max(_IDLE_SECONDS, timeout), max(_LOADING_SECONDS, timeout)
        self._began = self._moved = time.monotonic()

    def __call__(self) -> bool:
        now = time.monotonic()
        with contextlib.suppress(psutil.Error):
            if (used := sum(psutil.Process(self._pid).cpu_times()[:2])) > self._used + _POLL:
                self._used, self._moved = used, now
        if now - self._moved > self._idle:
            self.how = f"waited for {self._idle:g} s, and was stopped. A longer timeout allows more"
        elif now - self._began > self._most:
            self.how = f"took {self._most:g} s, and was stopped. A longer timeout allows more"
        return bool(self.how)


def guarded(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if frame.filename != __file__] or list(frames)
        message = "".join(traceback.format_exception_only(error)).rstrip()
        kind = f"{type(error).__name__} {theirs[-1].filename} {theirs[-1].lineno}"
        return Failure(kind, message, tuple((f.filename, f.lineno, f.name) for f in theirs))


def with_seed(function: Callable[..., Any], names: Sequence[str], seed: int, *given: Any) -> Any:
    """The function gets the seed, or a generator made from it, under each of these names."""
    drawn = {name: np.random.default_rng(seed) if name == "rng" else seed for name in names}
    return function(*given, **drawn)


def _stop(process: Any, pipe: Any) -> None:
    """An idle worker ends by itself once its pipe closes. A busy one goes with all it started."""
    pipe.close()
    process.join(0.5)
    with contextlib.suppress(psutil.Error):
        if process.is_alive():
            own = psutil.Process(process.pid)
            for each in [*own.children(recursive=True), own]:
                with contextlib.suppress(psutil.Error):
                    each.kill()
    process.join()


def _serve(pipe: Any, parent: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the run saves first, and needs this batch
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        function = guarded(cloudpickle.loads, (pipe.recv_bytes(),))
        settings, watch = packing.settings(), generators.Watch(pythons_too=True)
        pipe.send(function if isinstance(function, Failure) else None)
        first = True
        while True:
            message = pipe.recv_bytes()
            pipe.send_bytes(b"")
            value = guarded(function, cloudpickle.loads(message))
            reply = Reply(value, settings, watch.used()) if first else Reply(value)
            try:
                answer, first = cloudpickle.dumps(reply), False
            except Exception as error:
                answer = pickle.dumps(_unsent(error))
            pipe.send_bytes(answer)


def _unsent(error: Exception) -> Reply:
    return Reply(Failure("result", f"Its result cannot be sent back: {describe(error)}"))


def _end_with(parent: int) -> None:
    with contextlib.suppress(psutil.Error):
        while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    os._exit(1)
