"""The halves of a generation, compiled apart: breeding, competing, and the operator's learning."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.config.experiment import Experiment
from nichekit.engine import contracts, selection
from nichekit.engine.loop import Loop
from nichekit.engine.types import Brood, Competition, Evaluation, Merged, Population, State, Tree
from nichekit.runs.driver import Driver, apart


class Entries(NamedTuple):
    """A batch that has been evaluated. Rows that are not `wanted` only fill it."""

    genotypes: Tree
    evaluation: Evaluation
    numbers: Any  # [B, 4]: whether it is wanted, its id, and its parents'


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
        self.breed, self.learn = program.jit(loop.bred), program.jit(loop.taught)
        self.enter, self.rejudge = program.jit(loop.entered), program.jit(loop.rejudged)
        self.learns = contracts.learns(loop.reproduction)
        self._loop = loop

    @property
    def state(self) -> State:
        if not self.driver.state:
            self.driver.state = self.program.start(self.driver.experiment.seed)
        return self.driver.state

    def unjudged(self) -> Judged:
        """A batch of rows that look as the loop shows those that were never evaluated."""
        if not hasattr(self, "_shapes"):
            genotypes, size = (
                jax.eval_shape(self._loop.task.init, None, None),
                self._loop.batch_size,
            )
            blank = Entries(genotypes, self._loop.blank, np.zeros((size, 4), np.int32))
            traced = self.enter.trace(self.program.shapes, blank, np.zeros(2, np.int32))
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

    def bred(self, state: State, number: Array, wanted: Array) -> tuple[Brood, Array]:
        """A generation's `number`th batch, with its parents' ids, and which rows were made."""
        brood = self.breed(replace(state, key=apart(state.key, number)), wanted)
        slots = jnp.asarray(brood.parents)
        ids = jnp.where(slots < 0, -1, state.population.ids[slots])
        return brood._replace(parents=ids), wanted & (slots[:, 0] != contracts.UNMADE)

    def entered(self, state: State, entries: Entries, counts: Array) -> tuple[State, Judged, Any]:
        """One batch competes. `counts`: its number among those told at once, and the next id."""
        number, wanted = counts[0], entries.numbers[:, 0] > 0
        own = replace(
            state, key=apart(state.key, number), generation=state.generation - (number > 0)
        )
        brood = contracts.brood(entries.genotypes, own.reproduction, self.batch_size)
        own, offspring = self._born(own, brood, entries.evaluation, wanted)
        ids = jnp.where(offspring.alive, entries.numbers[:, 1], -1)
        offspring = replace(offspring, ids=ids, parents=entries.numbers[:, 2:])
        own, judged = self._competed(own, Merged(own.sampling, own.population, offspring))
        own = replace(own, key=state.key, births=counts[1])
        return own, Judged(judged, judged.survived, judged.notes), self.measure(own)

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
