"""The loop: reproduce, evaluate, encode, compete, select."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import contracts, require, selection, transitions
from nichekit.engine import devices as sharding
from nichekit.engine import sampling as samplings
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.evaluation import counted, evaluate
from nichekit.engine.types import (
    Brood,
    Competition,
    Context,
    Encoder,
    Evaluation,
    Merged,
    Metric,
    Population,
    Reproduction,
    Sampling,
    State,
    Task,
    Tree,
)


class _Draw(enum.IntEnum):
    """The uses of randomness. The numbers are part of what a seed means."""

    REPRODUCE, EVALUATE, REEVALUATE, ENCODE, COMPETE, UPDATE, MEASURE, CHOOSE, JUDGE = range(9)
    PARENTS = 9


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
        sampling: Who is evaluated in a generation, and how samples are merged.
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
        sampling: Sampling | None = None,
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
        self._recording = transitions.source(self.task, self.reproduction)
        self.mesh = sharding.make_mesh(devices)
        if sampling and reevaluate:
            raise SettingError(
                "reevaluate", "must be False: the sampling decides who is evaluated."
            )
        sampling = sampling or (samplings.afresh() if reevaluate else Sampling())
        self.sampling = samplings.repeated(contracts.component(Sampling, sampling), repeats)
        with contracts.blame(self.sampling):
            for part in ("choose", "parents"):
                if getattr(self.sampling, part) and not self.sampling.merge:
                    raise UserError(f"It has `{part}`, and so needs `merge`.")
            self.offspring_size = self.sampling.offspring(batch_size)
            require.integer("The number of offspring", self.offspring_size, most=batch_size)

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
            fixed_descriptors=not (self.encoder or self.sampling.merge),
            population=population,
            mesh=self.mesh,
        )

        def start(part: contracts.Component, draw: _Draw, **changes: Any) -> Tree:
            with contracts.blame(part):
                return part.init(_key(run_key, -1, draw), replace(context, **changes))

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
            reproduction=start(
                self.reproduction,
                _Draw.REPRODUCE,
                batch_size=self.offspring_size,
                transitions=self._episode(key),
            ),
            sampling=start(
                self.sampling, _Draw.CHOOSE, population=replace(population, encoded=None)
            ),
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
        made = wanted
        if given is None and contracts.takes_mask(self.reproduction.reproduce):
            made = jnp.asarray(brood.parents)[:, 0] != contracts.UNMADE
        evaluation = self._evaluate(key, brood.genotypes, made, self._recording)
        return self._end(state, brood, evaluation, wanted, sample_again=given is None)

    def breed(self, state: State) -> Brood:
        """The next generation: offspring, or random genotypes while nobody is alive."""
        key, size = _key(state.key, state.generation + 1, _Draw.REPRODUCE), self.offspring_size
        return jax.lax.cond(
            state.population.alive.any(),
            lambda: self._offspring(state, key, None),
            lambda: contracts.brood(self._sample(key), state.reproduction, size),
        )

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
        brood = genotypes if isinstance(genotypes, Brood) else self._recalled(state, genotypes)
        return self._end(state, brood, evaluation, wanted, sample_again=False)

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

    def _offspring(self, state: State, key: Array | None, wanted: Array | None) -> Brood:
        key = _key(state.key, state.generation + 1, _Draw.REPRODUCE) if key is None else key
        parents = selection.as_parents(self.competition, state.competition, self._parents(state))
        brood = contracts.reproduce(
            self.reproduction, state.reproduction, key, parents, self.offspring_size, wanted
        )
        with contracts.blame(self.reproduction):
            contracts.unchanged("genotypes", jax.eval_shape(self._sample, key), brood.genotypes)
        return brood

    def _parents(self, state: State) -> Population:
        """Those whom the next generation is bred from."""
        if not self.sampling.parents:
            return state.population
        key = _key(state.key, state.generation + 1, _Draw.PARENTS)
        survivors = replace(state.population, encoded=None)
        with contracts.blame(self.sampling):
            chosen = self.sampling.parents(state.sampling, key, survivors)
            contracts.unchanged("parents", survivors, chosen)
        if self.encoder:
            chosen = replace(chosen, encoded=self._encode(state.encoder, chosen))
        return chosen

    def _end(
        self,
        state: State,
        brood: Brood,
        evaluation: Evaluation,
        wanted: Array | None,
        sample_again: bool,
    ) -> State:
        sampled = ~state.population.alive.any() | (brood.parents is None)
        brood = contracts.brood(brood, state.reproduction, self.offspring_size)
        asked = self.reproduction.asks
        evaluation, episodes = transitions.taken_out(evaluation) if asked else (evaluation, None)
        state, offspring = self._born(state, brood, evaluation, wanted)
        merged = Merged(state.sampling, state.population, offspring)
        if sample_again and self.sampling.merge:
            state, merged = self._merged(state, offspring)
        state, offspring = self._competed(state, merged)
        offspring = transitions.attached(offspring, episodes)
        return sharding.whole(self._taught(state, brood.state, offspring, sampled), self.mesh)

    def _competed(self, state: State, merged: Merged) -> tuple[State, Population]:
        """The state after selection, and the offspring as they were judged."""
        generation = state.generation + 1
        entrants = selection.padded(merged.entrants, self.batch_size)
        pool = selection.join(merged.survivors, entrants)
        if self.encoder:
            state, pool = self._learn(self.encoder, state, pool, entrants)
        key = _key(state.key, generation, _Draw.COMPETE)
        population, pool, competition, nan_scores = selection.contest(
            self.competition, state.competition, key, pool, self.population_size, generation
        )
        judged = selection.rows(pool, slice(self.population_size, None))
        spoiled = (entrants.alive & ~judged.alive).sum(dtype=jnp.int32)
        state = replace(
            state,
            generation=generation,
            population=population,
            invalid=state.invalid + self.sampling.cost * spoiled,
            nan_scores=state.nan_scores + nan_scores,
            competition=competition,
            metrics=tuple(
                _updated(metric, own, population, judged)
                for metric, own in zip(self.metrics, state.metrics, strict=True)
            ),
            sampling=merged.state,
        )
        return state, merged.offspring or selection.rows(judged, slice(self.offspring_size))

    def _taught(self, state: State, own: Tree, offspring: Population, sampled: Array) -> State:
        """The operator, as it was after breeding, learns how its offspring fared."""
        key = _key(state.key, state.generation, _Draw.UPDATE)
        own = _updated(self.reproduction, own, key, state.population, offspring, sampled)
        return replace(state, reproduction=own)

    def _born(
        self, state: State, brood: Brood, evaluation: Evaluation, wanted: Array | None
    ) -> tuple[State, Population]:
        """The offspring as individuals, and the state that has counted them."""
        old, size, slots = self._parents(state), self.offspring_size, jnp.asarray(brood.parents)
        wanted = jnp.ones(size, bool) if wanted is None else wanted
        offspring = replace(
            selection.admit(brood.genotypes, evaluation),
            ids=state.births + jnp.cumsum(wanted, dtype=jnp.int32) - 1,
            born=jnp.where(wanted, state.generation + 1, -1),
            parents=jnp.where(slots < 0, -1, jnp.asarray(old.ids)[slots]),
        )
        contracts.shape("descriptors", offspring.descriptors, (size, old.descriptors.shape[1]))
        offspring = selection.vacate(offspring, slots[:, 0] != contracts.UNMADE)
        state = replace(state, births=state.births + wanted.sum(dtype=jnp.int32))
        return self._counted(state, offspring, wanted)

    def _counted(self, state: State, new: Population, wanted: Array) -> tuple[State, Population]:
        cost = self.sampling.cost
        state = replace(
            state,
            invalid=state.invalid + cost * (wanted & ~new.alive).sum(dtype=jnp.int32),
            evaluations=counted(state.evaluations, cost * wanted.sum()),
        )
        return state, selection.vacate(
            replace(new, samples=cost * wanted.astype(jnp.int32)), wanted
        )

    def _merged(self, state: State, offspring: Population) -> tuple[State, Merged]:
        """Evaluates those that the sampling chooses, and has it merge what was found."""
        sampling, own, fresh = self.sampling, state.sampling, None
        generation, survivors = state.generation + 1, replace(state.population, encoded=None)

        def again() -> Population:
            key = _key(state.key, generation, _Draw.REEVALUATE)
            new = selection.admit(
                chosen.genotypes, self._evaluate(key, chosen.genotypes, chosen.alive)
            )
            kept = ("ids", "born", "parents", "samples")
            return replace(new, **{name: getattr(chosen, name) for name in kept})

        def judge(survivors: Population, others: Population) -> Population:
            pool = selection.join(survivors, selection.padded(others, self.batch_size))
            if self.encoder:
                pool = selection.with_encoding(pool, self._encode(state.encoder, pool))
            key, size = _key(state.key, generation, _Draw.JUDGE), self.population_size
            pool = selection.contest(
                self.competition, state.competition, key, pool, size, generation
            )[1]
            return selection.rows(
                replace(pool, encoded=None), slice(size, size + len(others.alive))
            )

        if sampling.choose:
            with contracts.blame(sampling):
                own, chosen = sampling.choose(
                    own, _key(state.key, generation, _Draw.CHOOSE), survivors
                )
            fresh = jax.lax.cond(chosen.alive.any(), again, lambda: chosen)
            state, fresh = self._counted(state, fresh, chosen.alive)
        with contracts.blame(sampling):
            assert sampling.merge
            merged = Merged(*sampling.merge(own, survivors, offspring, fresh, judge))
            contracts.unchanged("state", state.sampling, merged.state)
            contracts.unchanged("survivors", survivors, merged.survivors)
            require.integer(
                "The number of entrants", len(merged.entrants.alive), most=self.batch_size
            )
        return state, merged

    def _sample(self, key: Array) -> Tree:
        with contracts.blame(self.task):
            genotypes = jax.tree.map(jnp.asarray, self.task.init(key, self.offspring_size))
            contracts.batch("genotypes", genotypes, self.offspring_size)
        return genotypes

    def _evaluate(
        self, key: Array, genotypes: Tree, wanted: Array | None = None, task: Task | None = None
    ) -> Evaluation:
        return self.sampling.sample(
            lambda own: evaluate(task or self.task, own, genotypes, wanted, self.mesh), key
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

    def _episode(self, key: Array) -> Tree:
        """The shapes of one episode's transitions, if the operator asks for them."""

        def first(key: Array) -> Tree:
            evaluation = self._evaluate(key, self._sample(key), None, self._recording)
            with contracts.blame(self.task):
                return jax.tree.map(lambda x: x[0], transitions.taken_out(evaluation)[1])

        return jax.eval_shape(first, key) if self.reproduction.asks else None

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
            if self.sampling.merge:
                return state.encoder, self._encode(state.encoder, pool)
            new = self._encode(state.encoder, offspring)
            return state.encoder, jnp.vstack([jnp.asarray(state.population.encoded), new])

        due = encoder.due(generation) & pool.alive.any()
        own, encoded = jax.lax.cond(due, retrain, reuse)
        competition = jax.lax.cond(due, self.competition.forget, lambda s: s, state.competition)
        state = replace(state, encoder=own, competition=competition)
        return state, selection.with_encoding(pool, encoded)
