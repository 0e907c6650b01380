"""The halves of a generation, compiled apart: breeding, competing, and the operator's learning."""

import collections
import functools
import itertools
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.config.experiment import Experiment
from nichekit.engine import contracts, selection
from nichekit.engine.errors import UserError
from nichekit.engine.loop import Loop
from nichekit.engine.types import Brood, Competition, Evaluation, Merged, Population, State, Tree
from nichekit.files import objects
from nichekit.problems import calls
from nichekit.runs.driver import Driver, apart


class Entries(NamedTuple):
    """A batch that has been evaluated, in few arrays, since each takes time to hand to JAX."""

    genotypes: Tree
    scores: Any  # [B, 1 + D]: the fitness and the descriptor
    extras: Tree
    # [B, 5]: the id, or -1 if the row only fills the batch; the parents'; and in every row the
    # batch's number among those told at once, and the next id.
    numbers: Any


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
        self._loop = loop
        self._ahead: tuple[Any, Any] = None, None

    def enter(self, state: State, entries: Entries, ahead: bool) -> tuple[State, Judged, Any]:
        """One batch competes. The next can be bred `ahead` in the same call, if that is free."""
        ahead = ahead and not (self.learns or self.costly or self.program.callers)
        state, judged, stacks, brood = self._enter[ahead](state, entries)
        self._ahead = (state, brood) if ahead else (None, None)
        named = (zip(names, np.asarray(x), strict=True) for names, x in stacks.items())
        return state, judged, dict(itertools.chain(*named))

    def breed(self, state: State, number: int, wanted: np.ndarray) -> tuple[Brood, Array]:
        """A generation's `number`th batch, with its parents' ids, and which rows were made."""
        if state is self._ahead[0] and not number and wanted.all():
            return self._ahead[1]
        with calls.driven(self.program.callers, attempt := calls.Attempt()):
            found = jax.block_until_ready(self._breed(state, np.int32(number), wanted))
        if attempt.lost:
            raise UserError(attempt.lost)
        return found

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
            blank = Entries(
                genotypes, np.c_[fitness, descriptors], extras, np.zeros((size, 5), np.int32)
            )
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
        self.task = replace(loop.task, init=lambda key, count: first)
        self.blank = jax.tree.map(lambda x: np.zeros((len(rows), *x.shape[1:]), x.dtype), like)
        if bare:
            self.competition = Competition(compete=lambda own, key, fitness, _: (fitness, own))
            self.metrics, self.encoder = [], None

    def _evaluate(self, key: Any, genotypes: Tree, wanted: Any = None) -> Evaluation:
        return contracts.evaluation(self.blank, self.batch_size)

    def bred(self, state: State, number: Any, wanted: Array) -> tuple[Brood, Array]:
        brood = self._offspring(replace(state, key=apart(state.key, number)), None, wanted)
        slots = jnp.asarray(brood.parents)
        ids = jnp.where(slots < 0, -1, state.population.ids[slots])
        return brood._replace(parents=ids), wanted & (slots[:, 0] != contracts.UNMADE)

    def entered(self, state: State, entries: Entries, ahead: bool) -> tuple[Any, ...]:
        ids, (number, next_id) = entries.numbers[:, 0], entries.numbers[0, 3:]
        own = replace(
            state, key=apart(state.key, number), generation=state.generation - (number > 0)
        )
        brood = contracts.brood(entries.genotypes, own.reproduction, self.batch_size)
        evaluation = Evaluation(entries.scores[:, 0], entries.scores[:, 1:], entries.extras)
        own, offspring = self._born(own, brood, evaluation, ids >= 0)
        offspring = replace(
            offspring, ids=jnp.where(offspring.alive, ids, -1), parents=entries.numbers[:, 1:3]
        )
        own, judged = self._competed(own, Merged(own.sampling, own.population, offspring))
        own = replace(own, key=state.key, births=next_id)
        outcome = Judged(judged, judged.survived, judged.notes)
        if not contracts.learns(self.reproduction):  # then only the trials look at it
            nothing: dict[str, Any] = {field.name: None for field in fields(Population)}
            outcome = Judged(
                replace(Population(**nothing), scores=judged.scores), None, judged.notes
            )
        measured, kinds = self.measure(own), collections.defaultdict(list)
        for name, value in measured.items():
            kinds[value.dtype].append(name)
        stacks = {tuple(names): jnp.stack([measured[n] for n in names]) for names in kinds.values()}
        everyone = jnp.ones(self.batch_size, bool)
        return own, outcome, stacks, self.bred(own, 0, everyone) if ahead else None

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
