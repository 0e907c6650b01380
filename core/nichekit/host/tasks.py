"""`host_task`, which makes a task from a plain Python function that the compiled loop calls."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Task, Tree
from nichekit.files import objects
from nichekit.files.objects import ObjectRefs, Objects
from nichekit.host import calls, results
from nichekit.host.initializer import HostInitializer
from nichekit.host.results import HostResult
from nichekit.host.workers import Failure
from nichekit.inputs import numbers
from nichekit.inputs.schema import EvaluationSchema

_PROBES = (1, 4, 16, 64)  # how many genotypes have been tried after each round of probing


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
    """Makes a task from any Python function of one genotype, evaluated in other processes.

    An exception, a time-out or a dead worker makes that evaluation invalid. One more evaluation
    may come before a run, to learn the shapes of the results.

    Args:
        function: From a NumPy genotype or an object to `(fitness, descriptor)`, or to those and a
            dict of extras. If it has a parameter named `seed`, it gets a fresh integer there, and
            likewise a NumPy Generator as `rng`.
        init: A number of genes, each drawn uniformly from 0..1. Or a function from a JAX key or a
            NumPy Generator to one genotype. Or generation 0 itself: an array with a row for each
            genotype, or `Objects`.
        bounds: The descriptor's `(low, high)`. The QD score, coverage and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        workers: How many processes, by default one for each core. Or a Dask client, or its
            scheduler's address. With 0 it runs in this process, where a debugger can reach it.
        timeout: The seconds that one call may take. A worker that is loading the function may idle
            for 10 s and work for 600 s, or for `timeout` if that is longer.
        threads: How many calls run at once in this process, in place of workers. That suits a
            function that waits, as for a server.
        batched: True if the function takes a whole batch and returns a result for each row, or the
            most rows that it takes in one call. Objects come as a list.
    """
    require.number("fitness_offset", fitness_offset, least=-math.inf)
    caller = calls.Caller(function, "evaluation", workers, threads, timeout, batched)
    host = HostEvaluator(caller, init)
    return Task(
        init=host.initializer,
        evaluate=host.evaluate,
        bounds=bounds,
        fitness_offset=fitness_offset,
        hints={"host": host},
    )


class HostEvaluator:
    """Evaluates a host task's batches. Its `schema` is None until a result has shown the shapes."""

    def __init__(self, caller: calls.Caller, init: Any) -> None:
        self.caller, self.initializer = caller, HostInitializer(init, caller)
        self.schema: EvaluationSchema | None = None
        # What a probe found for an object is used as that object's next evaluation.
        self._probed: dict[bytes, HostResult] = {}
        self._round = numbers.FloatRounder()

    @property
    def table(self) -> objects.ObjectTable | None:
        """The table of the genotypes, if they are objects."""
        return self.initializer.table

    def definition(self) -> dict[str, Any]:
        """What decides this object's results, for a run's provenance."""
        return self.caller.definition() | self.initializer.definition()

    def evaluate(self, key: Array, genotypes: Tree, *, wanted: Array | None = None) -> Evaluation:
        """The task's `evaluate`. Called with `Objects` or a list, it returns objects too."""
        if self.table is not None and isinstance(genotypes, Objects | list):
            if isinstance(genotypes, list):
                genotypes = Objects(genotypes, *self.table.codec)
            refs = self.table.put(genotypes)
            return objects.resolve_refs(self.evaluate(key, refs, wanted=wanted))
        self.caller.register_with_trace()
        count, schema = len(jax.tree.leaves(genotypes)[0]), self.probe()
        seeds = jax.random.bits(key, (count,), jnp.uint32) >> 1
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        return jax.pure_callback(
            functools.partial(self._evaluate_batch, schema),
            schema.blank(count),
            genotypes,
            seeds,
            wanted,
            vmap_method="sequential",
        )

    def probe(self, genotypes: Tree = None) -> EvaluationSchema:
        """Returns the schema. If it is unknown, evaluates genotypes until one shows the shapes.

        Those are the given `genotypes`, or else the task's first ones.
        """
        if self.schema is not None:
            return self.schema
        initializer = self.initializer
        genotypes = initializer.to_engine(initializer.first if genotypes is None else genotypes)
        if genotypes is None:
            with jax.ensure_compile_time_eval():
                genotypes = jax.device_get(initializer(jax.random.key(0), _PROBES[-1]))
        tried = np.arange(min(len(jax.tree.leaves(genotypes)[0]), _PROBES[-1]))
        informative: list[HostResult] = []
        for rows in np.split(tried, _PROBES):
            informative += self._probe_rows(genotypes, rows, tried)
            if any(result.valid for result in informative):
                break
        if not informative:
            cause = self.caller.last_failure.text or "It returned no finite fitness."
            raise UserError(f"The function failed on all {len(tried)} genotypes tried.\n{cause}")
        # An invalid result may lack extras, so it serves only if none is valid.
        best = max(informative, key=lambda result: result.valid)
        self.schema = EvaluationSchema.infer(len(best.descriptor), best.columns(), 1)
        return self.schema

    def adopt(self, stored: EvaluationSchema) -> None:
        """Takes a stored run's schema, or only its wider types if a probe has shown the shapes."""
        self.schema = self.schema.widen(stored) if self.schema else stored

    def _probe_rows(self, genotypes: Tree, rows: np.ndarray, seeds: np.ndarray) -> list[HostResult]:
        """Evaluates these rows, and returns the results that say something about the shapes."""
        caller, informative = self.caller, []
        outcomes = caller.call_rows([genotypes], rows, seeds, results.parse, cache_failures=False)
        if caller.attempt and caller.attempt.abort_reason:
            raise UserError(caller.attempt.abort_reason)
        for row, result in outcomes.items():
            if isinstance(result, Failure):
                caller.last_failure = result
                continue
            if np.isfinite(result.fitness) or result.descriptor.size > 1:
                informative.append(result)
            if isinstance(genotypes, ObjectRefs) and not caller.random_parameters:
                self._probed[genotypes.words[row].tobytes()] = result
        return informative

    def _evaluate_batch(
        self, schema: EvaluationSchema, genotypes: Tree, seeds: Array, wanted: Array
    ) -> Evaluation:
        """The callback, compiled for this `schema`. A row that failed gets a fitness of NaN."""
        outcomes = self._call(genotypes, np.asarray(seeds), np.flatnonzero(wanted))
        fitness = np.full(len(seeds), np.nan)
        descriptors = np.full((len(seeds), schema.descriptor_size), np.nan)
        extras = schema.blank(len(seeds)).extras
        for row, result in outcomes.items():
            if isinstance(result, Failure) or not result.valid:
                continue
            try:
                values = self._fit(schema, result)
            except UserError as error:
                outcomes[row] = calls.as_failure(error)
                continue
            if values is not None:
                fitness[row], descriptors[row] = result.fitness, result.descriptor
                for column, value in zip(*map(jax.tree.leaves, (extras, values)), strict=True):
                    column[row] = value[0]
        self.caller.record_failures(list(outcomes.values()))
        return Evaluation(
            self._round("fitness", fitness), self._round("descriptors", descriptors), extras
        )

    def _call(self, genotypes: Tree, seeds: np.ndarray, rows: np.ndarray) -> dict[int, Any]:
        """The outcome of each row, from a probe if there was one, or else from the function."""
        probed = {}
        if self._probed:
            for row in rows:
                if result := self._probed.pop(np.asarray(genotypes.words)[row].tobytes(), None):
                    probed[row] = result
            rows = rows[~np.isin(rows, list(probed))]
        return probed | self.caller.call_rows([genotypes], rows, seeds, results.parse)

    def _fit(self, compiled: EvaluationSchema, result: HostResult) -> dict[str, Tree] | None:
        """The result's extras in the `compiled` types.

        If they need wider ones, it returns None, and asks for the generation to be done again.
        """
        if len(result.descriptor) != compiled.descriptor_size:
            raise UserError(
                f"Its descriptors had the shapes ({compiled.descriptor_size},), "
                f"and now {result.descriptor.shape}."
            )
        columns, valid = result.columns(), np.ones(1, bool)
        needed, values = compiled.fit(columns, valid)
        if needed is compiled:
            return values
        assert self.schema
        self.schema, _ = self.schema.fit(columns, valid)
        if not self.caller.attempt:
            raise UserError(
                "An extra has changed its type, as from an integer to a float. Keep one."
            )
        self.caller.attempt.needs_wider_extras = True
        return None
