"""An `Optimizer`'s compiled calls: to breed a batch, to have it compete, and to learn from it."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.ask_tell import packed_transfer
from nichekit.config.experiment import Experiment
from nichekit.engine import contracts, encoding, keys, phases, selection
from nichekit.engine.loop import Loop
from nichekit.engine.selection import Outcome
from nichekit.engine.types import Competition, Evaluation, State, Tree
from nichekit.files import objects
from nichekit.host.callbacks import HostCalls
from nichekit.inputs.schema import EvaluationSchema
from nichekit.runs.program import Program

_COMPETE_AGAIN = 2**31 - 1  # in place of a batch's number, to get a key that no batch has


class EvaluatedBatch(NamedTuple):
    """B told rows. Their fields share few arrays, since each array takes time to hand to JAX."""

    genotypes: Tree
    lineage: Any  # [B, 3]: the id, or -1 in a row that only fills the batch, and the parents' ids
    fitness_and_descriptors: Any  # [B, 1 + D]
    extras: Tree

    @property
    def wanted(self) -> Any:
        return self.lineage[:, 0] >= 0


class NewBatch(NamedTuple):
    """B rows that the operator was called for."""

    genotypes: Tree
    parents: Any  # [B, 2], their ids
    succeeded: Any  # [B], False in a row that was not wanted or that failed
    operator_state: Tree


class Counters(NamedTuple):
    """The counters of a `State`, copied to NumPy."""

    generation: Any
    evaluations: Any
    nan_scores: Any


class Inserted(NamedTuple):
    """What came of one batch's competition."""

    state: State
    scores: Any  # [B]
    notes: dict[str, Any]
    outcome: Outcome | None  # only for an operator that learns
    measured: dict[str, Any]
    counters: Counters
    bred_ahead: NewBatch | None


class CompiledSteps:
    """The compiled functions for evaluations of one `schema`. It holds no state of the search.

    `provisional` steps serve until a result has shown its shapes. They only breed and count.
    """

    def __init__(
        self, experiment: Experiment, first: Tree, schema: EvaluationSchema, provisional: bool
    ) -> None:
        self.schema, self.provisional, self._seed = schema, provisional, experiment.seed
        self.loop = loop = _loop_that_evaluates_nothing(experiment.loop, first, schema, provisional)
        self.program = Program(loop, stepwise=True)
        self.holds_objects = objects.holds_objects(self.program.shapes.population)
        self.operator_is_costly = contracts.takes_mask(loop.reproduction.reproduce)
        self._can_breed_ahead = not (
            contracts.learns(loop.reproduction) or self.operator_is_costly or self.program.callers
        )
        jit = self.program.jit
        self._breed = jit(functools.partial(_breed, loop))
        self._insert = jit(functools.partial(_insert, loop, breed_ahead=False))
        self._insert_and_breed = jit(functools.partial(_insert, loop, breed_ahead=True))
        self._update_operator = jit(functools.partial(_update_operator, loop))
        self.compete_again = jit(functools.partial(_compete_again, loop))

    def first_state(self) -> State:
        return self.program.start(self._seed)

    def breed(self, state: State, number: int, start: int, end: int) -> NewBatch:
        """Breeds the rows from `start` to `end`, as batch `number` of a generation."""
        wanted = np.zeros(self.loop.batch_size, bool)
        wanted[start:end] = True
        with (calls := HostCalls()).attached(self.program.callers):
            batch = calls.run(lambda: self._breed(state, np.int32(number), wanted))
        return batch._replace(parents=np.array(batch.parents), succeeded=np.array(batch.succeeded))

    def insert_batch(
        self, state: State, batch: EvaluatedBatch, number: int, breed_ahead: bool
    ) -> Inserted:
        """Has batch `number` of a generation compete with the population.

        With `breed_ahead`, the same call breeds the next batch, if that costs the user nothing.
        """
        run_key, insert = state.key, self._insert
        if number:  # it belongs to the generation that batch 0 has already ended
            state = replace(
                state, key=keys.for_batch(run_key, number), generation=state.generation - 1
            )
        elif breed_ahead and self._can_breed_ahead:
            insert = self._insert_and_breed
        state, scores, notes, outcome, packed, ahead = insert(state, batch)
        if number:
            state = replace(state, key=run_key)
        measured = packed_transfer.unpack(packed)
        counters = Counters(*(measured.pop(f"/{name}") for name in Counters._fields))
        if ahead:
            succeeded = measured.pop("/succeeded").astype(bool)
            ahead = ahead._replace(parents=measured.pop("/parents"), succeeded=succeeded)
        return Inserted(state, scores, notes, outcome, measured, counters, ahead)

    def update_operator(
        self,
        state: State,
        operator_state: Tree,
        outcome: Outcome,
        number: int,
        from_elsewhere: bool,
    ) -> tuple[State, dict[str, Any]]:
        """Lets the operator learn from an outcome. Also returns the numbers that it now reports."""
        operator_state, reported = self._update_operator(
            state, operator_state, outcome, np.int32(number), np.bool_(from_elsewhere)
        )
        return replace(state, reproduction=operator_state), reported

    def blank_outcome(self, genotypes: Tree = None) -> Outcome:
        """The outcome of a batch, of these `genotypes` if given, in which nobody was evaluated."""
        outcome = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._outcome_shapes)
        individuals = outcome.individuals
        for column in (individuals.fitness, individuals.scores):
            column[:] = -np.inf
        for column in (individuals.ids, individuals.born, individuals.parents):
            column[:] = -1
        if genotypes is None:
            return outcome
        return outcome._replace(individuals=replace(individuals, genotypes=genotypes))

    @functools.cached_property
    def _outcome_shapes(self) -> Outcome:
        size = self.loop.batch_size
        genotypes = jax.eval_shape(self.loop.task.init, None, None)
        fitness, descriptors, extras = self.schema.blank(size)
        lineage = np.full((size, 3), -1, np.int32)
        batch = EvaluatedBatch(genotypes, lineage, np.c_[fitness, descriptors], extras)
        _, _, _, outcome, _, _ = self._insert.trace(self.program.shapes, batch).out_info
        return outcome


