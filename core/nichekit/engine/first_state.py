"""Builds the state that a run starts from: an empty population, and each component's state."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import contracts, encoding, evaluation, keys, selection, transitions
from nichekit.engine.errors import UserError
from nichekit.engine.keys import Use
from nichekit.engine.parts import Parts
from nichekit.engine.types import Context, Metric, Population, State, Task, Tree


def first_state(loop: Parts, key: Array) -> State:
    """The state at generation -1. The task is traced to learn its shapes, but is not run."""
    population = _empty_population(loop, key)
    context = replace(
        make_context(loop.task, loop.metrics, population, loop.batch_size, key),
        fixed_descriptors=not (loop.encoder or loop.sampling.merge),
        mesh=loop.mesh,
    )
    state = state_for_measuring(context, key)

    def init(component: contracts.Component, use: Use, context: Context) -> Tree:
        with contracts.blame(component):
            return component.init(keys.for_generation(state.key, -1, use), context)

    if loop.archive:
        state = replace(state, archive=init(loop.archive, Use.MEASURE, context))
    encoder_state = ()
    if loop.encoder:
        if "observations" not in population.extras:
            raise UserError(
                "An encoder needs the task to return extras['observations']. "
                "If the task has a parameter `observations`, set it above 0."
            )
        encoder_state = init(loop.encoder, Use.ENCODE, context)
        encoded = encoding.encode(loop.encoder, encoder_state, population)
        population = replace(population, encoded=jnp.zeros_like(encoded))
        context = replace(context, descriptor_size=encoded.shape[1], bounds=None, learned=True)
    context = replace(context, population=population)
    competition_state = init(loop.competition, Use.COMPETE, context)
    context = replace(context, centroids=loop.competition.centroids(competition_state))
    operator_context = replace(
        context, batch_size=loop.offspring_size, transitions=_episode_shapes(loop, key)
    )
    sampling_context = replace(context, population=replace(population, encoded=None))
    state = replace(
        state,
        population=population,
        competition=competition_state,
        reproduction=init(loop.reproduction, Use.REPRODUCE, operator_context),
        sampling=init(loop.sampling, Use.CHOOSE, sampling_context),
        encoder=encoder_state,
    )
    # A Python number in a component's state would make the second step compile again.
    return jax.tree.map(lambda x: jnp.asarray(x, jax.typeof(x).dtype), state)


def make_context(
    task: Task, metrics: Sequence[Metric], empty: Population, batch_size: int, key: Array
) -> Context:
    """What the components are told of a run with this task and this `empty` population."""
    descriptor_size = empty.descriptors.shape[1]
    return Context(
        task=task,
        population_size=len(empty.alive),
        batch_size=batch_size,
        descriptor_size=descriptor_size,
        bounds=contracts.bounds(task.bounds, descriptor_size),
        metrics=tuple(metrics),
        metrics_key=keys.for_generation(jax.random.key_data(key), -1, Use.MEASURE),
        fixed_descriptors=True,
        population=empty,
    )


def state_for_measuring(context: Context, key: Array) -> State:
    """A first state in which only the metrics have been started."""
    assert context.population is not None
    metric_states = []
    for metric in context.metrics:
        with contracts.blame(metric):
            metric_states.append(metric.init(context.metrics_key, context))
    return State(
        generation=jnp.int32(-1),
        key=jax.random.key_data(key),
        population=context.population,
        invalid=jnp.int32(0),
        nan_scores=jnp.int32(0),
        competition=(),
        reproduction=(),
        encoder=(),
        metrics=tuple(metric_states),
    )


def _empty_population(loop: Parts, key: Array) -> Population:
    def first_batch(key: Array) -> Population:
        genotypes = evaluation.random_genotypes(loop.task, key, loop.offspring_size)
        return selection.admit(genotypes, evaluation.take_sample(loop, loop.task, key, genotypes))

    return selection.empty_like(jax.eval_shape(first_batch, key), loop.population_size)


def _episode_shapes(loop: Parts, key: Array) -> Tree:
    """The shapes of one episode's transitions, or None if the operator does not ask for them."""
    if not loop.reproduction.asks:
        return None
    task = transitions.recording_task(loop.task, loop.reproduction)

    def first_episode(key: Array) -> Tree:
        genotypes = evaluation.random_genotypes(loop.task, key, loop.offspring_size)
        sample = evaluation.take_sample(loop, task, key, genotypes)
        with contracts.blame(loop.task):
            _, episodes = transitions.split(sample)
        return jax.tree.map(lambda x: x[0], episodes)

    return jax.eval_shape(first_episode, key)
