"""Calls a user's function on a batch of arguments: here, on threads, in processes or on Dask."""

import collections
import contextlib
import inspect
import logging
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

import cloudpickle

from nichekit.engine.errors import UserError, describe
from nichekit.host import awaiting, packing
from nichekit.host.failures import CallNotMade, Failure, call_guarded, call_in_place
from nichekit.host.workers import Reply, Worker, call_and_await, unsendable_genotype
from nichekit.machine import rng_watch

_log = logging.getLogger("nichekit")
_MOST_AWAITED, _POLL = 64, 0.1
_PATIENCE = 5.0  # seconds, after which a cluster with no workers is reported
_thread_local = threading.local()  # on Dask, each thread's worker

Calls = Sequence[Sequence[Any]]
OnReply = Callable[[int, Reply], None]


def no_signals() -> int:
    """The count of requests to stop, for calls that no run is watching over."""
    return 0


class Pool:
    """Makes calls of one function. `workers` is a count, a Dask client or a scheduler's address.

    `count_signals` tells how often the user has asked to stop. The second time abandons a batch.
    """

    def __init__(
        self, function: Callable[..., Any], workers: Any, timeout: float | None, threads: int = 0
    ) -> None:
        self._function, self._timeout, self._threads = function, timeout, threads
        self._count = workers if isinstance(workers, int) else None
        self._cluster = None if isinstance(workers, int) else workers
        self._client: Any = None
        self._packed: packing.PackedFunction | None = None
        self._busy = threading.RLock()  # a worker takes one call at a time
        self._warned: set[str] = set()
        self._has_watched_threads = False
        self.count_signals: Callable[[], int] = no_signals

    def refresh(self) -> None:
        """Pickles the function as it is now, and replaces the workers if it has changed."""
        if self._count == 0:
            return
        with self._busy:
            self._refresh_workers()

    def _refresh_workers(self) -> None:
        packed, self._our_globals = packing.pack(self._function), packing.module_globals()
        if self._cluster and not (self._client and self._client.status == "running"):
            cluster = self._cluster
            self._client = dask_client(cluster) if isinstance(cluster, str) else cluster
            self._packed = None
        if not (self._packed and packed.is_same_as(self._packed)):
            self._sent, self._name = None, uuid.uuid4().hex
            self._workers = [Worker(packed, self._timeout) for _ in range(self._count or 0)]
            self._generator_states: set[str] = set()
            self._workers_globals: dict[str, str] = {}
        self._packed = packed
        for name in packing.modules_edited_since_import(packed.edits):
            self._warn_once(
                f"The module {name} has been edited since it was imported here. Workers get "
                "its new code, and the run's record has the old. Reload it, or restart Python."
            )

    def warn_if_function_changed(self) -> None:
        """Warns if the workers' copy of the function is no longer what this process has."""
        with contextlib.suppress(UserError):
            if self._packed and packing.pack(self._function).data != self._packed.data:
                self._warn_once(
                    "Something that the function holds or reads has changed here during the run. "
                    "The workers kept it as it was at the start. To share it, use `threads`."
                )

    def map(self, calls: Calls, done: Callable[[int, Any], None], seeded: bool = False) -> None:
        """Makes the calls, and gives `done` each one's index and its value or `Failure`.

        It does so as soon as a call returns, from any thread. If any call cannot be made, it raises
        `CallNotMade`. A `seeded` function may seed the global generators itself, so sharing those
        draws no warning.
        """
        replies = []

        def arrived(place: int, reply: Reply) -> None:
            replies.append(reply._replace(value=None))
            done(place, reply.value)

        if self._count == 0:
            with self._watching_threads(seeded and self._threads > 1 and len(calls) > 1):
                (self._on_threads if self._threads else self._in_this_process)(calls, done)
            return
        with self._busy:
            (self._on_dask if self._cluster else self._in_workers)(calls, arrived)
        for reply in replies:
            self._workers_globals |= reply.module_globals
            self._warn_of_shared_generators(reply, seeded)
        self._warn_of_other_globals()

    def _in_this_process(self, calls: Calls, done: Callable[[int, Any], None]) -> None:
        """Calls in turn on this thread. What an async function returns is awaited meanwhile."""
        awaited: dict[Future[Any], int] = {}

        def wait_until_fewer_than(count: int) -> None:
            while True:
                for future in [future for future in awaited if future.done()]:
                    done(awaited.pop(future), future.result())
                if len(awaited) < count:
                    return
                self._stop_if_abandoned()
                futures.wait(awaited, _POLL, futures.FIRST_COMPLETED)

        try:
            for place, call in enumerate(calls):
                wait_until_fewer_than(_MOST_AWAITED)
                self._stop_if_abandoned()
                if inspect.isawaitable(value := call_in_place(call_guarded, self._function, call)):
                    awaited[awaiting.submit(value, self._timeout)] = place
                else:
                    done(place, value)
            wait_until_fewer_than(1)
        finally:
            for future in awaited:
                future.cancel()

    def _on_threads(self, calls: Calls, done: Callable[[int, Any], None]) -> None:
        def make(place: int) -> None:
            self._stop_if_abandoned()
            done(place, call_and_await(self._function, calls[place], self._timeout))

        threads = ThreadPoolExecutor(self._threads, "nichekit-host")
        try:
            # The context has such settings as `decimal`'s precision.
            running = [threads.submit(copy_context().run, make, n) for n in range(len(calls))]
            for future in running:
                future.result()
        finally:
            threads.shutdown(cancel_futures=True)

    def _stop_if_abandoned(self) -> None:
        if self.count_signals() > 1:
            raise CallNotMade("The batch was abandoned.")

    def _in_workers(self, calls: Calls, done: OnReply) -> None:
        waiting, ended = collections.deque(enumerate(calls)), threading.Event()

        def abandoned() -> bool:
            return ended.is_set() or self.count_signals() > 1

        def work(worker: Worker) -> CallNotMade | None:
            while not abandoned():
                try:
                    row, call = waiting.popleft()
                except IndexError:
                    return None
                try:
                    done(row, worker.call(call, abandoned))
                except CallNotMade as error:
                    waiting.appendleft((row, call))
                    return error
            return CallNotMade("The batch was abandoned.")

        working = self._workers[: len(calls)]
        while waiting:
            with ThreadPoolExecutor(len(working), "nichekit-host") as threads:
                try:
                    errors = list(threads.map(work, working))
                except BaseException:
                    ended.set()
                    raise
            working = [worker for worker, error in zip(working, errors, strict=True) if not error]
            for error in filter(None, errors):
                if not working or abandoned():
                    raise error
                self._warn_once(f"The other workers go on without one. {error}")

    def _on_dask(self, calls: Calls, done: OnReply) -> None:
        client = self._client
        assert self._packed
        try:
            if not self._sent or self._sent.cancelled():
                with warnings.catch_warnings(action="ignore"):  # Dask warns of its size
                    self._sent = client.submit(
                        bytes,
                        cloudpickle.dumps(self._packed._replace(surroundings=("", {}))),
                        pure=False,
                    )
            function = self._sent, self._name, self._timeout
            running = {}
            for place, call in enumerate(calls):
                try:
                    data = cloudpickle.dumps(call)
                except Exception as error:
                    done(place, Reply(unsendable_genotype(error)))
                    continue
                running[client.submit(_call_on_dask_worker, *function, data, pure=False)] = place
            while running:
                self._wait_for(next(iter(running)))
                for future in [future for future in running if future.done()]:
                    done(running.pop(future), _reply(future))
        except UserError:
            raise
        except (Exception, CancelledError) as error:
            raise CallNotMade(f"The Dask scheduler was lost ({describe(error)}).") from None

    def _wait_for(self, future: Any) -> None:
        """Waits for the future for a second, or for as long as the cluster has no workers."""
        began = time.monotonic()
        while True:
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=1)
                return
            if self._client.status != "running":
                raise ConnectionError(f"its client is {self._client.status}")
            empty = not self._client.nthreads()
            idle = empty and time.monotonic() - began > _PATIENCE
            # A first signal waits for the batch, unless nobody is there to work on it.
            if self.count_signals() >= (1 if idle else 2):
                raise CallNotMade("The batch was abandoned.")
            if not empty:
                return
            if idle:
                self._warn_once("The Dask cluster has no workers. The run waits until one joins.")

    @contextlib.contextmanager
    def _watching_threads(self, should_repeat: bool) -> Iterator[None]:
        """Warns if the first batch of calls that overlap draws from NumPy's global generator."""
        watch = should_repeat and not self._has_watched_threads and rng_watch.GeneratorWatch()
        self._has_watched_threads |= should_repeat
        yield
        if watch and any(used.is_global for used in watch.used()):
            self._warn_once(
                "The threads share NumPy's global generator, so the run will not repeat. Use "
                "np.random.default_rng(seed) in each call."
            )

    def _warn_of_other_globals(self) -> None:
        for name, theirs in self._workers_globals.items():
            if (ours := self._our_globals.get(name, theirs)) != theirs:
                self._warn_once(
                    f"{name} is {ours:.40} here, and has another value in the workers, which "
                    "import that module anew. Pass the value to the function, or say workers=0."
                )

    def _warn_of_shared_generators(self, reply: Reply, seeded: bool) -> None:
        for used in reply.drawn_from:
            if used.state in self._generator_states and not (seeded and used.is_global):
                self._warn_once(
                    "The workers draw from copies of one random generator, so they repeat each "
                    "other's numbers. Give the function a parameter named `seed`, and make its "
                    "generator from that in each call."
                )
        self._generator_states |= {used.state for used in reply.drawn_from}

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)


def _reply(future: Any) -> Reply:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        return Reply(Failure("died", describe(error)))


def _call_on_dask_worker(data: bytes, name: str, timeout: float | None, call: bytes) -> Reply:
    """Runs the call in this thread's own process, so that its end harms no other call."""
    if getattr(_thread_local, "key", None) != (name, timeout):
        _thread_local.key, _thread_local.worker = (
            (name, timeout),
            Worker(cloudpickle.loads(data), timeout),
        )
    return _thread_local.worker.call(cloudpickle.loads(call))


def dask_client(address: str) -> Any:
    """Connects to the Dask scheduler at this address, or raises a `UserError` that says why not."""
    try:
        import distributed
    except ImportError:
        raise UserError("A scheduler needs Dask: pip install dask distributed") from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {address}. {describe(error)}") from None
