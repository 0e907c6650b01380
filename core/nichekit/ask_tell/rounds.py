"""The halves of a generation, compiled apart: breeding, competing, and the operator's learning."""

import functools
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.ask_tell import parcels, told
from nichekit.ask_tell.ledger import BLANK, ID, PARENTS, READY, STATUS
from nichekit.config.experiment import Experiment
from nichekit.engine import contracts, selection
from nichekit.engine.errors import UserError
from nichekit.engine.loop import Loop
from nichekit.engine.types import Competition, Evaluation, Merged, Population, State, Tree
from nichekit.files import objects
from nichekit.problems import calls
from nichekit.runs.driver import Driver, apart


class Entries(NamedTuple):
    """A batch that has been evaluated, in few arrays, since each takes time to hand to JAX."""

    genotypes: Tree
    table: Any  # as in a ledger. A row with no id only fills the batch
    scores: Any  # [B, 1 + D]: the fitness and the descriptor
    extras: Tree


class Bred(NamedTuple):
    genotypes: Tree
    table: Any  # as in a ledger. A row that was not made has a negative status
    own: Tree  # the operator's state


class Counts(NamedTuple):
    """A state's own, as NumPy has them."""

    generation: Any
    evaluations: Any
    nan_scores: Any


class Judged(NamedTuple):
    """Offspring after their competition. A `Population` leaves the last two out of its pytree."""

    offspring: Population
    survived: Any
    notes: dict[str, Any]


class Rounds:
    """For evaluations shaped `like` this. A `bare` one only breeds and counts."""

    def __init__(
        self, experiment: Experiment, genotypes: Tree, like: Evaluation, bare: bool = False
    ) -> None:
        loop = _Told(experiment.loop, genotypes, like, bare)
        self.driver, self.bare = Driver(replace(experiment, loop=loop)), bare
        self.program = program = self.driver.program
        self.slots: Population = program.shapes.population
        self._breed, self.learn = program.jit(loop.bred), program.jit(loop.taught)
        self._enter = [program.jit(functools.partial(loop.entered, ahead=a)) for a in (False, True)]
        self.rejudge = program.jit(loop.rejudged)
        self.learns = contracts.learns(loop.reproduction)
        self.costly = contracts.takes_mask(loop.reproduction.reproduce)
        self.objects = objects.holds_objects(self.slots)
        self.outline = told.outline(self.slots)
        self._loop = loop
        self._ahead: tuple[Any, Any] = None, None

    def enter(self, state: State, entries: Entries, number: int, ahead: bool) -> tuple[Any, ...]:
        """The state after the `number`th batch of a generation, its outcome, metrics and counts.

        The next batch can be bred `ahead` in the same call, if that costs the user nothing.
        """
        ahead, key = ahead and not (self.learns or self.costly or self.program.callers), state.key
        if number:
            state = replace(state, key=apart(key, number), generation=state.generation - 1)
        state, judged, parcel, bred = self._enter[ahead and not number](state, entries)
        state = replace(state, key=key) if number else state
        measured = parcels.unpacked(parcel)
        self._ahead = state, bred and Bred(bred.genotypes, measured.pop("/table"), bred.own)
        return state, judged, measured, Counts(*(measured.pop(f"/{n}") for n in Counts._fields))

    def breed(self, state: State, number: int, start: int, end: int) -> Bred:
        """Those rows of a generation's `number`th batch."""
        size, (then, bred) = self._loop.batch_size, self._ahead
        if bred and then is state and (number, start, end) == (0, 0, size):
            return bred
        wanted = np.zeros(size, bool)
        wanted[start:end] = True
        with calls.driven(self.program.callers, attempt := calls.Attempt()):
            bred = jax.block_until_ready(self._breed(state, np.int32(number), wanted))
        if attempt.lost:
            raise UserError(attempt.lost)
        return bred

    @property
    def state(self) -> State:
        if not self.driver.state:
            self.driver.state = self.program.start(self.driver.experiment.seed)
        return self.driver.state

    def forget_ahead(self) -> None:
        """So that what follows is bred exactly as it will be after restoring."""
        self._ahead = None, None

    def unjudged(self) -> Judged:
        """A batch of rows that look as the loop shows those that were never evaluated."""
        if not hasattr(self, "_shapes"):
            genotypes, size = (
                jax.eval_shape(self._loop.task.init, None, None),
                self._loop.batch_size,
            )
            fitness, descriptors, extras = self._loop.blank
            blank = Entries(genotypes, BLANK.repeat(size, 0), np.c_[fitness, descriptors], extras)
            traced = self._enter[0].trace(self.program.shapes, blank)
            self._shapes = traced.out_info[1]
        found = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._shapes)
        for name in ("fitness", "scores"):
            getattr(found.offspring, name)[:] = -np.inf
        for name in ("ids", "born", "parents"):
            getattr(found.offspring, name)[:] = -1
        return found


