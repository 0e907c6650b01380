"""Calls a user's function on the rows of a batch, for a host task or a host operator."""

import collections
import contextlib
import functools
import hashlib
import inspect
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from nichekit.engine import require
from nichekit.engine.errors import SettingError, UserError, shown
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.host import pools
from nichekit.host.failures import Failure, parse_guarded
from nichekit.host.workers import Keywords, call_with_seed
from nichekit.inputs import signatures
from nichekit.machine import limits

_log = logging.getLogger("nichekit")
_MOST_FAILED_BATCHES, _MOST_KINDS_SHOWN = 3, 5
LASTING_PREFIX = "genotype "  # of the results that a `ResultCache` keeps for the whole run
_WORKER_HINT = (
    "\nIt ran in a worker process, which lacks whatever your script has set up or registered in a "
    "library. If that is the cause, do it inside the function, or say workers=0."
)


class ResultCache:
    """The results of finished calls, by their batch's digest and then by their row."""

    def __init__(self) -> None:
        self.batches: dict[str, dict[int, Any]] = {}

    def put(self, batch: str, row: int, value: Any) -> None:
        self.batches.setdefault(batch, {})[row] = value


class CallRecord:
    """What one search has paid for, so that it pays for nothing twice.

    Attributes:
        cache: The results of its calls.
        callers: Its callers. Their order tells their calls apart in the cache.
        probed: The results of the calls that showed the shapes, until the search makes those calls.
        outgrown: For each host task whose results need wider types, the schema that was compiled.
        is_starting: Whether nothing has been kept yet, so that the descriptor's size may change.
        duplicate_watch: Looks for genotypes that come again. Where they are meant to, it is None,
            and none is skipped either.
    """

    def __init__(self, cache: ResultCache) -> None:
        self.cache, self.is_starting = cache, False
        self.callers: list[Caller] = []
        self.probed = collections.defaultdict[tuple[Caller, str], list[Any]](list)
        self.outgrown: dict[Any, Any] = {}
        self.duplicate_watch: Any = None


