"""The phases of a generation, in order: breed, evaluate, admit, compete, select and learn.

`Loop.step` calls them one after the other. An `Optimizer` shares `admit`, `compete` and
`select`. It leaves the evaluation to the user, and calls the parts of `breed` and `learn` itself.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import (
    contracts,
    devices,
    encoding,
    evaluation,
    feasibility,
    keys,
    resampling,
    selection,
    transitions,
)
from nichekit.engine.parts import Parts
from nichekit.engine.selection import Outcome, Scored
from nichekit.engine.types import (
    Brood,
    Evaluation,
    Merged,
    Metric,
    Population,
    State,
    Transitions,
    Tree,
)


class Batch(NamedTuple):
    """A generation's B new genotypes, on their way from breeding to the competition.

    Attributes:
        genotypes: A pytree of arrays [B, ...].
        parent_ids: [B, 2], with -1 for no parent or an unknown one.
        succeeded: [B], False where the operator failed to make an offspring.
        operator_state: The operator's state after it made them.
        from_elsewhere: Whether they are random or the user's, and so not the operator's work.
        wanted: [B], False for a row that only fills the batch. None means that all count.
        evaluation: What the task or the user found, once they have been evaluated.
        transitions: Their episodes, if the operator asks for those.
    """

    genotypes: Tree
    parent_ids: Array
    succeeded: Array
    operator_state: Tree
    from_elsewhere: Any
    wanted: Array | None = None
    evaluation: Evaluation | None = None
    transitions: Transitions | None = None


def reproduce(loop: Parts, state: State, parents: Population, wanted: Array | None = None) -> Brood:
    """The operator's offspring of these parents. It may skip rows that are not `wanted` [B]."""
    key = keys.for_next_generation(state, keys.Use.REPRODUCE)
    parents = selection.with_chances(loop.competition, state.competition, parents)
    judge = functools.partial(resampling.judge, loop, state)
    brood = contracts.reproduce(
        loop.reproduction, state.reproduction, key, parents, loop.offspring_size, wanted, judge
    )
    with contracts.blame(loop.reproduction):
        expected = jax.eval_shape(
            lambda key: evaluation.random_genotypes(loop.task, key, loop.offspring_size), key
        )
        contracts.check_unchanged("genotypes", expected, brood.genotypes)
    if space := loop.task.space:
        brood = brood._replace(genotypes=space.clip(brood.genotypes))
    return brood


def reproduce_or_sample(loop: Parts, state: State, parents: Population) -> Brood:
    """The operator's offspring, or random genotypes from the task while nobody is alive."""

    def sample() -> Brood:
        key = keys.for_next_generation(state, keys.Use.REPRODUCE)
        genotypes = evaluation.random_genotypes(loop.task, key, loop.offspring_size)
        return contracts.brood(genotypes, state.reproduction, loop.offspring_size)

    anybody_alive = state.population.alive.any()
    return jax.lax.cond(anybody_alive, lambda: reproduce(loop, state, parents), sample)


def breed(loop: Parts, state: State, genotypes: Tree, wanted: Array | None) -> Batch:
    """Makes the next generation's batch. If `genotypes` are given, it holds those instead."""
    if genotypes is None:
        parents = resampling.choose_parents(loop, state)
        batch = to_batch(loop, state, reproduce_or_sample(loop, state, parents), parents)
    else:
        batch = to_batch(loop, state, Brood(genotypes), state.population)
    return batch._replace(wanted=wanted)


def to_batch(loop: Parts, state: State, brood: Brood, parents: Population) -> Batch:
    """Turns a brood, which knows its parents by their slots in `parents`, into a batch."""
    from_elsewhere = ~state.population.alive.any() | (brood.parents is None)
    brood = contracts.brood(brood, state.reproduction, loop.offspring_size)
    slots = jnp.asarray(brood.parents)
    return Batch(
        genotypes=brood.genotypes,
        parent_ids=jnp.where(slots < 0, -1, jnp.asarray(parents.ids)[slots]),
        succeeded=slots[:, 0] != contracts.NO_OFFSPRING,
        operator_state=brood.state,
        from_elsewhere=from_elsewhere,
    )


def evaluate(loop: Parts, state: State, batch: Batch) -> Batch:
    """Has the task evaluate the batch. It may skip unwanted rows and the operator's failures."""
    needed = batch.wanted
    if contracts.takes_mask(loop.reproduction.reproduce):  # only such an operator can fail
        needed = batch.succeeded if needed is None else needed & batch.succeeded
    key = keys.for_next_generation(state, keys.Use.EVALUATE)
    task = transitions.recording_task(loop.task, loop.reproduction)
    sample = evaluation.take_sample(loop, task, key, batch.genotypes, needed)
    return with_evaluation(loop, batch, sample)


def with_evaluation(loop: Parts, batch: Batch, result: Evaluation) -> Batch:
    """Attaches an evaluation to its batch, and sets aside any transitions for the operator."""
    if not loop.reproduction.asks:
        return batch._replace(evaluation=result)
    result, episodes = transitions.split(result)
    return batch._replace(evaluation=result, transitions=episodes)


