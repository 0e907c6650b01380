"""A worker process that calls a user's function, which may raise, hang or die. It needs no JAX."""

import contextlib
import functools
import inspect
import math
import multiprocessing.util
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil

from nichekit.engine.errors import describe
from nichekit.host import awaiting, packing
from nichekit.host.failures import CallNotMade, Failure, call_guarded, call_in_place
from nichekit.machine import rng_watch

# One thread each, or the result of a sum could depend on how many workers share the cores.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Loading the function may be slow. It is given up after this long idle, or this long in all.
_IDLE_SECONDS, _LOADING_SECONDS = 10.0, 600.0
_POLL = 0.1


class Reply(NamedTuple):
    """A call's value or `Failure`. The first reply also has the worker's globals and generators."""

    value: Any
    module_globals: Mapping[str, str] = {}
    drawn_from: Sequence[rng_watch.UsedGenerator] = ()


class Worker:
    """A process that starts when it is first called, and again after it has died or timed out."""

    def __init__(self, function: packing.PackedFunction, timeout: float | None) -> None:
        self._function, self._timeout = function, timeout or math.inf
        self._process: Any = None

    def call(
        self, arguments: Sequence[Any], abandoned: Callable[[], bool] = lambda: False
    ) -> Reply:
        try:
            message = cloudpickle.dumps(arguments)
        except Exception as error:
            return Reply(unsendable_genotype(error))
        try:
            if not (self._process and self._hand_over(message, abandoned)):
                self._start(abandoned)
                if not self._hand_over(message, abandoned):
                    raise CallNotMade(f"A worker ended as soon as it had started. {self._end()}")
            began = time.monotonic()
            answer = self._receive(lambda: time.monotonic() - began > self._timeout, abandoned)
        except TimeoutError:
            self._end()
            return Reply(Failure.of_timeout(self._timeout))
        except (EOFError, ConnectionError):
            return Reply(Failure("died", f"Its process died. {self._end()}"))
        except BaseException:
            self._end()
            raise
        try:
            return pickle.loads(answer)
        except Exception as error:
            return _unsendable_reply(error)

    def _start(self, abandoned: Callable[[], bool]) -> None:
        # Unlike spawn, loky does not run the user's script again. Its pool is not used, since that
        # replaces a worker that has grown, as one does that loads a model.
        from loky.backend import get_context

        self._end()
        # A Dask worker is a daemon, which may not have children. Ours end with their parent.
        vars(multiprocessing.current_process())["_config"]["daemon"] = False
        variables = {name: os.environ.get(name, "1") for name in _THREADS}
        variables |= {"PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"}
        variables |= self._function.variables
        self._pipe, worker_end = multiprocessing.Pipe()
        process = get_context("loky").Process(
            target=_serve, args=(worker_end, os.getpid()), env=variables
        )
        process.start()
        worker_end.close()
        self._process = process
        self._stop = multiprocessing.util.Finalize(
            self, _stop, (process, self._pipe), exitpriority=9
        )
        try:
            self._pipe.send_bytes(self._function.data)
            stalled = _LoadingTimer(process.pid, self._timeout)
            failure = pickle.loads(self._receive(stalled, abandoned))
        except TimeoutError:
            raise CallNotMade(f"Loading the function in a worker {stalled.how}.") from None
        except (EOFError, ConnectionError):
            raise CallNotMade(f"A worker died as it loaded the function. {self._end()}") from None
        if failure:
            raise CallNotMade(f"A worker cannot load the function.\n{failure.text}")

    def _hand_over(self, message: bytes, abandoned: Callable[[], bool]) -> bool:
        """Sends a call, and says whether the process took it. One that has died does not."""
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
                raise CallNotMade("The batch was abandoned.")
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


class _LoadingTimer:
    """Says, when called, whether loading has taken too long. `how` then says in what way."""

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


def call_and_await(
    function: Callable[..., Any], arguments: Sequence[Any], timeout: float | None = None
) -> Any:
    """Calls the function, waits for it if it is async, and returns its value or a `Failure`."""
    value = call_guarded(function, arguments)
    return awaiting.submit(value, timeout).result() if inspect.isawaitable(value) else value


class Keywords(dict[str, Any]):
    """As a call's last argument, it holds the arguments that are passed by name."""


def call_with_seed(
    function: Callable[..., Any], names: Sequence[str], seed: int, *arguments: Any
) -> Any:
    """Calls the function with the seed, or a generator made from it, under each of these names."""
    randomness = {name: np.random.default_rng(seed) if name == "rng" else seed for name in names}
    if arguments and isinstance(arguments[-1], Keywords):
        return function(*arguments[:-1], **arguments[-1], **randomness)
    return function(*arguments, **randomness)


def _stop(process: Any, pipe: Any) -> None:
    """An idle worker exits once its pipe closes. A busy one is killed, with its children."""
    pipe.close()
    process.join(0.5)
    with contextlib.suppress(psutil.Error):
        if process.is_alive():
            worker = psutil.Process(process.pid)
            for member in [*worker.children(recursive=True), worker]:
                with contextlib.suppress(psutil.Error):
                    member.kill()
    process.join()


def _serve(pipe: Any, parent: int) -> None:
    """The worker's main loop: it loads the function, and answers calls until its pipe closes."""
    if hasattr(os, "setsid"):
        os.setsid()  # or a terminal's Ctrl-C would end the programs that the function runs
    for number in (signal.SIGINT, signal.SIGTERM):  # the run saves first, and needs this batch
        usual = signal.signal(number, lambda *_: None)
        if hasattr(os, "register_at_fork"):  # the function's own children must be stoppable
            os.register_at_fork(after_in_child=functools.partial(signal.signal, number, usual))
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        function = call_guarded(packing.unpack, (pipe.recv_bytes(),))
        module_globals, watch = (
            packing.module_globals(),
            rng_watch.GeneratorWatch(all_libraries=True),
        )
        pipe.send(function if isinstance(function, Failure) else None)
        first = True
        while True:
            message = pipe.recv_bytes()
            pipe.send_bytes(b"")
            value = call_guarded(cloudpickle.loads, (message,))
            if not isinstance(value, Failure):
                value = call_in_place(call_and_await, function, value)
            reply = Reply(value, module_globals, watch.used()) if first else Reply(value)
            try:
                answer, first = cloudpickle.dumps(reply), False
            except Exception as error:
                answer = pickle.dumps(_unsendable_reply(error))
            pipe.send_bytes(answer)


def unsendable_genotype(error: Exception) -> Failure:
    return Failure("genotype", f"Its genotype cannot be sent to a worker: {describe(error)}")


def _unsendable_reply(error: Exception) -> Reply:
    return Reply(Failure("result", f"Its result cannot be sent back: {describe(error)}"))


def _exit_with_parent(parent: int) -> None:
    with contextlib.suppress(psutil.Error):
        while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    if hasattr(os, "setsid"):
        os.killpg(os.getpid(), signal.SIGKILL)  # which also ends those programs
    os._exit(1)
