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
from nichekit.engine.types import (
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
                raise UserError("An encoder needs the task to return extras['observations'].")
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

    def step(self, state: State) -> State:
        """One generation. Its randomness depends only on the run's key and its number."""
        generation = state.generation + 1
        genotypes = self.ask(state)
        evaluation = self._evaluate(_key(state.key, generation, _Draw.EVALUATE), genotypes)
        if self.reevaluate:
            old = state.population
            again = self._evaluate(_key(state.key, generation, _Draw.REEVALUATE), old.genotypes)
            new = selection.vacate(selection.admit(old.genotypes, again), old.alive)
            invalid = state.invalid + (old.alive & ~new.alive).sum(dtype=jnp.int32)
            state = replace(state, population=replace(new, encoded=old.encoded), invalid=invalid)
        return self.tell(state, genotypes, evaluation)

    def ask(self, state: State) -> Tree:
        """The next generation's genotypes: offspring, or random ones while nobody is alive."""
        key = _key(state.key, state.generation + 1, _Draw.REPRODUCE)

        def offspring() -> Tree:
            with contracts.blame(self.reproduction):
                made = self.reproduction.reproduce(
                    state.reproduction, key, state.population, self.batch_size
                )
                contracts.unchanged("genotypes", jax.eval_shape(self._sample, key), made)
            return made

        return jax.lax.cond(state.population.alive.any(), offspring, lambda: self._sample(key))

    def tell(self, state: State, genotypes: Tree, evaluation: Evaluation) -> State:
        """Ends the generation that `ask` began, given its genotypes' evaluation."""
        generation = state.generation + 1
        offspring, size = (
            selection.admit(genotypes, evaluation),
            state.population.descriptors.shape[1],
        )
        contracts.shape("descriptors", offspring.descriptors, (self.batch_size, size))
        pool = selection.join(state.population, offspring)
        if self.encoder:
            state, pool = self._learn(self.encoder, state, pool, offspring)
        offspring = jax.tree.map(lambda x: x[self.population_size :], pool)
        key = _key(state.key, generation, _Draw.COMPETE)
        population, competition, nan_scores = selection.contest(
            self.competition, state.competition, key, pool, self.population_size
        )
        with contracts.blame(self.reproduction):
            key, sampled = _key(state.key, generation, _Draw.UPDATE), ~state.population.alive.any()
            reproduction = self.reproduction.update(
                state.reproduction, key, population, offspring, sampled
            )
            contracts.unchanged("state", state.reproduction, reproduction)
        state = replace(
            state,
            generation=generation,
            population=population,
            invalid=state.invalid + (~offspring.alive).sum(dtype=jnp.int32),
            nan_scores=state.nan_scores + nan_scores,
            competition=competition,
            reproduction=reproduction,
        )
        return sharding.whole(state, self.mesh)

    def measure(self, state: State) -> dict[str, Array]:
        """The metrics, and what the competition and the encoder report."""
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
        if self.encoder:
            with contracts.blame(self.encoder):
                values |= contracts.numbers(self.encoder.report(state.encoder), taken=values)
        return values

    def _sample(self, key: Array) -> Tree:
        with contracts.blame(self.task):
            genotypes = jax.tree.map(jnp.asarray, self.task.init(key, self.batch_size))
            contracts.batch("genotypes", genotypes, self.batch_size)
        return genotypes

    def _evaluate(self, key: Array, genotypes: Tree) -> Evaluation:
        def checked(genotypes: Tree, key: Array) -> Evaluation:
            with contracts.blame(self.task):
                result = self.task.evaluate(key, genotypes)
                return contracts.evaluation(result, len(jax.tree.leaves(genotypes)[0]))

        def once(key: Array) -> Evaluation:
            spread = sharding.by_rows if self.task.deterministic else sharding.as_one_batch
            return spread(checked, genotypes, key, self.mesh)

        if self.repeats == 1:
            return once(key)
        fitness, descriptors, extras = jax.lax.map(once, jax.random.split(key, self.repeats))
        return Evaluation(
            fitness.mean(0), descriptors.mean(0), jax.tree.map(lambda x: x[0], extras)
        )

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
