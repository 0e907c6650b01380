"""`Loop`, the Quality-Diversity algorithm. `Loop.step` is one generation of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import averaging, contracts, phases, require, resampling, transitions
from nichekit.engine.devices import make_mesh
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.first_state import first_state
from nichekit.engine.types import (
    Brood,
    Competition,
    Encoder,
    Evaluation,
    Metric,
    Population,
    Reproduction,
    Sampling,
    State,
    Task,
    Tree,
)


class Loop:
    """A Quality-Diversity algorithm on a task, as pure functions that work under `jit` and `vmap`.

    Args:
        task: The problem.
        competition: A `Competition`, or a function from fitness and descriptors to scores.
        reproduction: A `Reproduction`, or a function `(key, population, count)` to genotypes.
        metrics: The measures of the population that `measure` reports.
        encoder: A model that learns the descriptors that compete.
        population_size: The most individuals that survive a generation.
        batch_size: How many offspring each generation has. The first, random one has as many.
        repeats: How many evaluations are averaged for each genotype.
        reevaluate: Whether survivors are evaluated afresh in every generation.
        devices: How many devices share the work, or `"all"`.
        sampling: For a noisy task, who is evaluated in a generation and how samples are merged.
        archive: A metric that is never measured, and keeps the best offspring in `state.archive`.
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
        archive: Metric | None = None,
    ) -> None:
        require.count("population_size", population_size, least=1)
        require.count("batch_size", batch_size, least=1)
        require.count("repeats", repeats, least=1)
        require.flag("reevaluate", reevaluate)
        self.task: Task = contracts.component(Task, task)
        self.competition: Competition = contracts.component(Competition, competition)
        self.reproduction: Reproduction = contracts.component(Reproduction, reproduction)
        self.metrics: list[Metric] = [contracts.component(Metric, metric) for metric in metrics]
        self.archive: Metric | None = archive and contracts.component(Metric, archive)
        self.encoder: Encoder | None = encoder and contracts.component(Encoder, encoder)
        self.population_size, self.batch_size = population_size, batch_size
        self.repeats, self.reevaluate = repeats, reevaluate
        transitions.require_available(self.task, self.reproduction)
        self.mesh = make_mesh(devices)
        if sampling and reevaluate:
            raise SettingError(
                "reevaluate", "must be False: the sampling decides who is evaluated."
            )
        sampling = sampling or (averaging.reevaluating() if reevaluate else Sampling())
        self.sampling = averaging.with_repeats(contracts.component(Sampling, sampling), repeats)
        with contracts.blame(self.sampling):
            for part in ("choose", "parents"):
                if getattr(self.sampling, part) and not self.sampling.merge:
                    raise UserError(f"It has `{part}`, and so needs `merge`.")
            self.offspring_size = self.sampling.offspring(batch_size)
            require.integer("The number of offspring", self.offspring_size, most=batch_size)

    def init(self, key: Array) -> State:
        """Returns the state before generation 0. Nobody is alive, so `step` samples the task."""
        return first_state(self, key)

    def step(self, state: State, given: Tree = None, wanted: Array | None = None) -> State:
        """Runs one generation. Its randomness depends only on the run's key and its number.

        Args:
            state: The state after the last generation.
            given: A batch of genotypes to use in place of offspring.
            wanted: A mask [B]. The other rows only fill the batch: they neither compete nor count.
        """
        batch = phases.breed(self, state, given, wanted)  # offspring of the survivors
        batch = phases.evaluate(self, state, batch)  # their fitness and descriptors
        state, contestants = phases.admit(self, state, batch)  # the valid ones get ids
        if given is None:  # a warm start spends nothing on further samples
            state, contestants = resampling.resample(self, state, contestants)  # for noisy tasks
        state, scored = phases.compete(self, state, contestants)  # scores for old and new
        state, outcome = phases.select(self, state, scored)  # the N highest survive
        return phases.learn(self, state, batch, contestants, outcome)

    def breed(self, state: State) -> Brood:
        """Makes the next generation's offspring, or random genotypes while nobody is alive."""
        return phases.reproduce_or_sample(self, state, resampling.choose_parents(self, state))

    def ask(self, state: State) -> Tree:
        """Returns the next generation's genotypes alone, for you to evaluate and `tell`."""
        return self.breed(state).genotypes

    def tell(
        self, state: State, genotypes: Tree, evaluation: Evaluation, wanted: Array | None = None
    ) -> State:
        """Runs the rest of a generation, for genotypes that you have evaluated.

        This is for a loop of your own in JAX. `Optimizer.tell` does not go through it.
        If a sampling chooses individuals to evaluate again, the loop's own task does that. With
        `repeats`, each value that you give counts as the mean of that many.

        Args:
            state: The state that the genotypes were bred from.
            genotypes: What `ask` or `breed` returned. Give any others as `Brood(genotypes)`.
            evaluation: Their fitness, descriptors and extras.
            wanted: A mask [B]. The other rows only fill the batch: they neither compete nor count.
        """
        parents = resampling.choose_parents(self, state)
        brood = genotypes
        if not isinstance(brood, Brood):
            brood = _recover_parents(genotypes, phases.reproduce_or_sample(self, state, parents))
        batch = phases.to_batch(self, state, brood, parents)._replace(wanted=wanted)
        batch = phases.with_evaluation(self, batch, evaluation)
        state, contestants = phases.admit(self, state, batch)
        state, contestants = resampling.resample(self, state, contestants)
        state, scored = phases.compete(self, state, contestants)
        state, outcome = phases.select(self, state, scored)
        return phases.learn(self, state, batch, contestants, outcome)

    def measure(self, state: State) -> dict[str, Array]:
        """Returns the metrics, and the numbers that the other components report, by name."""
        values = phases.measure_population(self.metrics, state, self.competition.constrained)
        with contracts.blame(self.competition):
            reported = self.competition.report(state.competition, state.population)
            values |= contracts.check_numbers(reported, taken=values)
        with contracts.blame(self.reproduction):
            values |= contracts.check_numbers(
                self.reproduction.report(state.reproduction), taken=values
            )
        if self.encoder:
            with contracts.blame(self.encoder):
                values |= contracts.check_numbers(self.encoder.report(state.encoder), taken=values)
        return values


def _recover_parents(genotypes: Tree, brood: Brood) -> Brood:
    """Gives genotypes the parents of the `brood` that `ask` made. A changed one has none."""
    same = jax.tree.map(
        lambda a, b: jnp.isclose(a, b).reshape(len(a), -1).all(1), genotypes, brood.genotypes
    )
    unchanged = jnp.stack(jax.tree.leaves(same)).all(0)[:, None]
    return Brood(genotypes, jnp.where(unchanged, jnp.asarray(brood.parents), -1), brood.state)