def _loop_that_evaluates_nothing(
    loop: Loop, first: Tree, schema: EvaluationSchema, provisional: bool
) -> Loop:
    """The user's loop, with a sampling that shows it the shapes and never calls the task.

    A component that calls the task itself still gets a `UserError`.
    """
    rows, blank = np.arange(loop.batch_size), schema.blank(loop.batch_size)
    first_batch = jax.tree.map(lambda x: x[rows % len(x)], first)
    by_fitness = Competition(compete=lambda state, key, fitness, descriptors: (fitness, state))
    return Loop(
        replace(
            loop.task,
            init=lambda key, count: first_batch,
            descriptor_names=schema.descriptor_names or loop.task.descriptor_names,
        ),
        by_fitness if provisional else loop.competition,
        loop.reproduction,
        metrics=() if provisional else loop.metrics,
        archive=None if provisional else loop.archive,
        encoder=None if provisional else loop.encoder,
        population_size=loop.population_size,
        batch_size=loop.batch_size,
        devices=loop.mesh.size if loop.mesh else 1,
        sampling=replace(
            loop.sampling, sample=lambda evaluate, key: contracts.check_evaluation(blank, len(rows))
        ),
    )


def _breed(loop: Loop, state: State, number: Any, wanted: Array) -> NewBatch:
    state = replace(state, key=keys.for_batch(state.key, number))
    brood = phases.reproduce(loop, state, state.population, wanted)
    batch = phases.to_batch(loop, state, brood, state.population)
    return NewBatch(batch.genotypes, batch.parent_ids, wanted & batch.succeeded, brood.state)


def _insert(loop: Loop, state: State, told: EvaluatedBatch, breed_ahead: bool) -> tuple[Any, ...]:
    """The phases after evaluation, but for the operator's learning, which may have to wait."""
    ids = told.lineage[:, 0]
    batch = phases.Batch(
        genotypes=told.genotypes,
        parent_ids=told.lineage[:, 1:],
        succeeded=jnp.ones(len(ids), bool),
        operator_state=state.reproduction,
        from_elsewhere=True,
        wanted=told.wanted,
        evaluation=Evaluation(
            told.fitness_and_descriptors[:, 0], told.fitness_and_descriptors[:, 1:], told.extras
        ),
    )
    births = jnp.maximum(state.births, ids.max() + 1)
    state, contestants = phases.admit(loop, state, batch)
    # A trial got its id when it was handed out, and keeps it.
    entrants = replace(contestants.entrants, ids=jnp.where(contestants.entrants.alive, ids, -1))
    state, scored = phases.compete(loop, state, contestants._replace(entrants=entrants))
    state, outcome = phases.select(loop, state, scored)
    state = replace(phases.update_metrics(loop, state, outcome), births=births)
    # A leading slash keeps these names apart from those of the metrics.
    to_pack = loop.measure(state) | {f"/{name}": getattr(state, name) for name in Counters._fields}
    ahead = None
    if breed_ahead:
        ahead = _breed(loop, state, 0, jnp.ones(loop.batch_size, bool))
        to_pack |= {"/parents": ahead.parents, "/succeeded": ahead.succeeded}
        ahead = ahead._replace(parents=None, succeeded=None)
    for_operator = outcome if contracts.learns(loop.reproduction) else None
    packed = packed_transfer.pack(to_pack)
    return state, outcome.individuals.scores, outcome.notes, for_operator, packed, ahead


def _update_operator(
    loop: Loop,
    state: State,
    operator_state: Tree,
    outcome: Outcome,
    number: Array,
    from_elsewhere: Array,
) -> tuple[Tree, dict[str, Array]]:
    state = replace(state, key=keys.for_batch(state.key, number))
    offspring = outcome.for_plugins()
    state = phases.update_operator(loop, state, operator_state, offspring, from_elsewhere)
    return state.reproduction, dict(loop.reproduction.report(state.reproduction))


def _compete_again(loop: Loop, state: State, descriptors: Array) -> tuple[State, Any]:
    """The living compete among themselves on new descriptors. No generation passes."""
    population = replace(state.population, descriptors=descriptors, encoded=None)
    pool = selection.pad(population, loop.population_size + loop.batch_size)
    population, _, competition_state, nan_scores = selection.contest(
        loop.competition,
        loop.competition.forget(state.competition),
        jax.random.wrap_key_data(keys.for_batch(state.key, _COMPETE_AGAIN)),
        encoding.encode_pool(loop, state, pool),
        loop.population_size,
        state.generation,
    )
    state = replace(
        state, population=population, competition=competition_state, nan_scores=nan_scores
    )
    if loop.archive:  # its descriptors are void, so it begins again from the survivors
        empty = loop.init(jax.random.wrap_key_data(state.key)).archive
        state = replace(state, archive=empty)
    return state, loop.measure(state)