class _Told(Loop):
    """A loop that knows the shapes of an evaluation. A component that tries to make one fails."""

    def __init__(self, loop: Loop, genotypes: Tree, like: Evaluation, bare: bool) -> None:
        vars(self).update(vars(loop))
        rows = np.arange(self.batch_size)
        first = jax.tree.map(lambda x: x[rows % len(x)], genotypes)
        self.task = replace(loop.task, init=lambda key, count: first, hints={"stepwise": True})
        self.blank = jax.tree.map(lambda x: np.zeros((len(rows), *x.shape[1:]), x.dtype), like)
        if bare:
            self.competition = Competition(compete=lambda own, key, fitness, _: (fitness, own))
            self.metrics, self.encoder = [], None

    def _evaluate(
        self, key: Any, genotypes: Tree, wanted: Any = None, task: Any = None
    ) -> Evaluation:
        return contracts.evaluation(self.blank, self.batch_size)

    def bred(self, state: State, number: Any, wanted: Array) -> Bred:
        brood = self._offspring(replace(state, key=apart(state.key, number)), None, wanted)
        slots, table = jnp.asarray(brood.parents), jnp.asarray(BLANK.repeat(len(wanted), 0))
        made = wanted & (slots[:, 0] != contracts.UNMADE)
        table = table.at[:, PARENTS].set(jnp.where(slots < 0, -1, state.population.ids[slots]))
        return Bred(
            brood.genotypes, table.at[:, STATUS].set(jnp.where(made, READY, -1)), brood.state
        )

    def entered(self, state: State, entries: Entries, ahead: bool) -> tuple[Any, ...]:
        ids, parents = entries.table[:, ID], entries.table[:, PARENTS]
        brood = contracts.brood(entries.genotypes, state.reproduction, self.batch_size)
        evaluation = Evaluation(entries.scores[:, 0], entries.scores[:, 1:], entries.extras)
        own, offspring = self._born(state, brood, evaluation, ids >= 0)
        offspring = replace(offspring, ids=jnp.where(offspring.alive, ids, -1), parents=parents)
        own, judged = self._competed(own, Merged(own.sampling, own.population, offspring))
        own = replace(own, births=jnp.maximum(state.births, ids.max() + 1))
        outcome = Judged(judged, judged.survived, judged.notes)
        if not contracts.learns(self.reproduction):  # then only the trials look at it
            nothing: dict[str, Any] = {field.name: None for field in fields(Population)}
            outcome = Judged(
                replace(Population(**nothing), scores=judged.scores), None, judged.notes
            )
        counts = {f"/{name}": getattr(own, name) for name in Counts._fields}
        bred = self.bred(own, 0, jnp.ones(self.batch_size, bool)) if ahead else None
        if bred:
            counts["/table"], bred = bred.table, bred._replace(table=None)
        return own, outcome, parcels.packed(self.measure(own) | counts), bred

    def taught(self, state: State, own: Tree, judged: Judged, number: Array, sampled: Array) -> Any:
        """The operator's next state, and what it reports."""
        offspring = replace(judged.offspring, survived=judged.survived, notes=judged.notes)
        state = replace(state, key=apart(state.key, number))
        own = self._taught(state, own, offspring, sampled).reproduction
        return own, dict(self.reproduction.report(own))

    def rejudged(self, state: State, descriptors: Array) -> tuple[State, Any]:
        """The living compete among themselves on new descriptors. No generation passes."""
        population = replace(state.population, descriptors=descriptors)
        nobody = selection.padded(
            selection.empty_like(replace(population, encoded=None), 0), self.batch_size
        )
        pool = selection.join(population, nobody)
        if self.encoder:
            pool = selection.with_encoding(pool, self._encode(state.encoder, pool))
        population, _, competition, nan_scores = selection.contest(
            self.competition,
            self.competition.forget(state.competition),
            jax.random.wrap_key_data(apart(state.key, 2**31 - 1)),
            *(pool, self.population_size, state.generation),
        )
        state = replace(
            state, population=population, competition=competition, nan_scores=nan_scores
        )
        return state, self.measure(state)
