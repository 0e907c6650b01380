"""`HostEvaluator`, which evaluates a host task's batches and fits the results to one schema."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Tree
from nichekit.files import objects
from nichekit.files.objects import Objects
from nichekit.host import callbacks, duplicates, results
from nichekit.host.calls import Caller, CallRecord, ResultCache
from nichekit.host.failures import Failure, parse_guarded
from nichekit.host.initializer import HostInitializer
from nichekit.host.results import HostResult
from nichekit.inputs import named_descriptors, rounding
from nichekit.inputs.schema import EvaluationSchema, without_absent_violation
from nichekit.inputs.space import Space

T = TypeVar("T")
_PROBES = (1, 3, 16, 64)  # how many genotypes have been tried after each round of probing
_MOST_MALFORMED = 3  # a function is refused if its first results all have the wrong form

FirstBatch = tuple[Tree, np.ndarray, Array]  # genotypes, which of them count, and the task's key


class HostEvaluator:
    """Evaluates a host task's batches. Its `schema` is None until a result has shown the shapes."""

    def __init__(
        self, caller: Caller, init: Any, bounds: Any = None, duplicates: str = "warn"
    ) -> None:
        self.duplicates, self._own_results = duplicates, ResultCache()
        self._space = init if isinstance(init, Space) else None
        self.constrained = bool(self._space)  # each run says whether its competition is
        self.caller, self.initializer = caller, HostInitializer(init, caller)
        self.schema: EvaluationSchema | None = None
        self._bounds, self._round = bounds, rounding.FloatRounder()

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
            refs = self.table.put(self.table.codec.objects(genotypes))
            return objects.resolve_refs(self.evaluate(key, refs, wanted=wanted))
        if self._space and isinstance(genotypes, list):
            genotypes = self._space.encode(genotypes)
        count = len(jax.tree.leaves(genotypes)[0])
        seeds = _seeds(key, count)
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        if not callbacks.is_traced((genotypes, seeds, wanted)):
            return self._evaluate_now(*jax.tree.map(np.asarray, (genotypes, seeds, wanted)))
        if self.schema is None:
            with jax.ensure_compile_time_eval():
                self.probe()
        assert self.schema
        evaluate = functools.partial(self._evaluate_batch, self.schema)
        shapes = self.schema.blank(count)
        return callbacks.call_host(self.caller, evaluate, shapes, genotypes, seeds, wanted)

    def probe(self, record: CallRecord | None = None, batches: Iterable[FirstBatch] = ()) -> None:
        """Evaluates a search's first batches, or its own, until a genotype shows the shapes."""
        outcomes: list[Any] = []
        for genotypes, seeds, rounds in self._rounds_of_probing(
            batches or [self._own_first_batch()]
        ):
            for rows in rounds:
                by_row = self.caller.call_rows(
                    record, [genotypes], rows, seeds, results.parse, probing=True, space=self._space
                )
                outcomes += by_row.values()
                if any(isinstance(x, HostResult) and x.valid for x in by_row.values()):
                    break
                if len(outcomes) >= _MOST_MALFORMED and all(map(_is_malformed, outcomes)):
                    self._infer(outcomes)
            if any(map(_shows_shapes, outcomes)):
                break
        self._infer(outcomes)

    def restore_schema(self, stored: EvaluationSchema) -> None:
        """Takes a stored run's schema, or only its wider types if a probe has shown the shapes."""
        self.schema = self.schema.widen(stored) if self.schema else stored

    def build_widened(self, compiled: EvaluationSchema, build: Callable[[], T]) -> T:
        """Builds a program for the present schema, which has outgrown the `compiled` one.

        A component may compute with an extra that has become objects. That extra then stays as it
        was, and the results that lack it as numbers are invalid.
        """
        wide = self.schema
        assert wide

        def fails_with(name: str) -> bool:
            self.schema = replace(compiled, extras={**compiled.extras, name: wide.extras[name]})
            try:
                build()
            except UserError:
                return True
            return False

        try:
            return build()
        except UserError:
            computed_with = list(filter(fails_with, wide.new_objects(compiled)))
            self.schema = compiled
            if not computed_with:
                raise
        compiled.keep_as_numbers(computed_with)
        return build()

    def _own_first_batch(self) -> FirstBatch:
        """Genotypes to probe with, where no search has said which it will evaluate."""
        key, first = jax.random.key(0), self.initializer.first
        genotypes = self.initializer(key, _PROBES[-1]) if first is None else first
        genotypes = jax.device_get(self.initializer.to_engine(genotypes))
        return genotypes, np.ones(len(jax.tree.leaves(genotypes)[0]), bool), key

    def _rounds_of_probing(
        self, batches: Iterable[FirstBatch]
    ) -> Iterator[tuple[Tree, np.ndarray, list[np.ndarray]]]:
        """Each batch with its seeds, and its rows in growing rounds of whole calls."""
        left = _PROBES[-1]
        for genotypes, wanted, key in batches:
            rows = np.flatnonzero(wanted)
            size = len(rows) if self.caller.batched is True else max(1, self.caller.batched)
            rounds = np.split(rows[: -(-left // size) * size], np.multiply(_PROBES, size))
            yield genotypes, np.asarray(_seeds(key, len(wanted))), [x for x in rounds if x.size]
            if (left := left - len(rows)) <= 0:
                return

    def _infer(self, outcomes: list[Any]) -> None:
        """Takes the schema from the first valid outcome. An invalid one serves if there is none."""
        candidates = sorted(filter(_shows_shapes, outcomes), key=lambda result: not result.valid)
        failures = [x for x in outcomes if isinstance(x, Failure)]
        for result in candidates:
            size = len(result.descriptor)
            names = named_descriptors.in_order_of_bounds(
                tuple(result.descriptor_names), self._bounds, size
            )
            columns = result.columns()
            columns = without_absent_violation(columns) if self.constrained else columns
            schema = parse_guarded(EvaluationSchema.infer, size, columns, 1, names)
            if not isinstance(schema, Failure):
                self.schema = schema
                return
            failures.append(schema)
        cause = self.caller.explain(failures[-1]) if failures else "It returned no finite fitness."
        raise UserError(f"The function failed on all {len(outcomes)} genotypes tried.\n{cause}")

    def _evaluate_now(self, genotypes: Tree, seeds: np.ndarray, wanted: np.ndarray) -> Evaluation:
        """Evaluates outside compiled code, where the results themselves can show their shapes."""
        outcomes = self._call(None, genotypes, seeds, wanted)
        if self.schema is None:
            self._infer(list(outcomes.values()))
        while True:
            assert self.schema
            if evaluation := self._gather(self.schema, outcomes, len(seeds), can_widen=True):
                self.caller.record_failures(list(outcomes.values()))
                return jax.tree.map(jnp.asarray, evaluation)

    def _evaluate_batch(
        self,
        compiled: EvaluationSchema,
        record: CallRecord | None,
        genotypes: Tree,
        seeds: np.ndarray,
        wanted: np.ndarray,
    ) -> Evaluation:
        """The callback. If the `compiled` schema is outgrown, its result is unused."""
        outcomes = self._call(record, genotypes, seeds, wanted)
        if record and record.is_starting and (usual := _of_the_usual_size(outcomes, compiled)):
            record.is_starting, record.outgrown[self] = False, compiled
            self._infer(usual)
            return compiled.blank(len(seeds))
        evaluation = self._gather(compiled, outcomes, len(seeds), can_widen=record is not None)
        if record and not evaluation:
            record.outgrown[self] = compiled
        elif not (record and record.outgrown):
            self.caller.record_failures(list(outcomes.values()))
        return evaluation or compiled.blank(len(seeds))

    def _call(self, record: Any, genotypes: Tree, seeds: np.ndarray, wanted: Any) -> dict[int, Any]:
        def call(rows: np.ndarray) -> dict[int, Any]:
            return self.caller.call_rows(
                record, [genotypes], rows, seeds, results.parse, space=self._space
            )

        rows = np.flatnonzero(wanted)
        if self.duplicates == "skip" and (record is None or record.duplicate_watch):
            cache = record.cache if record else self._own_results
            return duplicates.call_once_each(call, cache, genotypes, rows)
        if self.duplicates == "warn" and record and record.duplicate_watch:
            record.duplicate_watch.look_at(genotypes, rows, seeds)
        return call(rows)

    def _gather(
        self, schema: EvaluationSchema, outcomes: dict[int, Any], count: int, can_widen: bool
    ) -> Evaluation | None:
        """Joins the outcomes into a batch, in which a failed row has a fitness of NaN.

        A result that does not fit is replaced by a `Failure` among the `outcomes`. If one needs a
        wider schema, and it `can_widen` that, there is no batch.
        """
        fitness, is_outgrown = np.full(count, np.nan), False
        descriptors = np.full((count, schema.descriptor_size), np.nan)
        extras = schema.blank(count).extras
        for row, result in outcomes.items():
            if isinstance(result, Failure) or not result.valid:
                continue
            fitted = parse_guarded(self._fit, schema, result, can_widen)
            if isinstance(fitted, Failure):
                outcomes[row] = fitted
            elif fitted is None:
                is_outgrown = True
            else:
                fitness[row], (descriptors[row], values) = result.fitness, fitted
                for column, value in zip(*map(jax.tree.leaves, (extras, values)), strict=True):
                    column[row] = value[0]
        if is_outgrown:
            return None
        return Evaluation(
            self._round("fitness", fitness), self._round("descriptors", descriptors), extras
        )

    def _fit(self, compiled: EvaluationSchema, result: HostResult, can_widen: bool) -> Any:
        """The descriptor and the extras in the `compiled` types, or None if it widened those."""
        names = tuple(result.descriptor_names)
        descriptor = named_descriptors.in_order(result.descriptor, names, compiled.descriptor_names)
        if len(descriptor) != compiled.descriptor_size:
            raise UserError(
                f"Its descriptors had the shapes ({compiled.descriptor_size},), "
                f"and now {descriptor.shape}."
            )
        columns, valid = result.columns(), np.ones(1, bool)
        needed, values = compiled.fit(columns, valid, self.constrained)
        if needed is compiled:
            return descriptor, values
        if not can_widen:
            raise UserError(
                "An extra has changed its type, as from an integer to a float, or is missing. "
                "Inside your own `jax.jit`, every result must be like the first."
            )
        assert self.schema
        self.schema, _ = self.schema.fit(columns, valid, self.constrained)
        return None


def _seeds(key: Array, count: int) -> Array:
    return jax.random.bits(key, (count,), jnp.uint32) >> 1


def _shows_shapes(outcome: Any) -> bool:
    """One number in place of a failed evaluation's descriptor says nothing of its size."""
    return isinstance(outcome, HostResult) and bool(
        outcome.descriptor.size > 1 or np.isfinite(outcome.fitness + outcome.descriptor).all()
    )


def _is_malformed(outcome: Any) -> bool:
    """Whether the function returned something, and that was not a result or a sign of failure."""
    if not isinstance(outcome, Failure) or outcome.frames:
        return False
    return outcome.kind not in (results.NO_RESULT, "timeout", "died")


def _of_the_usual_size(outcomes: dict[int, Any], schema: EvaluationSchema) -> list[HostResult]:
    """The valid results whose descriptors have the commonest size, if that is not the schema's."""
    by_size = collections.defaultdict[int, list[HostResult]](list, {schema.descriptor_size: []})
    for result in outcomes.values():
        if isinstance(result, HostResult) and result.valid:
            by_size[len(result.descriptor)].append(result)
    size = max(by_size, key=lambda size: len(by_size[size]))
    return by_size[size] if size != schema.descriptor_size else []
