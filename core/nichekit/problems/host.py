"""A task from a plain Python function, which the compiled loop calls out to."""

import contextlib
import functools
import inspect
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import require
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.types import Evaluation, Task, Tree
from nichekit.files import arrays
from nichekit.machine import limits
from nichekit.problems import functions, numbers, pools
from nichekit.problems.workers import Failure, Unreachable, with_seed

_log = logging.getLogger("nichekit")
_PROBES, _MOST_FAILED_BATCHES, _MOST_KINDS_SHOWN = (1, 4, 16, 64), 3, 5


def host_task(
    function: Callable[..., Any],
    init: int | Callable[[Array], Tree],
    *,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    workers: Any = None,
    timeout: float | None = None,
) -> Task:
    """A task from any Python function of one genotype, evaluated in other processes.

    An exception, a time-out or a dead worker makes that evaluation invalid. One more evaluation
    comes before a run, to learn the shapes of the results.

    Args:
        function: From a NumPy genotype to `(fitness, descriptor)`, or to those and a dict of
            extras. If it has a parameter named `seed`, it gets a fresh integer there.
        init: As for `function_task`.
        bounds: Likewise.
        fitness_offset: Likewise.
        workers: How many processes, by default one for each core. Or a Dask client, or its
            scheduler's address. With 0 it runs in this process, where a debugger can reach it.
        timeout: The seconds that one evaluation may take. Loading the function in a worker may
            then be idle for that long or 10 s, and busy for that long or 600 s.
    """
    if not callable(function):
        raise SettingError("function", f"must be a function, not {function!r:.60}.")
    require.number("fitness_offset", fitness_offset, least=-math.inf)
    if not (workers is None or isinstance(workers, str) or hasattr(workers, "submit")):
        require.integer("workers", workers, least=0)
        workers = int(workers)
    if timeout is not None:
        require.positive("timeout", timeout)
        if workers == 0:
            raise SettingError("timeout", "needs another process to stop, and workers is 0.")
    host = Host(function, functions.sampler(init), workers, timeout)
    return Task(
        init=host.sample,
        evaluate=host.evaluate,
        bounds=bounds,
        fitness_offset=fitness_offset,
        hints={"host": host},
    )


@dataclass
class Attempt:
    """What came up in one generation that its driver must deal with."""

    lost: str = ""  # why some evaluations could not be made
    cramped: bool = False  # whether an extra needs a wider type than the compiled one
    results: dict[bytes, list[Any]] = field(default_factory=dict)  # kept for a second attempt