class Caller:
    """A user's function, where it runs, and how it has failed so far.

    `noun` is what messages call the result of one call, such as "evaluation". `search` is the
    record of the search that it serves now, if any. `details` are those of the `offered` names
    that the function has as parameters, after its first `arguments`.
    """

    search: CallRecord | None
    _pool: pools.Pool

    def __init__(
        self,
        function: Any,
        noun: str,
        workers: Any,
        threads: int,
        timeout: Any,
        batched: Any,
        arguments: int = 1,
        offered: Sequence[str] = (),
    ) -> None:
        if not callable(function):
            raise SettingError("function", f"must be a function, not {shown(function)}.")
        if not (workers is None or isinstance(workers, str) or hasattr(workers, "submit")):
            require.integer("workers", workers, least=0)
            workers = int(workers)
        require.integer("threads", threads, least=0)
        if threads and workers:
            raise SettingError("threads", "run in this process, so leave `workers` out.")
        if not isinstance(batched, bool):
            require.integer("batched", batched)
        is_async = signatures.is_async(function)
        if threads or (is_async and workers is None):
            workers = 0
        elif batched is True and workers is None:
            workers = 1
        if timeout is not None:
            require.positive("timeout", timeout)
            if workers == 0 and not is_async:
                cause = "a thread cannot be" if threads else "workers is 0"
                raise SettingError("timeout", f"needs another process to stop, and {cause}.")
        self._function, self._noun, self.batched = function, noun, batched
        self._workers, self._threads, self._timeout = workers, threads, timeout
        asked = _free_parameters(function, arguments, ("seed", "rng", *offered))
        self.random_parameters = tuple(name for name in asked if name not in offered)
        self.details = tuple(name for name in asked if name in offered)
        self.last_failure, self._failed_batches = Failure("", ""), 0
        self._kinds_shown: set[str] = set()
        self._start_afresh()

    def __getstate__(self) -> dict[str, Any]:
        return {n: x for n, x in vars(self).items() if n not in ("search", "_in_use", "_pool")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()

    def definition(self) -> dict[str, Any]:
        """What decides this object's results, for a run's provenance."""
        return {"function": self._function} | ({"timeout": self._timeout} if self._timeout else {})

    @contextlib.contextmanager
    def reserved(self) -> Iterator[None]:
        """Keeps searches on other threads waiting, since they would share its objects."""
        try:
            if not self._in_use.acquire(blocking=False):
                if self._noun == "evaluation":
                    _log.warning(
                        "Another run is using this task on another thread, and this one waits for "
                        "it. To have them run at once, give each a host_task of its own."
                    )
                self._in_use.acquire()
            yield
        finally:
            with contextlib.suppress(RuntimeError):  # Ctrl-C came while it waited
                self._in_use.release()

    @contextlib.contextmanager
    def serving(self, search: CallRecord, count_signals: Callable[[], int]) -> Iterator[None]:
        with self.reserved():
            before = self.search, self._pool.count_signals
            try:
                self._pool.refresh()
                self.search, self._pool.count_signals = search, count_signals
                yield
            finally:
                self.search, self._pool.count_signals = before

    def warn_if_function_changed(self) -> None:
        self._pool.warn_if_function_changed()

    def call_rows(
        self,
        record: CallRecord | None,
        batches: Sequence[Tree],
        rows: np.ndarray,
        seeds: np.ndarray,
        parse: Callable[[Any, int | None], list[Any]],
        probing: bool = False,
        space: Any = None,
        details: Callable[[Any], dict[str, Any]] | None = None,
    ) -> dict[int, Any]:
        """Calls the function on these rows, and returns a result or a `Failure` for each row.

        Args:
            record: The search's, if there is one. Rows that it has results for are not called.
            batches: One batch for each of the function's arguments.
            rows: The rows to call it on.
            seeds: A seed for each row of the batches.
            parse: Turns what one call returned into a result for each of its rows. It also gets
                the number of rows, or None if the function takes no batches.
            probing: Whether the search will make the same calls later, and gets these results then.
            space: The genotypes' `Space`, if they have one.
            details: From a call's row, or its list of rows, to its further arguments by name.
        """
        if record is None:
            self._pool.refresh()
            record = CallRecord(ResultCache())
        digest = digest_of("probe" if probing else self._name_in(record), seeds, batches)
        if record.probed and not probing:
            for row in rows.tolist():
                if found := record.probed.get(self._probe_key(batches, seeds, row)):
                    record.cache.put(digest, row, found.pop(0))
        cached = record.cache.batches.get(digest, {})
        results = {row: cached[row] for row in rows.tolist() if row in cached}
        missing = [row for row in rows.tolist() if row not in cached]
        size = max(1, len(missing) if self.batched is True else self.batched)
        groups = [missing[start : start + size] for start in range(0, len(missing), size)]

        def receive(place: int, value: Any) -> None:
            group = groups[place]
            if not isinstance(value, Failure):
                value = parse_guarded(parse, value, len(group) if self.batched else None)
            parsed = [value] * len(group) if isinstance(value, Failure) else value
            for row, result in zip(group, parsed, strict=True):
                results[row] = result
                if not isinstance(result, Failure):
                    record.cache.put(digest, row, result)

        if groups:
            values = objects.resolve_refs(batches)
            calls = [
                (int(seeds[group[0]]), *(self._copy_rows(batch, group, space) for batch in values))
                for group in groups
            ]
            if details:
                named = (details(group if self.batched else group[0]) for group in groups)
                calls = [(*call, Keywords(more)) for call, more in zip(calls, named, strict=True)]
            self._pool.map(calls, receive, bool(self.random_parameters))
        for row, result in sorted(results.items()):
            if probing:
                record.probed[self._probe_key(batches, seeds, row)].append(result)
            elif isinstance(result, Failure) and row not in cached:
                # Failures are cached last, since whatever kills a run may kill its workers first.
                record.cache.put(digest, row, result)
        return dict(sorted(results.items()))

    def record_failures(self, results: Sequence[Any]) -> None:
        """Warns once of each kind of failure, and counts successive batches that all failed."""
        failures = [result for result in results if isinstance(result, Failure)]
        for failure in failures:
            self.last_failure = failure
            if failure.kind not in self._kinds_shown and len(self._kinds_shown) < _MOST_KINDS_SHOWN:
                self._kinds_shown.add(failure.kind)
                text = self.explain(failure) if len(failures) == len(results) else failure.text
                _log.warning(
                    "An %s failed. It and any like it count as invalid.\n%s", self._noun, text
                )
        if len(failures) < len(results):
            self._failed_batches = 0
        elif results:
            self._failed_batches += 1

    def explain(self, failure: Failure) -> str:
        """The text of a failure that every call has had, of which a worker may be the cause."""
        return failure.text + (_WORKER_HINT if failure.frames and self._workers != 0 else "")

    def reason_to_halt(self) -> str:
        """Says why the run should stop, if too many batches have failed. That resets the count."""
        if self._failed_batches < _MOST_FAILED_BATCHES:
            return ""
        self._failed_batches, cause = 0, self.last_failure.message.splitlines()[0]
        return f"Every {self._noun} failed in {_MOST_FAILED_BATCHES} batches running: {cause}"

    def _start_afresh(self) -> None:
        self.search = None
        self._in_use = threading.RLock()
        workers = limits.core_count() if self._workers is None else self._workers
        function = functools.partial(call_with_seed, self._function, self.random_parameters)
        self._pool = pools.Pool(function, workers, self._timeout, self._threads)

    def _name_in(self, record: CallRecord) -> str:
        """Its noun, with a number if the search has an earlier function of the same kind."""
        alike = [caller for caller in record.callers if caller._noun == self._noun]
        place = alike.index(self) if self in alike else 0
        return f"{self._noun} {place}" if place else self._noun

    def _probe_key(self, batches: Sequence[Tree], seeds: np.ndarray, row: int) -> Any:
        seed = seeds[row] if self.random_parameters else None
        return self, digest_of("", seed, [leaf[row] for leaf in jax.tree.leaves(batches)])

    def _copy_rows(self, batch: Tree, rows: list[int], space: Any) -> Any:
        """One call's argument. It is a copy, so the function may change it."""
        if space:
            designs = space.decode({name: x[rows] for name, x in batch.items()})
            return designs if self.batched else designs[0]
        if not isinstance(batch, objects.Objects):
            return jax.tree.map(lambda x: x[rows] if self.batched else x[rows[0]].copy(), batch)
        try:
            return list(batch[rows]) if self.batched else batch[rows[0]]
        except Exception as error:
            raise UserError(f"`decode` failed on what `encode` gave: {error!r:.200}") from error


def digest_of(name: str, *arrays: Tree) -> str:
    """What a batch of calls is found by, in a `ResultCache`."""
    digest = hashlib.sha256(name.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:20]


def _free_parameters(function: Any, arguments: int, offered: Sequence[str]) -> tuple[str, ...]:
    """Which of the `offered` names it takes after its genotypes.

    One that is bound is left alone. So is one with a default other than None, except `seed`.
    """
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
    positional = [name for name, p in parameters.items() if p.kind < p.VAR_POSITIONAL]
    free = parameters.keys() - positional[:arguments] - signatures.bound_keywords(function)

    def is_open(name: str) -> bool:
        default = parameters[name].default
        return name == "seed" or default is None or default is inspect.Parameter.empty

    return tuple(name for name in offered if name in free and is_open(name))
