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
from nichekit.machine import limits
from nichekit.problems import pools
from nichekit.problems.workers import Failure, Unreachable, with_seed

_log = logging.getLogger("nichekit")
_MOST_FAILED_BATCHES, _MOST_KINDS_SHOWN = 3, 5
_traced: contextvars.ContextVar[dict["Caller", None]] = contextvars.ContextVar("callers")


class Memo:
    """The results of calls, by their batch's digest and their row."""

    def __init__(self) -> None:
        self.batches: dict[str, dict[int, Any]] = {}

    def put(self, batch: str, row: int, value: Any) -> None:
        self.batches.setdefault(batch, {})[row] = value


@dataclass
class Attempt:
    """What came up in a generation that its driver must deal with."""

    memo: Memo = field(default_factory=Memo)  # so that a second attempt calls nothing again
    lost: str = ""  # why some calls could not be made
    cramped: bool = False  # whether an extra needs a wider type than the compiled one


class Caller:
    """A function, where it runs, and how it has failed. `noun` is what one call is called."""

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
        self._workers = 0 if threads else 1 if batched is True and workers is None else workers
        if timeout is not None:
            require.positive("timeout", timeout)
            if self._workers == 0:
                cause = "a thread cannot be" if threads else "workers is 0"
                raise SettingError("timeout", f"needs another process to stop, and {cause}.")
        self._function, self._noun, self.batched = function, noun, batched
        self._threads, self._timeout = threads, timeout
        self.seeded = _randomness(function)
        self.attempt: Attempt | None = None
        self.last, self._failed_batches = Failure("", ""), 0
        self._shown: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {n: x for n, x in vars(self).items() if n != "_pool"} | {"attempt": None}

    def announce(self) -> None:
        """To the program that is being traced, if any."""
        _traced.get({})[self] = None

    def results(
        self,
        given: Sequence[Tree],
        rows: np.ndarray,
        seeds: np.ndarray,
        checked: Callable[[Any, int | None], list[Any]],
        final: bool = True,
    ) -> dict[int, Any]:
        """By row, what the function makes of these rows of the batches `given`, or a `Failure`.

        `checked` turns a call's value, and its number of rows if it had a batch, into a result for
        each row. Failures that are not `final` are tried again if these rows are asked for again.
        """
        attempt, batch = self.attempt or Attempt(), _digest(self._noun, seeds, given)
        known = attempt.memo.batches.get(batch, {})
        found = {row: known[row] for row in rows.tolist() if row in known}
        missing = [row for row in rows.tolist() if row not in known]
        size = max(1, len(missing) if self.batched is True else self.batched)
        groups = [missing[start : start + size] for start in range(0, len(missing), size)]

        def done(place: int, value: Any) -> None:
            group = groups[place]
            try:
                count = len(group) if self.batched else None
                results = (
                    [value] * len(group) if isinstance(value, Failure) else checked(value, count)
                )
            except UserError as error:
                results = [failure(error)] * len(group)
            for row, result in zip(group, results, strict=True):
                found[row] = result
                if not isinstance(result, Failure):
                    attempt.memo.put(batch, row, result)

        if groups and not attempt.lost:
            with self.giving_up():
                if not self.attempt:
                    self._pool.refresh()
                values = objects.revealed(jax.tree.map(np.asarray, given))
                calls = [(int(seeds[g[0]]), *(self._part(x, g) for x in values)) for g in groups]
                self._pool.map(calls, done, bool(self.seeded))
                # Only now: what kills a run may take its workers first.
                for row in (row for row in missing if final and isinstance(found[row], Failure)):
                    attempt.memo.put(batch, row, found[row])
        return {} if attempt.lost else dict(sorted(found.items()))

    @contextlib.contextmanager
    def giving_up(self) -> Iterator[None]:
        """An error cannot pass through compiled code, so the driver is told of it afterwards."""
        try:
            yield
        except (Unreachable, UserError) as error:
            if not self.attempt:
                raise UserError(str(error)) from None
            self.attempt.lost = str(error)

    def account(self, results: Sequence[Any]) -> None:
        """Shows each kind of failure once, and counts the batches that had nothing else."""
        failures = [each for each in results if isinstance(each, Failure)]
        for self.last in failures:
            if self.last.kind not in self._shown and len(self._shown) < _MOST_KINDS_SHOWN:
                self._shown.add(self.last.kind)
                _log.warning(
                    "An %s failed. It and any like it count as invalid.\n%s",
                    *(self._noun, self.last.text),
                )
        if results:
            self._failed_batches = (self._failed_batches + 1) * (len(failures) == len(results))

    def halt(self) -> str:
        """Why the run should stop, if it should. The count then starts again."""
        if self._failed_batches < _MOST_FAILED_BATCHES:
            return ""
        self._failed_batches, cause = 0, self.last.message.splitlines()[0]
        return f"Every {self._noun} failed in {_MOST_FAILED_BATCHES} batches running: {cause}"

    @functools.cached_property
    def _pool(self) -> pools.Pool:
        count = limits.core_count() if self._workers is None else self._workers
        function = functools.partial(with_seed, self._function, self.seeded)
        return pools.Pool(function, count, self._timeout, self._threads)

    def _part(self, batch: Tree, rows: list[int]) -> Any:
        """A copy, which the function may change."""
        if not isinstance(batch, objects.Objects):
            return jax.tree.map(lambda x: x[rows] if self.batched else x[rows[0]].copy(), batch)
        try:
            return list(batch[rows]) if self.batched else batch[rows[0]]
        except Exception as error:
            raise UserError(f"`decode` failed on what `encode` gave: {error!r:.200}") from error


@contextlib.contextmanager
def driven(
    callers: Sequence[Caller], attempt: Attempt, signals: Callable[[], int] = int
) -> Iterator[None]:
    """Meanwhile they report to this attempt. `signals` counts the requests to stop."""
    try:
        for each in callers:
            each._pool.refresh()
            each._pool.signals, each.attempt = signals, attempt
        yield
    finally:
        for each in callers:
            each._pool.signals, each.attempt = int, None


@contextlib.contextmanager
def announced() -> Iterator[dict[Caller, None]]:
    """Collects the callers of what is traced meanwhile, however deeply they are wrapped."""
    token = _traced.set({})
    try:
        yield _traced.get()
    finally:
        _traced.reset(token)


def failure(error: UserError) -> Failure:
    return Failure(str(error)[:20], str(error))


def _randomness(function: Any) -> tuple[str, ...]:
    """Which of `seed` and `rng` it takes. An `rng` that it holds already is left alone."""
    try:
        found = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
    rng = found.get("rng")
    return ("seed",) * ("seed" in found) + ("rng",) * bool(rng and rng.default in (rng.empty, None))


def _digest(noun: str, *arrays: Tree) -> str:
    digest = hashlib.sha256(noun.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:20]
