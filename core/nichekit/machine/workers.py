"""Calls a user's function in other processes, which may raise, hang or die. It imports no JAX."""

import contextlib
import io
import marshal
import multiprocessing
import os
import signal
import threading
import time
import traceback
import types
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle

from nichekit.engine.errors import UserError, describe

# One thread each, or the result of a sum could depend on how many workers share the cores.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_own = threading.local()  # each calling thread's process, and in a worker its function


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


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the name of its file
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def pool(
    function: Callable[..., Any], workers: Any, timeout: float | None
) -> Callable[[Iterable[Sequence[Any]]], list[Any]]:
    """From calls' arguments to their results or failures, on a count of `workers` or on Dask."""
    if workers == 0:
        return lambda calls: [_guarded(function, call) for call in calls]
    try:
        _Pickler(buffer := io.BytesIO()).dump(function)
    except Exception as error:
        raise UserError(
            f"The function cannot be sent to a worker ({describe(error)}). Make what it holds "
            "inside it, or say workers=0 to run it in this process."
        ) from error
    packed = buffer.getvalue()
    if isinstance(workers, int):
        threads = ThreadPoolExecutor(workers, "nichekit-host")
        return lambda calls: list(threads.map(lambda call: _isolated(packed, call, timeout), calls))

    def on_dask(calls: Iterable[Sequence[Any]]) -> list[Any]:
        sent = [
            workers.submit(_isolated, packed, cloudpickle.dumps(call), timeout, pure=False)
            for call in calls
        ]
        return [_guarded(future.result, ()) for future in sent]

    return on_dask


def _isolated(packed: bytes, call: Any, timeout: float | None) -> Any:
    """Runs the call in this thread's own process, so that its end harms no other call."""
    import loky

    if getattr(_own, "packed", None) != packed:
        # A Dask worker is a daemon, which may not have children. Ours end with their parent.
        vars(multiprocessing.current_process())["_config"]["daemon"] = False
        _own.process = loky.ProcessPoolExecutor(
            1, env={n: os.environ.get(n, "1") for n in _THREADS}
        )
        try:
            failure = _own.process.submit(_guarded, _begin, (packed, os.getpid())).result()
        except loky.BrokenProcessPool:
            failure = Failure("died", "Its process died as it loaded the function.")
        if failure:
            return failure
        _own.packed = packed
    try:
        return _own.process.submit(_call, call).result(timeout)
    except TimeoutError:
        failure = Failure("timeout", f"It took more than {timeout:g} s, and was stopped.")
    except loky.BrokenProcessPool as error:
        how = [line for line in str(error).splitlines() if "exit code" in line]
        failure = Failure("died", " ".join(["Its process died.", *how]))
    except Exception as error:
        return Failure("result", f"Its result cannot be sent back: {describe(error)}")
    _own.packed = None
    _own.process.shutdown(kill_workers=True)
    return failure


def _begin(packed: bytes, parent: int) -> None:
    def end_with_parent() -> None:
        import psutil

        with contextlib.suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    for number in (signal.SIGINT, signal.SIGTERM):  # the run saves first, and needs this batch
        signal.signal(number, lambda *_: None)
    threading.Thread(target=end_with_parent, daemon=True).start()
    _own.function = cloudpickle.loads(packed)


def _call(call: Any) -> Any:
    return _guarded(_own.function, cloudpickle.loads(call) if isinstance(call, bytes) else call)


def _guarded(function: Callable[..., Any], call: Sequence[Any]) -> Any:
    try:
        return function(*call)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if frame.filename != __file__] or list(frames)
        message = "".join(traceback.format_exception_only(error)).rstrip()
        kind = f"{type(error).__name__} {theirs[-1].filename} {theirs[-1].lineno}"
        return Failure(kind, message, tuple((f.filename, f.lineno, f.name) for f in theirs))


def with_seed(function: Callable[..., Any], seeded: bool, genotype: Any, seed: int) -> Any:
    return function(genotype, seed=seed) if seeded else function(genotype)


def dask_client(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise UserError("A scheduler needs Dask: pip install dask distributed") from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {address}. {describe(error)}") from None
