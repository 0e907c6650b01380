"""Calls a user's function on a batch of arguments: here, on threads, in processes or on Dask."""

import collections
import contextlib
import logging
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import cloudpickle

from nichekit.engine.errors import UserError, describe
from nichekit.problems import packing
from nichekit.problems.workers import Failure, Reply, Unreachable, Worker, guarded

_log = logging.getLogger("nichekit")
_PATIENCE = 5.0  # seconds, after which a cluster with no workers is reported
_own = threading.local()  # on Dask, each thread's worker

Calls = Sequence[Sequence[Any]]
Done = Callable[[int, Reply], None]


class Pool:
    """`workers` is a count, a Dask client or its address. `signals` counts the requests to stop."""

    def __init__(
        self, function: Callable[..., Any], workers: Any, timeout: float | None, threads: int = 0
    ) -> None:
        self._function, self._timeout, self._threads = function, timeout, threads
        self._count = workers if isinstance(workers, int) else None
        self._cluster = None if isinstance(workers, int) else workers
        self._client: Any = None
        self._packed: packing.Packed | None = None
        self._said: set[str] = set()
        self.signals: Callable[[], int] = int

    def refresh(self) -> None:
        """Takes the function as it is now. Workers that hold another are replaced."""
        if self._count == 0:
            return
        packed, self._settings = packing.pack(self._function), packing.settings()
        if self._cluster and not (self._client and self._client.status == "running"):
            given = self._cluster
            self._client = dask_client(given) if isinstance(given, str) else given
            self._packed = None
        if not (self._packed and packed.is_like(self._packed)):
            self._data, self._sent, self._name = packed.data, None, uuid.uuid4().hex
            self._workers = [Worker(packed.data, self._timeout) for _ in range(self._count or 0)]
            self._streams: set[str] = set()
            self._theirs: dict[str, str] = {}  # the settings that the workers have
        self._packed = packed._replace(data=self._data)

    def map(self, calls: Calls, done: Callable[[int, Any], None], seeded: bool = False) -> None:
        """Gives `done` each call's place and its value or `Failure`, at once and from any thread.

        If any call cannot be made, it raises `Unreachable`. A `seeded` function may well seed the
        global generators itself.
        """
        replies = []

        def arrived(place: int, reply: Reply) -> None:
            replies.append(reply._replace(value=None))
            done(place, reply.value)

        if self._count == 0:
            self._here(calls, done)
            return
        (self._on_dask if self._cluster else self._locally)(calls, arrived)
        for reply in replies:
            self._theirs |= reply.settings
            self._compare_generators(reply, seeded)
        self._compare_settings()

    def _here(self, calls: Calls, done: Callable[[int, Any], None]) -> None:
        def make(place: int) -> None:
            if self.signals() > 1:
                raise Unreachable("The batch was abandoned.")
            done(place, guarded(self._function, calls[place]))

        with ThreadPoolExecutor(self._threads or 1, "nichekit-host") as threads:
            list((threads.map if self._threads else map)(make, range(len(calls))))

    def _locally(self, calls: Calls, done: Done) -> None:
        waiting, ended = collections.deque(enumerate(calls)), threading.Event()

        def abandoned() -> bool:
            return ended.is_set() or self.signals() > 1

        def work(worker: Worker) -> Unreachable | None:
            while not abandoned():
                try:
                    row, call = waiting.popleft()
                except IndexError:
                    return None
                try:
                    done(row, worker.call(call, abandoned))
                except Unreachable as error:
                    waiting.appendleft((row, call))
                    return error
            return Unreachable("The batch was abandoned.")

        able = self._workers[: len(calls)]
        while waiting:
            with ThreadPoolExecutor(len(able), "nichekit-host") as threads:
                try:
                    errors = list(threads.map(work, able))
                except BaseException:
                    ended.set()
                    raise
            able = [worker for worker, error in zip(able, errors, strict=True) if not error]
            for error in filter(None, errors):
                if not able or abandoned():
                    raise error
                self._say(f"The other workers go on without one. {error}")

    def _on_dask(self, calls: Calls, done: Done) -> None:
        client = self._client
        try:
            if not self._sent or self._sent.cancelled():
                with warnings.catch_warnings(action="ignore"):  # of its size: it goes only once
                    self._sent = client.submit(bytes, self._data, pure=False)
            given = self._sent, self._name, self._timeout
            sent = {
                client.submit(_isolated, *given, cloudpickle.dumps(call), pure=False): place
                for place, call in enumerate(calls)
            }
            while sent:
                self._await(next(iter(sent)))
                for future in [each for each in sent if each.done()]:
                    done(sent.pop(future), _reply(future))
        except (Unreachable, UserError):
            raise
        except (Exception, CancelledError) as error:
            raise Unreachable(f"The Dask scheduler was lost ({describe(error)}).") from None

    def _await(self, future: Any) -> None:
        """For a second, or for as long as the cluster has no workers."""
        began = time.monotonic()
        while True:
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=1)
                return
            if self._client.status != "running":
                raise ConnectionError(f"its client is {self._client.status}")
            empty = not self._client.nthreads()
            idle = empty and time.monotonic() - began > _PATIENCE
            if self.signals() > (not idle):
                raise Unreachable("The batch was abandoned.")
            if not empty:
                return
            if idle:
                self._say("The Dask cluster has no workers. The run waits until one joins.")

    def _compare_settings(self) -> None:
        for name, theirs in self._theirs.items():
            if (ours := self._settings.get(name, theirs)) != theirs:
                self._say(
                    f"{name} is {ours:.40} here, and has another value in the workers, which "
                    "import that module anew. Pass the value to the function, or say workers=0."
                )

    def _compare_generators(self, reply: Reply, seeded: bool) -> None:
        for used in (each for each in reply.drawn_from if not (seeded and each.is_global)):
            if used.state in self._streams:
                self._say(
                    "The workers draw from copies of one random generator, so they repeat each "
                    "other's numbers. Give the function a parameter named `seed`, and make its "
                    "generator from that in each call."
                )
        self._streams |= {used.state for used in reply.drawn_from}

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.warning("%s", message)


def _reply(future: Any) -> Reply:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        return Reply(Failure("died", describe(error)))


def _isolated(data: bytes, name: str, timeout: float | None, call: bytes) -> Reply:
    """Runs the call in this thread's own process, so that its end harms no other call."""
    if getattr(_own, "key", None) != (name, timeout):
        _own.key, _own.worker = (name, timeout), Worker(data, timeout)
    return _own.worker.call(cloudpickle.loads(call))


def dask_client(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise UserError("A scheduler needs Dask: pip install dask distributed") from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {address}. {describe(error)}") from None