def admit(loop: Parts, state: State, batch: Batch) -> tuple[State, Merged]:
    """Makes individuals of an evaluated batch, and counts them. Invalid ones become empty slots.

    Returns the contestants: the survivors, and the new individuals as the entrants.
    """
    assert batch.evaluation is not None
    size = loop.offspring_size
    wanted = jnp.ones(size, bool) if batch.wanted is None else batch.wanted
    offspring = replace(
        selection.admit(batch.genotypes, batch.evaluation),
        ids=state.births + jnp.cumsum(wanted, dtype=jnp.int32) - 1,
        born=jnp.where(wanted, state.generation + 1, -1),
        parents=batch.parent_ids,
    )
    descriptor_size = state.population.descriptors.shape[1]
    contracts.shape("descriptors", offspring.descriptors, (size, descriptor_size))
    offspring = selection.vacate(offspring, batch.succeeded)
    state = replace(state, births=state.births + wanted.sum(dtype=jnp.int32))
    state, offspring = evaluation.record_samples(loop, state, offspring, wanted)
    return state, Merged(state.sampling, state.population, offspring)


def compete(loop: Parts, state: State, contestants: Merged) -> tuple[State, Scored]:
    """Joins the survivors and the entrants into one pool, and has the competition score it."""
    entrants = selection.pad(contestants.entrants, loop.batch_size)
    pool = selection.join(contestants.survivors, entrants)
    state, pool = encoding.train_and_encode(loop, state, pool, entrants)
    encoded_entrants = selection.rows(pool, slice(loop.population_size, None))
    invalid = state.invalid + evaluation.count_invalid(loop, entrants.alive, encoded_entrants)
    key = keys.for_next_generation(state, keys.Use.COMPETE)
    scored = selection.score(loop.competition, state.competition, key, pool, state.generation + 1)
    nan_scores = state.nan_scores + scored.nan_scores
    state = replace(state, invalid=invalid, nan_scores=nan_scores, sampling=contestants.state)
    return state, scored


def select(loop: Parts, state: State, scored: Scored) -> tuple[State, Outcome]:
    """Keeps the N highest scorers, which ends the generation. Returns how the entrants fared."""
    survivors, outcome, competition_state = selection.keep_top_scorers(
        loop.competition, state.competition, scored, loop.population_size
    )
    state = replace(
        state, generation=state.generation + 1, population=survivors, competition=competition_state
    )
    return state, jax.tree.map(lambda column: column[loop.population_size :], outcome)


def learn(loop: Parts, state: State, batch: Batch, contestants: Merged, outcome: Outcome) -> State:
    """Tells the metrics how the entrants fared, and the operator how its offspring did."""
    state = update_metrics(loop, state, outcome)
    # The entrants begin with the offspring, unless a sampling held those back and judged them.
    offspring = contestants.offspring or selection.rows(
        outcome.for_plugins(), slice(loop.offspring_size)
    )
    offspring = transitions.attach(offspring, batch.transitions)
    state = update_operator(loop, state, batch.operator_state, offspring, batch.from_elsewhere)
    return devices.replicate(state, loop.mesh)


def update_metrics(loop: Parts, state: State, outcome: Outcome) -> State:
    """Shows the new population and the entrants to each metric that keeps a state."""
    population = state.population
    if loop.competition.constrained:
        population = feasibility.only_feasible(population)
        outcome = outcome._replace(individuals=feasibility.only_feasible(outcome.individuals))
    metric_states = tuple(
        contracts.update(metric, metric_state, population, outcome.for_plugins())
        for metric, metric_state in zip(loop.metrics, state.metrics, strict=True)
    )
    if loop.archive:
        kept = contracts.update(loop.archive, state.archive, population, outcome.for_plugins())
        state = replace(state, archive=kept)
    return replace(state, metrics=metric_states)


def update_operator(
    loop: Parts, state: State, operator_state: Tree, offspring: Population, from_elsewhere: Any
) -> State:
    """Lets the operator learn from scored offspring, going on from its state after breeding."""
    key = keys.for_generation(state.key, state.generation, keys.Use.UPDATE)
    operator_state = contracts.update(
        loop.reproduction, operator_state, key, state.population, offspring, from_elsewhere
    )
    return replace(state, reproduction=operator_state)


def measure_population(
    metrics: Sequence[Metric], state: State, constrained: bool
) -> dict[str, Array]:
    """The numbers that every run logs, and those of the metrics, by name.

    If the run is `constrained`, the best fitness and the metrics are those of the feasible.
    """
    counted = feasibility.only_feasible(state.population) if constrained else state.population
    values = {
        "max_fitness": counted.fitness.max(),
        "population_size": state.population.alive.sum(),
        "invalid_evaluations": state.invalid,
    }
    if constrained:
        values["feasible_survivors"] = counted.alive.sum()
    for metric, metric_state in zip(metrics, state.metrics, strict=True):
        with contracts.blame(metric):
            measured = metric.measure(metric_state, counted)
            values |= contracts.check_numbers(measured, taken=values)
    return values
