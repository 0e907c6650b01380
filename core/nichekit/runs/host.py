"""A task from a plain Python function, which the compiled loop calls out to."""

import functools
import inspect
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import require
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.types import Evaluation, Task, Tree
from nichekit.machine import limits
from nichekit.machine import workers as processes
from nichekit.machine.workers import Failure
from nichekit.runs import functions, numbers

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
        timeout: The seconds that one evaluation may take.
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


class Host:
    """`like` has the shapes and types of one evaluation, once they are known."""

    def __init__(self, function: Any, sample: Any, workers: Any, timeout: float | None) -> None:
        self.sample, self._function, self._workers, self._timeout = (
            sample,
            function,
            workers,
            timeout,
        )
        self.like: Evaluation | None = None
        self._shown: set[str] = set()
        self._failed_batches, self._last = 0, Failure("", "")
        self._rounded = numbers.Rounder()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_map"}

    def evaluate(self, key: Array, genotypes: Tree, *, wanted: Array | None = None) -> Evaluation:
        count = len(jax.tree.leaves(genotypes)[0])
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), self.probe()
        )
        seeds = jax.random.bits(key, (count,), jnp.uint32) >> 1
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        return jax.pure_callback(
            self._batch, shapes, genotypes, seeds, wanted, vmap_method="sequential"
        )

    def probe(self, genotypes: Tree = None) -> Evaluation:
        """Evaluates these genotypes, or random ones, until one shows the shapes."""
        if self.like is not None:
            return self.like
        if genotypes is None:
            with jax.ensure_compile_time_eval():
                genotypes = jax.device_get(self.sample(jax.random.key(0), _PROBES[-1]))
        tried = np.arange(min(len(jax.tree.leaves(genotypes)[0]), _PROBES[-1]))
        for rows in np.split(tried, _PROBES):
            for found in self._evaluations(genotypes, rows, tried):
                if isinstance(found, Failure):
                    self._last = found
                elif np.isfinite(found.fitness) or found.descriptors.size > 1:
                    self.like = jax.tree.map(
                        lambda x: numbers.held("extras", np.zeros_like(x)), found
                    )
                    return self.like
        cause = self._last.text or "It returned no finite fitness."
        raise UserError(f"The function failed on all {len(tried)} genotypes tried.\n{cause}")

    def halt(self) -> str:
        """Why the run should stop, if it should. The count then starts again."""
        if self._failed_batches < _MOST_FAILED_BATCHES:
            return ""
        self._failed_batches, cause = 0, self._last.text.splitlines()[-1]
        return f"Every evaluation failed in {_MOST_FAILED_BATCHES} batches running: {cause}"

    @functools.cached_property
    def _map(self) -> Callable[..., list[Any]]:
        workers = limits.core_count() if self._workers is None else self._workers
        try:
            seeded = "seed" in inspect.signature(self._function).parameters
        except (TypeError, ValueError):
            seeded = False
        function = functools.partial(processes.with_seed, self._function, seeded)
        return processes.pool(
            function,
            processes.dask_client(workers) if isinstance(workers, str) else workers,
            self._timeout,
        )

    def _evaluations(self, genotypes: Tree, rows: np.ndarray, seeds: np.ndarray) -> list[Any]:
        genotypes = jax.tree.map(np.asarray, genotypes)
        calls = [(jax.tree.map(lambda x, i=i: x[i].copy(), genotypes), int(seeds[i])) for i in rows]
        return [
            found if isinstance(found, Failure) else self._checked(found)
            for found in self._map(calls)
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
            found = Evaluation(scores[0], scores[1], numbers.tree("extras", dict(extras)))
            shapes = [jax.tree.map(np.shape, each) for each in (self.like or found, found)]
            if (
                np.isfinite(found.fitness)
                and np.isfinite(descriptor).all()
                and shapes[0] != shapes[1]
            ):
                raise UserError(
                    f"Its results had the shapes {shapes[0][1:]}, and now {shapes[1][1:]}."
                )
        except UserError as error:
            return Failure(str(error)[:20], str(error))
        return found

    def _batch(self, genotypes: Tree, seeds: Array, wanted: Array) -> Evaluation:
        rows, like = np.flatnonzero(wanted), self.probe()
        extras = jax.tree.map(lambda x: np.zeros((len(seeds), *x.shape), x.dtype), like.extras)
        fitness, descriptors = (np.full((len(seeds), *x.shape), np.nan) for x in like[:2])
        results = self._evaluations(genotypes, rows, np.asarray(seeds))
        for row, found in zip(rows, results, strict=True):
            if isinstance(found, Failure):
                self._show(found)
            elif np.isfinite(found.fitness) and np.isfinite(found.descriptors).all():
                fitness[row], descriptors[row] = found[:2]
                for column, value in zip(
                    *map(jax.tree.leaves, (extras, found.extras)), strict=True
                ):
                    column[row] = value
        if results:
            failed = all(isinstance(found, Failure) for found in results)
            self._failed_batches = (self._failed_batches + 1) * failed
        return Evaluation(
            self._rounded("fitness", fitness), self._rounded("descriptors", descriptors), extras
        )

    def _show(self, failure: Failure) -> None:
        self._last = failure
        if failure.kind not in self._shown and len(self._shown) < _MOST_KINDS_SHOWN:
            self._shown.add(failure.kind)
            _log.warning(
                "An evaluation failed. It and any like it count as invalid.\n%s", failure.text
            )
