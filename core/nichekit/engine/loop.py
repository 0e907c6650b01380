"""The loop: reproduce, evaluate, encode, compete, select."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import contracts, require, selection
from nichekit.engine import devices as sharding
from nichekit.engine.errors import UserError
from nichekit.engine.evaluation import counted, evaluate
from nichekit.engine.types import (
    Brood,
    Competition,
    Context,
    Encoder,
    Evaluation,
    Metric,
    Population,
    Reproduction,
    State,
    Task,
    Tree,
)


class _Draw(enum.IntEnum):
    """The uses of randomness. The numbers are part of what a seed means."""

    REPRODUCE, EVALUATE, REEVALUATE, ENCODE, COMPETE, UPDATE, MEASURE = range(7)


def _key(run_key: Array, generation: Array | int, draw: _Draw) -> Array:
    key = jax.random.wrap_key_data(run_key)
    return jax.random.fold_in(jax.random.fold_in(key, generation + 1), draw)


def _updated(part: Reproduction | Metric, own: Tree, *news: Any) -> Tree:
    with contracts.blame(part):
        new = part.update(own, *news)
        contracts.unchanged("state", own, new)
    return new


class Loop:
    """A Quality-Diversity algorithm on a task, as pure functions that work under `jit` and `vmap`.

    Args:
        task: The problem.
        competition: A `Competition`, or a function from fitness and descriptors to scores.
        reproduction: A `Reproduction`, or a function `(key, population, count)` to genotypes.
        metrics: What `measure` reports.
        encoder: Learns the descriptors that compete.
        population_size: The most individuals that survive a generation.
        batch_size: The offspring of each generation, the first included.
        repeats: How many evaluations are averaged for each genotype.
        reevaluate: Whether survivors are evaluated afresh in every generation.
        devices: How many devices share the work, or `"all"`.
    """

    def __init__(
        self,
        task: Task,
        competition: Competition | Callable[[Array, Array], Array],
        reproduction: Reproduction | Callable[[Array, Population, int], Tree],
        *,
        metrics: Sequence[Metric | Callable[[Population], Any]] = (),
        encoder: Encoder | None = None,
        population_size: int = 1024,
        batch_size: int = 256,
        repeats: int = 1,
        reevaluate: bool = False,
        devices: int | str = 1,
    ) -> None:
        require.count("population_size", population_size, least=1)
        require.count("batch_size", batch_size, least=1)
        require.count("repeats", repeats, least=1)
        require.flag("reevaluate", reevaluate)
        self.task: Task = contracts.component(Task, task)
        self.competition: Competition = contracts.component(Competition, competition)
        self.reproduction: Reproduction = contracts.component(Reproduction, reproduction)
        self.metrics: list[Metric] = [contracts.component(Metric, metric) for metric in metrics]
        self.encoder: Encoder | None = encoder and contracts.component(Encoder, encoder)
        self.population_size, self.batch_size = population_size, batch_size
        self.repeats, self.reevaluate = repeats, reevaluate
        self.mesh = sharding.make_mesh(devices)

    def init(self, key: Array) -> State:
        """The state before generation 0, with nobody alive. The first `step` samples the task."""
        run_key = jax.random.key_data(key)
        population = self._empty_population(key)
        size = population.descriptors.shape[1]
        context = Context(
            task=self.task,
            population_size=self.population_size,
            batch_size=self.batch_size,
            descriptor_size=size,
            bounds=contracts.bounds(self.task.bounds, size),
            metrics=tuple(self.metrics),
            metrics_key=_key(run_key, -1, _Draw.MEASURE),
            fixed_descriptors=not (self.encoder or self.reevaluate),
            population=population,
            mesh=self.mesh,
        )

        def start(part: contracts.Component, draw: _Draw) -> Tree:
            with contracts.blame(part):
                return part.init(_key(run_key, -1, draw), context)

        metrics = tuple(start(metric, _Draw.MEASURE) for metric in self.metrics)
        encoder = ()
        if self.encoder:
            if "observations" not in population.extras:
                raise UserError(
                    "An encoder needs the task to return extras['observations']. "
                    "If the task has a parameter `observations`, set it above 0."
                )
            encoder = start(self.encoder, _Draw.ENCODE)
            encoded = self._encode(encoder, population)
            population = replace(population, encoded=jnp.zeros_like(encoded))
            context = replace(context, descriptor_size=encoded.shape[1], bounds=None, learned=True)
        context = replace(context, population=population)
        competition = start(self.competition, _Draw.COMPETE)
        context = replace(context, centroids=self.competition.centroids(competition))
        state = State(
            generation=jnp.int32(-1),
            key=run_key,
            population=population,
            invalid=jnp.int32(0),
            nan_scores=jnp.int32(0),
            competition=competition,
            reproduction=start(self.reproduction, _Draw.REPRODUCE),
            encoder=encoder,
            metrics=metrics,
        )
        # A Python number in a component's state would make the second step compile again.
        return jax.tree.map(lambda x: jnp.asarray(x, jax.typeof(x).dtype), state)

    def step(self, state: State, given: Tree = None, wanted: Array | None = None) -> State:
        """One generation. Its randomness depends only on the run's key and its number.

        A batch of `given` genotypes takes the place of offspring. `wanted` is as for `tell`.
        """
        brood = self.breed(state) if given is None else Brood(given)
        key = _key(state.key, state.generation + 1, _Draw.EVALUATE)
        evaluation = self._evaluate(key, brood.genotypes, wanted)
        if self.reevaluate and given is None:
            state = self._reevaluated(state)
        return self.tell(state, brood, evaluation, wanted)

    def breed(self, state: State) -> Brood:
        """The next generation: offspring, or random genotypes while nobody is alive."""
        key, size = _key(state.key, state.generation + 1, _Draw.REPRODUCE), self.batch_size

        def offspring() -> Brood:
            parents = selection.as_parents(self.competition, state.competition, state.population)
            with contracts.blame(self.reproduction):
                made = self.reproduction.reproduce(state.reproduction, key, parents, size)
                brood = contracts.brood(made, state.reproduction, size)
                contracts.unchanged("genotypes", jax.eval_shape(self._sample, key), brood.genotypes)
            return brood

        def sampled() -> Brood:
            return contracts.brood(self._sample(key), state.reproduction, size)

        return jax.lax.cond(state.population.alive.any(), offspring, sampled)

    def ask(self, state: State) -> Tree:
        """The genotypes of `breed`."""
        return self.breed(state).genotypes

    def tell(
        self, state: State, genotypes: Tree, evaluation: Evaluation, wanted: Array | None = None
    ) -> State:
        """Ends a generation, given what `ask` or `breed` returned and its evaluation.

        Genotypes from elsewhere come as `Brood(genotypes)`. Rows that are not `wanted` [B] only
        fill the batch: they neither compete nor count.
        """
        generation, old = state.generation + 1, state.population
        brood = genotypes if isinstance(genotypes, Brood) else self._recalled(state, genotypes)
        sampled = ~old.alive.any() | (brood.parents is None)
        brood = contracts.brood(brood, state.reproduction, self.batch_size)
        slots = jnp.asarray(brood.parents)
        wanted = jnp.ones(self.batch_size, bool) if wanted is None else wanted
        offspring = replace(
            selection.admit(brood.genotypes, evaluation),
            ids=state.births + jnp.cumsum(wanted, dtype=jnp.int32) - 1,
            born=jnp.where(wanted, generation, -1),
            parents=jnp.where(slots < 0, -1, jnp.asarray(old.ids)[slots]),
        )
        contracts.shape(
            "descriptors", offspring.descriptors, (self.batch_size, old.descriptors.shape[1])
        )
        offspring = selection.vacate(offspring, wanted)
        pool = selection.join(old, offspring)
        if self.encoder:
            state, pool = self._learn(self.encoder, state, pool, offspring)
        key = _key(state.key, generation, _Draw.COMPETE)
        population, pool, competition, nan_scores = selection.contest(
            self.competition, state.competition, key, pool, self.population_size, generation
        )
        offspring, survived, notes = jax.tree.map(
            lambda x: x[self.population_size :], (pool, pool.survived, pool.notes)
        )
        offspring = replace(offspring, survived=survived, notes=notes)
        key = _key(state.key, generation, _Draw.UPDATE)
        state = replace(
            state,
            generation=generation,
            population=population,
            invalid=state.invalid + (wanted & ~offspring.alive).sum(dtype=jnp.int32),
            nan_scores=state.nan_scores + nan_scores,
            competition=competition,
            reproduction=_updated(
                self.reproduction, brood.state, key, population, offspring, sampled
            ),
            metrics=tuple(
                _updated(metric, own, population, offspring)
                for metric, own in zip(self.metrics, state.metrics, strict=True)
            ),
            births=state.births + wanted.sum(dtype=jnp.int32),
            evaluations=counted(state.evaluations, self.repeats * wanted.sum()),
        )
        return sharding.whole(state, self.mesh)

    def measure(self, state: State) -> dict[str, Array]:
        """The metrics, and what the other components report."""
        population = state.population
        values = {
            "max_fitness": population.fitness.max(),
            "population_size": population.alive.sum(),
            "invalid_evaluations": state.invalid,
        }
        for metric, own in zip(self.metrics, state.metrics, strict=True):
            with contracts.blame(metric):
                values |= contracts.numbers(metric.measure(own, population), taken=values)
        with contracts.blame(self.competition):
            reported = self.competition.report(state.competition, population)
            values |= contracts.numbers(reported, taken=values)
        for part, own in ((self.reproduction, state.reproduction), (self.encoder, state.encoder)):
            if part:
                with contracts.blame(part):
                    values |= contracts.numbers(part.report(own), taken=values)
        return values

    def _sample(self, key: Array) -> Tree:
        with contracts.blame(self.task):
            genotypes = jax.tree.map(jnp.asarray, self.task.init(key, self.batch_size))
            contracts.batch("genotypes", genotypes, self.batch_size)
        return genotypes

    def _evaluate(self, key: Array, genotypes: Tree, wanted: Array | None = None) -> Evaluation:
        return evaluate(self.task, key, genotypes, wanted, self.repeats, self.mesh)

    def _reevaluated(self, state: State) -> State:
        old, key = state.population, _key(state.key, state.generation + 1, _Draw.REEVALUATE)

        def again() -> Population:
            new = selection.admit(old.genotypes, self._evaluate(key, old.genotypes, old.alive))
            kept = {name: getattr(old, name) for name in ("encoded", "ids", "born", "parents")}
            return selection.vacate(replace(new, **kept), old.alive)

        new = jax.lax.cond(old.alive.any(), again, lambda: old)
        return replace(
            state,
            population=new,
            invalid=state.invalid + (old.alive & ~new.alive).sum(dtype=jnp.int32),
            evaluations=counted(state.evaluations, self.repeats * old.alive.sum()),
        )

    def _recalled(self, state: State, genotypes: Tree) -> Brood:
        """The brood that `ask` drew these from. One that has been changed since has no parents."""
        brood = self.breed(state)
        same = jax.tree.map(
            lambda a, b: jnp.isclose(a, b).reshape(len(a), -1).all(1), genotypes, brood.genotypes
        )
        known = jnp.stack(jax.tree.leaves(same)).all(0)[:, None]
        return Brood(genotypes, jnp.where(known, jnp.asarray(brood.parents), -1), brood.state)

    def _empty_population(self, key: Array) -> Population:
        def first(key: Array) -> Population:
            genotypes = self._sample(key)
            return selection.admit(genotypes, self._evaluate(key, genotypes))

        return selection.empty_like(jax.eval_shape(first, key), self.population_size)

    def _encode(self, own: Tree, individuals: Population) -> Array:
        assert self.encoder
        with contracts.blame(self.encoder):
            encoded = self.encoder.encode(own, individuals.extras["observations"])
            contracts.shape("encoded descriptors", encoded, (len(individuals.alive), "D"))
        return encoded

    def _learn(
        self, encoder: Encoder, state: State, pool: Population, offspring: Population
    ) -> tuple[State, Population]:
        """Trains the encoder if that is due, and leaves no contestant with a stale encoding."""
        generation = state.generation + 1

        def retrain() -> tuple[Tree, Array]:
            key = _key(state.key, generation, _Draw.ENCODE)
            with contracts.blame(encoder):
                own = encoder.train(state.encoder, key, pool.extras["observations"], pool.alive)
                contracts.unchanged("state", state.encoder, own)
            return own, self._encode(own, pool)

        def reuse() -> tuple[Tree, Array]:
            if self.reevaluate:
                return state.encoder, self._encode(state.encoder, pool)
            new = self._encode(state.encoder, offspring)
            return state.encoder, jnp.vstack([jnp.asarray(state.population.encoded), new])

        due = encoder.due(generation) & pool.alive.any()
        own, encoded = jax.lax.cond(due, retrain, reuse)
        competition = jax.lax.cond(due, self.competition.forget, lambda s: s, state.competition)
        state = replace(state, encoder=own, competition=competition)
        return state, selection.with_encoding(pool, encoded)
