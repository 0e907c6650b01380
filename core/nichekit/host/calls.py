"""Calls a user's function on the rows of a batch, for a host task or a host operator."""

import contextlib
import contextvars
import functools
import hashlib
import inspect
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from nichekit.engine import require
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.host import pools
from nichekit.host.workers import CallNotMade, Failure, call_with_seed
from nichekit.machine import limits

_log = logging.getLogger("nichekit")
_MOST_FAILED_BATCHES, _MOST_KINDS_SHOWN = 3, 5
_callers_in_trace: contextvars.ContextVar[dict["Caller", None]] = contextvars.ContextVar("callers")


class ResultCache:
    """The results of finished calls, by their batch's digest and then by their row."""

    def __init__(self) -> None:
        self.batches: dict[str, dict[int, Any]] = {}

    def put(self, batch: str, row: int, value: Any) -> None:
        self.batches.setdefault(batch, {})[row] = value


@dataclass
class Attempt:
    """One try at a generation. Callbacks cannot raise, so they store their errors here."""

    cache: ResultCache = field(default_factory=ResultCache)  # a second try calls nothing again
    abort_reason: str = ""  # why some calls could not be made
    needs_wider_extras: bool = False  # whether an extra does not fit its compiled type


class Caller:
    """A user's function, where it runs, and how it has failed so far.

    `noun` is what messages call the result of one call, such as "evaluation".
    """

    def __init__(
        self, function: Any, noun: str, workers: Any, threads: int, timeout: Any, batched: Any
    ) -> None:
        if not callable(function):
            raise SettingError("function", f"must be a function, not {function!r:.60}.")
        if not (workers is None or isinstance(workers, str) or hasattr(workers, "submit")):
            require.integer("workers", workers, least=0)
            workers = int(workers)
        require.integer("threads", threads, least=0)
        if threads and workers:
            raise SettingError("threads", "run in this process, so leave `workers` out.")
        if not isinstance(batched, bool):
            require.integer("batched", batched)
        if threads:
            workers = 0
        elif batched is True and workers is None:
            workers = 1
        if timeout is not None:
            require.positive("timeout", timeout)
            if workers == 0:
                cause = "a thread cannot be" if threads else "workers is 0"
                raise SettingError("timeout", f"needs another process to stop, and {cause}.")
        self._function, self._noun, self.batched = function, noun, batched
        self._workers, self._threads, self._timeout = workers, threads, timeout
        self.random_parameters = _random_parameters(function)
        self.attempt: Attempt | None = None
        self.last_failure, self._failed_batches = Failure("", ""), 0
        self._kinds_shown: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {n: x for n, x in vars(self).items() if n != "_pool"} | {"attempt": None}

    def definition(self) -> dict[str, Any]:
        """What decides this object's results, for a run's provenance."""
        return {"function": self._function}

    def register_with_trace(self) -> None:
        """Tells the program that is being traced, if any, that it calls this function."""
        _callers_in_trace.get({})[self] = None

    def call_rows(
        self,
        batches: Sequence[Tree],
        rows: np.ndarray,
        seeds: np.ndarray,
        parse: Callable[[Any, int | None], list[Any]],
        cache_failures: bool = True,
    ) -> dict[int, Any]:
        """Calls the function on these rows, and returns a result or a `Failure` for each row.

        Args:
            batches: One batch for each of the function's arguments.
            rows: The rows to call it on. Those in the attempt's cache are not called again.
            seeds: A seed for each row of the batches.
            parse: Turns what one call returned into a result for each of its rows. It also gets
                the number of rows, or None if the function takes no batches.
            cache_failures: If False, a row that failed is tried again the next time.
        """
        attempt, digest = self.attempt or Attempt(), _digest(self._noun, seeds, batches)
        cached = attempt.cache.batches.get(digest, {})
        results = {row: cached[row] for row in rows.tolist() if row in cached}
        missing = [row for row in rows.tolist() if row not in cached]
        size = max(1, len(missing) if self.batched is True else self.batched)
        groups = [missing[start : start + size] for start in range(0, len(missing), size)]

        def receive(place: int, value: Any) -> None:
            group = groups[place]
            parsed = [value] * len(group)
            if not isinstance(value, Failure):
                try:
                    parsed = parse(value, len(group) if self.batched else None)
                except UserError as error:
                    parsed = [as_failure(error)] * len(group)
            for row, result in zip(group, parsed, strict=True):
                results[row] = result
                if not isinstance(result, Failure):
                    attempt.cache.put(digest, row, result)

        if groups and not attempt.abort_reason:
            with self.deferring_errors():
                if not self.attempt:
                    self._pool.refresh()
                values = objects.resolve_refs(jax.tree.map(np.asarray, batches))
                calls = [
                    (int(seeds[group[0]]), *(self._copy_rows(batch, group) for batch in values))
                    for group in groups
                ]
                self._pool.map(calls, receive, bool(self.random_parameters))
                # Failures are cached last, since whatever kills a run may kill its workers first.
                for row in missing:
                    if cache_failures and isinstance(results[row], Failure):
                        attempt.cache.put(digest, row, results[row])
        return {} if attempt.abort_reason else dict(sorted(results.items()))

    @contextlib.contextmanager
    def deferring_errors(self) -> Iterator[None]:
        """Keeps an error in the attempt, since it cannot pass through compiled code."""
        try:
            yield
        except (CallNotMade, UserError) as error:
            if not self.attempt:
                raise UserError(str(error)) from None
            self.attempt.abort_reason = str(error)

    def record_failures(self, results: Sequence[Any]) -> None:
        """Warns once of each kind of failure, and counts successive batches that all failed."""
        failures = [result for result in results if isinstance(result, Failure)]
        for failure in failures:
            self.last_failure = failure
            if failure.kind not in self._kinds_shown and len(self._kinds_shown) < _MOST_KINDS_SHOWN:
                self._kinds_shown.add(failure.kind)
                message = "An %s failed. It and any like it count as invalid.\n%s"
                _log.warning(message, self._noun, failure.text)
        if len(failures) < len(results):
            self._failed_batches = 0
        elif results:
            self._failed_batches += 1

    def reason_to_halt(self) -> str:
        """Says why the run should stop, if too many batches have failed. That resets the count."""
        if self._failed_batches < _MOST_FAILED_BATCHES:
            return ""
        self._failed_batches, cause = 0, self.last_failure.message.splitlines()[0]
        return f"Every {self._noun} failed in {_MOST_FAILED_BATCHES} batches running: {cause}"

    @functools.cached_property
    def _pool(self) -> pools.Pool:
        workers = limits.core_count() if self._workers is None else self._workers
        function = functools.partial(call_with_seed, self._function, self.random_parameters)
        return pools.Pool(function, workers, self._timeout, self._threads)

    def _copy_rows(self, batch: Tree, rows: list[int]) -> Any:
        """One call's argument. It is a copy, so the function may change it."""
        if not isinstance(batch, objects.Objects):
            return jax.tree.map(lambda x: x[rows] if self.batched else x[rows[0]].copy(), batch)
        try:
            return list(batch[rows]) if self.batched else batch[rows[0]]
        except Exception as error:
            raise UserError(f"`decode` failed on what `encode` gave: {error!r:.200}") from error


