"""A task from a plain Python function, which the compiled loop calls out to."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Task, Tree
from nichekit.files import arrays, objects
from nichekit.files.objects import Numbers, Objects
from nichekit.problems import calls, extras, findings, numbers, starts
from nichekit.problems.findings import Finding
from nichekit.problems.workers import Failure

_PROBES = (1, 4, 16, 64)


def host_task(
    function: Callable[..., Any],
    init: Any,
    *,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    workers: Any = None,
    timeout: float | None = None,
    threads: int = 0,
    batched: bool | int = False,
) -> Task:
    """A task from any Python function of one genotype, evaluated in other processes.

    An exception, a time-out or a dead worker makes that evaluation invalid. One more evaluation
    may come before a run, to learn the shapes of the results.

    Args:
        function: From a NumPy genotype or an object to `(fitness, descriptor)`, or to those and a
            dict of extras. If it has a parameter named `seed`, it gets a fresh integer there, and
            likewise a NumPy Generator as `rng`.
        init: As for `function_task`, or a function from a NumPy Generator to one genotype. Or
            generation 0 itself: an array with a row for each genotype, or `Objects`.
        bounds: As for `function_task`.
        fitness_offset: Likewise.
        workers: How many processes, by default one for each core. Or a Dask client, or its
            scheduler's address. With 0 it runs in this process, where a debugger can reach it.
        timeout: The seconds that one call may take. Loading the function in a worker may
            then be idle for that long or 10 s, and busy for that long or 600 s.
        threads: How many calls run at once in this process, in place of workers. That suits a
            function that waits, as for a server.
        batched: Whether the function takes a whole batch and returns a result for each of it, or
            the most that it takes in one call. Objects come as a list.
    """
    require.number("fitness_offset", fitness_offset, least=-math.inf)
    host = Host(calls.Caller(function, "evaluation", workers, threads, timeout, batched), init)
    return Task(
        init=host.start,
        evaluate=host.evaluate,
        bounds=bounds,
        fitness_offset=fitness_offset,
        hints={"host": host},
    )


class Host:
    """`like` has the shapes and types of one evaluation, once they are known."""

    def __init__(self, caller: calls.Caller, init: Any) -> None:
        self.caller, self.start = caller, starts.Start(init, caller)
        self.like: Evaluation | None = None
        self._probed: dict[bytes, Finding] = {}  # each serves as its object's next evaluation
        self._rounded = numbers.Rounder()

    def evaluate(self, key: Array, genotypes: Tree, *, wanted: Array | None = None) -> Evaluation:
        if self.start.shelf is not None and isinstance(genotypes, Objects | list):
            given = (
                genotypes
                if isinstance(genotypes, Objects)
                else Objects(genotypes, *self.start.shelf.codec)
            )
            return objects.revealed(self.evaluate(key, self.start.held(given), wanted=wanted))
        self.caller.announce()
        count, like = len(jax.tree.leaves(genotypes)[0]), self.probe()
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), like)
        seeds = jax.random.bits(key, (count,), jnp.uint32) >> 1
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        batch = functools.partial(self._batch, like)
        return jax.pure_callback(batch, shapes, genotypes, seeds, wanted, vmap_method="sequential")

    def probe(self, genotypes: Tree = None) -> Evaluation:
        """Evaluates these genotypes, or the task's first, until one shows the shapes."""
        if self.like is not None:
            return self.like
        genotypes = self.start.held(self.start.given if genotypes is None else genotypes)
        if genotypes is None:
            with jax.ensure_compile_time_eval():
                genotypes = jax.device_get(self.start(jax.random.key(0), _PROBES[-1]))
        tried = np.arange(min(len(jax.tree.leaves(genotypes)[0]), _PROBES[-1]))
        telling = []  # an invalid result may lack extras, so it serves only if none is valid
        for rows in np.split(tried, _PROBES):
            results = self.caller.results([genotypes], rows, tried, findings.checked, final=False)
            if self.caller.attempt and self.caller.attempt.lost:
                raise UserError(self.caller.attempt.lost)
            for row, found in results.items():
                if isinstance(found, Failure):
                    self.caller.last = found
                    continue
                telling += [found] * bool(np.isfinite(found.fitness) or found.descriptor.size > 1)
                if isinstance(genotypes, Numbers) and not self.caller.seeded:
                    self._probed[genotypes.words[row].tobytes()] = found
            if any(found.valid for found in telling):
                break
        if not telling:
            cause = self.caller.last.text or "It returned no finite fitness."
            raise UserError(f"The function failed on all {len(tried)} genotypes tried.\n{cause}")
        self.like = findings.outline(max(telling, key=lambda found: found.valid))
        return self.like

    def adopt(self, stored: Mapping[str, Any], prefix: str = "") -> None:
        """Takes the types that a stored population's extras had come to, or all its shapes."""
        own = {n.removeprefix(prefix): x for n, x in stored.items() if n.startswith(prefix)}
        if "descriptors" not in own:
            return
        known = arrays.by_name({"extras": self.like.extras} if self.like else {})
        one: dict[str, Any] = {
            name: extras.shelved(Objects([None]), known.get(name))
            if isinstance(x, Objects)
            else np.zeros((1, *x.shape[1:]), x.dtype)
            for name, x in own.items()
        }
        parts = jax.tree.map(lambda x: x[0], arrays.nested(one))
        found = parts.get("extras", {})
        if not self.like:
            self.like = Evaluation(parts["fitness"], parts["descriptors"], found)
            return

        def adopted(name: str, like: Tree) -> Tree:  # a probe knows the structure
            if isinstance(found.get(name), Numbers):
                return found[name]
            named = arrays.by_name({"extras": {name: like}}).items()
            leaves = [
                x if objects.is_objects(x) else x.astype(one.get(n, x).dtype) for n, x in named
            ]
            return jax.tree.unflatten(jax.tree.structure(like, objects.is_objects), leaves)

        self.like = self.like._replace(
            extras={n: adopted(n, x) for n, x in self.like.extras.items()}
        )

    def _batch(self, like: Evaluation, genotypes: Tree, seeds: Array, wanted: Array) -> Evaluation:
        results = self._results(genotypes, np.asarray(seeds), np.flatnonzero(wanted))
        columns = jax.tree.map(lambda x: np.zeros((len(seeds), *x.shape), x.dtype), like.extras)
        fitness, descriptors = (np.full((len(seeds), *x.shape), np.nan) for x in like[:2])
        for row, found in results.items():
            if isinstance(found, Failure) or not found.valid:
                continue
            try:
                if (values := findings.fitted(found, like)) is None:
                    self._widen(found)
                    continue
            except UserError as error:
                results[row] = calls.failure(error)
                continue
            fitness[row], descriptors[row] = found[:2]
            for column, value in zip(jax.tree.leaves(columns), values, strict=True):
                column[row] = value
        self.caller.account(list(results.values()))
        return Evaluation(
            self._rounded("fitness", fitness), self._rounded("descriptors", descriptors), columns
        )

    def _results(self, genotypes: Tree, seeds: np.ndarray, rows: np.ndarray) -> dict[int, Any]:
        known = {}
        for row in rows if self._probed else ():
            if found := self._probed.pop(np.asarray(genotypes.words)[row].tobytes(), None):
                known[row] = found
        rows = np.setdiff1d(rows, list(known)) if known else rows
        return known | self.caller.results([genotypes], rows, seeds, findings.checked)

    def _widen(self, found: Finding) -> None:
        assert self.like
        self.like = findings.widened(self.like, found)
        if not self.caller.attempt:
            raise UserError(
                "An extra has changed its type, as from an integer to a float. Keep one."
            )
        self.caller.attempt.cramped = True