class Host:
    """`like` has the shapes and types of one evaluation, once they are known."""

    def __init__(self, function: Any, sample: Any, workers: Any, timeout: float | None) -> None:
        self.sample, self._function = sample, function
        self._workers, self._timeout = workers, timeout
        self.like: Evaluation | None = None
        self.attempt: Attempt | None = None
        self._shown: set[str] = set()
        self._failed_batches, self._last = 0, Failure("", "")
        self._rounded = numbers.Rounder()
        try:
            self._seeded = "seed" in inspect.signature(function).parameters
        except (TypeError, ValueError):
            self._seeded = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pool"}

    def evaluate(self, key: Array, genotypes: Tree, *, wanted: Array | None = None) -> Evaluation:
        count, like = len(jax.tree.leaves(genotypes)[0]), self.probe()
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), like)
        seeds = jax.random.bits(key, (count,), jnp.uint32) >> 1
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        batch = functools.partial(self._batch, like)
        return jax.pure_callback(batch, shapes, genotypes, seeds, wanted, vmap_method="sequential")

    def probe(self, genotypes: Tree = None) -> Evaluation:
        """Evaluates these genotypes, or random ones, until one shows the shapes."""
        if self.like is not None:
            return self.like
        if genotypes is None:
            with jax.ensure_compile_time_eval():
                genotypes = jax.device_get(self.sample(jax.random.key(0), _PROBES[-1]))
        tried = np.arange(min(len(jax.tree.leaves(genotypes)[0]), _PROBES[-1]))
        telling = []  # an invalid result may lack extras, so it serves only if none is valid
        for rows in np.split(tried, _PROBES):
            for found in self._evaluations(genotypes, rows, tried):
                if isinstance(found, Failure):
                    self._last = found
                elif np.isfinite(found.fitness) or found.descriptors.size > 1:
                    telling.append(found)
            if any(map(_is_valid, telling)):
                break
        if not telling:
            cause = self._last.text or "It returned no finite fitness."
            raise UserError(f"The function failed on all {len(tried)} genotypes tried.\n{cause}")
        shown = max(telling, key=_is_valid)
        self.like = jax.tree.map(lambda x: numbers.held("extras", np.zeros_like(x)), shown)
        return self.like

    @contextlib.contextmanager
    def driven(self, signals: Callable[[], int]) -> Iterator[None]:
        """For a run, whose driver makes a new `attempt` for each generation and looks at it."""
        self._pool.refresh()
        self._pool.signals, self.attempt = signals, Attempt()
        try:
            yield
        finally:
            self._pool.signals, self.attempt = int, None

    def adopt(self, stored: Mapping[str, np.ndarray], prefix: str = "") -> None:
        """Takes the shapes and types of a stored population, in place of a probe's."""
        rows = {
            name.removeprefix(prefix): x for name, x in stored.items() if name.startswith(prefix)
        }
        one = {name: np.zeros(x.shape[1:], x.dtype) for name, x in rows.items()}
        if self.like:  # which knows the extras' structure
            named = arrays.by_name({"extras": self.like.extras})
            leaves = [x.astype(one.get(name, x).dtype) for name, x in named.items()]
            extras = jax.tree.unflatten(jax.tree.structure(self.like.extras), leaves)
            self.like = self.like._replace(extras=extras)
        elif "descriptors" in one:
            parts = arrays.nested(one)
            self.like = Evaluation(parts["fitness"], parts["descriptors"], parts.get("extras", {}))

    def halt(self) -> str:
        """Why the run should stop, if it should. The count then starts again."""
        if self._failed_batches < _MOST_FAILED_BATCHES:
            return ""
        self._failed_batches, cause = 0, self._last.text.splitlines()[-1]
        return f"Every evaluation failed in {_MOST_FAILED_BATCHES} batches running: {cause}"

    @functools.cached_property
    def _pool(self) -> pools.Pool:
        function = functools.partial(with_seed, self._function, self._seeded)
        count = limits.core_count() if self._workers is None else self._workers
        return pools.Pool(function, count, self._timeout)

    def _evaluations(self, genotypes: Tree, rows: np.ndarray, seeds: np.ndarray) -> list[Any]:
        genotypes, attempt = jax.tree.map(np.asarray, genotypes), self.attempt or Attempt()
        calls = [(jax.tree.map(lambda x, i=i: x[i].copy(), genotypes), int(seeds[i])) for i in rows]
        if not self.attempt:
            self._pool.refresh()
        if (key := seeds[rows].tobytes()) not in attempt.results and not attempt.lost:
            try:
                attempt.results[key] = self._pool.map(calls, self._seeded)
            except Unreachable as error:
                if not self.attempt:
                    raise UserError(str(error)) from None
                attempt.lost = str(error)
        return [
            found if isinstance(found, Failure) else self._checked(found)
            for found in attempt.results.get(key, [])
        ]

    def _checked(self, values: Any) -> Evaluation | Failure:
        try:
            if not isinstance(values, tuple | list) or len(values) not in (2, 3):
                raise UserError(
                    f"The function must return (fitness, descriptor), not {values!r:.60}."
                )
            fitness, descriptor = (
                numbers.array("fitness", values[0]),
                np.atleast_1d(numbers.array("descriptor", values[1])),
            )
            extras = values[2] if len(values) == 3 else {}
            if fitness.size != 1 or descriptor.ndim != 1 or not isinstance(extras, Mapping):
                raise UserError(
                    "The function must return one fitness, a vector and at most a dict, not shapes "
                    f"{fitness.shape} and {descriptor.shape} and a {type(extras).__name__}."
                )
            scores: Any = fitness.reshape(()).astype(float), descriptor.astype(float)
            extras = numbers.tree("extras", dict(extras))
            extras = jax.tree.map(functools.partial(numbers.held, "extras"), extras)
            found = Evaluation(scores[0], scores[1], extras)
            shapes = [jax.tree.map(np.shape, each) for each in (self.like or found, found)]
            if _is_valid(found) and shapes[0] != shapes[1]:
                raise UserError(
                    f"Its results had the shapes {shapes[0][1:]}, and now {shapes[1][1:]}."
                )
        except UserError as error:
            return Failure(str(error)[:20], str(error))
        return found

    def _batch(self, like: Evaluation, genotypes: Tree, seeds: Array, wanted: Array) -> Evaluation:
        rows = np.flatnonzero(wanted)
        extras = jax.tree.map(lambda x: np.zeros((len(seeds), *x.shape), x.dtype), like.extras)
        fitness, descriptors = (np.full((len(seeds), *x.shape), np.nan) for x in like[:2])
        results = self._evaluations(genotypes, rows, np.asarray(seeds))
        for row, found in zip(rows, results, strict=False):  # none, if the batch was lost
            if isinstance(found, Failure):
                self._show(found)
            elif _is_valid(found):
                pairs = list(zip(*map(jax.tree.leaves, (extras, found.extras)), strict=True))
                if any(numbers.holding(x.dtype, value) != x.dtype for x, value in pairs):
                    self._cramp(found)
                    continue
                fitness[row], descriptors[row] = found[:2]
                for column, value in pairs:
                    column[row] = value
        if results:
            failed = all(isinstance(found, Failure) for found in results)
            self._failed_batches = (self._failed_batches + 1) * failed
        return Evaluation(
            self._rounded("fitness", fitness), self._rounded("descriptors", descriptors), extras
        )

    def _cramp(self, found: Evaluation) -> None:
        assert self.like
        wider = jax.tree.map(
            lambda x, new: x.astype(numbers.holding(x.dtype, new)), self.like.extras, found.extras
        )
        self.like = self.like._replace(extras=wider)
        if self.attempt:
            self.attempt.cramped = True
        else:
            self._show(Failure("type", "An extra that was an integer is now a float. Make it one."))

    def _show(self, failure: Failure) -> None:
        self._last = failure
        if failure.kind not in self._shown and len(self._shown) < _MOST_KINDS_SHOWN:
            self._shown.add(failure.kind)
            _log.warning(
                "An evaluation failed. It and any like it count as invalid.\n%s", failure.text
            )


def _is_valid(found: Evaluation) -> bool:
    return bool(np.isfinite(found.fitness) and np.isfinite(found.descriptors).all())