@contextlib.contextmanager
def attached(
    callers: Sequence[Caller], attempt: Attempt, count_signals: Callable[[], int] = pools.no_signals
) -> Iterator[None]:
    """Within this context, the callers report to `attempt`, and watch for requests to stop."""
    try:
        for caller in callers:
            caller._pool.refresh()
            caller._pool.count_signals, caller.attempt = count_signals, attempt
        yield
    finally:
        for caller in callers:
            caller._pool.count_signals, caller.attempt = pools.no_signals, None


@contextlib.contextmanager
def collecting_callers() -> Iterator[dict[Caller, None]]:
    """Collects the callers in whatever is traced within this context, however they are wrapped."""
    token = _callers_in_trace.set({})
    try:
        yield _callers_in_trace.get()
    finally:
        _callers_in_trace.reset(token)


def as_failure(error: UserError) -> Failure:
    """The failure of a call whose result could not be used."""
    return Failure(str(error)[:20], str(error))


def _random_parameters(function: Any) -> tuple[str, ...]:
    """Which of `seed` and `rng` the function takes. An `rng` that it already has is left alone."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
    names = ["seed"] if "seed" in parameters else []
    if (rng := parameters.get("rng")) and rng.default in (rng.empty, None):
        names.append("rng")
    return tuple(names)


def _digest(noun: str, *arrays: Tree) -> str:
    digest = hashlib.sha256(noun.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:20]
