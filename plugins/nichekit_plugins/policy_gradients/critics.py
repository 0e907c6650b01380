"""The operators PGA-ME (Nilsson and Cully, 2021) and DCRL-ME (Faldor and others, 2024).

Both train TD3's critics on all episodes, and improve a parent by gradient ascent on a critic's
value. In DCRL-ME the critics and the actor also get an *aim*, which is the descriptor that a policy
is meant to have. PGA-ME is the case in which an aim has no entries.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, require
from nichekit.kit import Tree
from nichekit_plugins.policy_gradients import td3
from nichekit_plugins.policy_gradients.buffer import Buffer
from nichekit_plugins.policy_gradients.split_batch import gradient_ascent, with_variation
from nichekit_plugins.reproduction import parents


class _CriticState(NamedTuple):
    buffer: Buffer
    learner: td3.Learner
    aims: Array  # [B, aims], of the batch being evaluated. NaN for an offspring that had no aim.
    # Both are [aims]. (descriptor - centre) / reach lies in about -1..1. If the task has no bounds,
    # `reach` is 0 until a first batch has been evaluated.
    centre: Array
    reach: Array


def pga_me(
    share: float = 0.5,
    variation: Any = "iso_line",
    steps: int = 32,
    learning_rate: float = 3e-3,
    critic_hidden: Sequence[int] = (64, 64),
    critic_steps: int = 200,
    critic_rate: float = 1e-3,
    minibatch: int = 64,
    discount: float = 0.99,
    capacity: int = 200_000,
) -> Reproduction:
    """PGA-ME: parents and one actor follow the gradient of critics that learn from all episodes.

    Args:
        share: The share of each batch that is made by gradient steps, the actor's copy included.
        variation: The operator that makes the rest of the batch. Its bounds hold for all offspring.
        steps: The number of Adam steps for each offspring.
        learning_rate: The learning rate of those steps.
        critic_hidden: The sizes of the hidden layers of TD3's critics.
        critic_steps: The critics' training steps in each generation.
        critic_rate: The learning rate of the critics and the actor.
        minibatch: How many transitions each gradient step uses, for the critics and the offspring
            alike.
        discount: The discount of later rewards.
        capacity: How many transitions the replay buffer keeps.
    """
    teacher = _make_td3(critic_hidden, critic_steps, minibatch, critic_rate, discount)
    return _operator(teacher, share, variation, steps, learning_rate, capacity, 0.0, None)


def dcrl_me(
    share: float = 0.5,
    variation: Any = "iso_line",
    steps: int = 32,
    learning_rate: float = 3e-3,
    critic_hidden: Sequence[int] = (64, 64),
    critic_steps: int = 200,
    critic_rate: float = 1e-3,
    minibatch: int = 64,
    discount: float = 0.99,
    capacity: int = 200_000,
    injected: float = 0.5,
    length_scale: float = 0.2,
) -> Reproduction:
    """DCRL-ME: as `pga_me`, with critics and an actor that know which descriptor is wanted.

    Args:
        injected: How much of the `share` is copies of the actor, each aimed at a survivor's
            descriptor. The rest are parents that follow the critic's gradient, aimed at their own
            descriptors.
        length_scale: Rewards count for less by a factor of e at this distance from the aim, with
            the descriptors' bounds taken as -1..1. A negative reward counts for more instead, and
            for twice as much far from the aim.

    The other parameters are those of `pga_me`.
    """
    require.number("injected", injected, most=1)
    require.positive("length_scale", length_scale)
    teacher = _make_td3(critic_hidden, critic_steps, minibatch, critic_rate, discount)
    return _operator(
        teacher, share, variation, steps, learning_rate, capacity, injected, length_scale
    )


def _make_td3(
    hidden: Sequence[int], steps: int, minibatch: int, rate: float, discount: float
) -> td3.TD3:
    require.layers("critic_hidden", hidden)
    require.count("critic_steps", steps, least=1)
    require.count("minibatch", minibatch, least=1)
    require.positive("critic_rate", rate)
    require.number("discount", discount, most=1)
    return td3.TD3(hidden, steps, minibatch, rate, discount)


def _operator(
    teacher: td3.TD3,
    share: float,
    variation: Any,
    steps: int,
    rate: float,
    capacity: int,
    injected: float,
    length_scale: float | None,
) -> Reproduction:
    """Builds DCRL-ME, or PGA-ME if `length_scale` is None."""
    require.count("steps", steps, least=1)
    require.positive("learning_rate", rate)
    require.count("capacity", capacity, least=1)

    def start(key: Array, context: Context) -> _CriticState:
        assert context.transitions and context.population and context.task.policy
        like, descriptor_size = context.transitions, context.population.descriptors.shape[1]
        aim_size = descriptor_size if length_scale else 0
        words = 3 * like.observations.size // like.observations.shape[0] + aim_size
        require.memory(4 * capacity * words, "The buffer of transitions")
        buffer, (genotype_key, critics_key) = (
            Buffer.empty(like, aim_size, capacity),
            jax.random.split(key),
        )
        genotype = jax.tree.map(lambda x: x[0], context.task.init(genotype_key, 1))
        low, high = require.bounds(context.task.bounds, descriptor_size) or jnp.zeros(
            (2, descriptor_size)
        )
        return _CriticState(
            buffer,
            teacher.init(critics_key, context.task.policy, genotype, buffer),
            jnp.full((context.batch_size, aim_size), jnp.nan),
            (low + high)[:aim_size] / 2,
            (high - low)[:aim_size] / 2,
        )

    def scaled(state: _CriticState, descriptors: Array) -> Array:
        reach = jnp.where(state.reach > 0, state.reach, 1)
        return (descriptors[:, : len(reach)] - state.centre) / reach

    def improve(
        state: _CriticState, policy: Any, key: Array, population: Population, count: int
    ) -> Brood:
        parents_key, minibatch_key = jax.random.split(key)
        chosen = parents.choose(parents_key, population, (count,), "uniform", 1)
        aims, learner = scaled(state, population.descriptors[chosen]), state.learner
        copies = round(injected * count) if length_scale else min(1, count - 1)
        # All offspring see the same minibatches, which are then drawn only once.
        keys = jax.random.split(minibatch_key, steps)

        def improve_parent(parent: Array, aim: Array) -> Tree:
            def gain(genotype: Tree, key: Array) -> Array:
                observations = state.buffer.sample(key, teacher.minibatch).seen
                action = jax.vmap(policy, (None, 0))(genotype, observations)
                return td3.value(
                    learner.critics[0], observations, action, jnp.tile(aim, (len(observations), 1))
                ).mean()

            return gradient_ascent(
                gain, jax.tree.map(lambda x: x[parent], population.genotypes), keys, rate
            )

        genotypes = jax.tree.map(
            lambda *both: jnp.concatenate(both),
            jax.vmap(learner.actor.genotype_for)(aims[:copies]),
            jax.vmap(improve_parent)(chosen[copies:], aims[copies:]),
        )
        new_state = state._replace(aims=state.aims.at[:count].set(aims))
        return Brood(genotypes, chosen.at[:copies].set(-1), new_state)

    def learn(
        state: _CriticState, policy: Any, key: Array, _: Any, offspring: Population, sampled: Array
    ) -> _CriticState:
        buffer_key, train_key = jax.random.split(key)
        state = _fit_descriptor_scale(state, offspring)
        reached = scaled(state, offspring.descriptors)
        aims = jnp.where(sampled | jnp.isnan(state.aims), reached, state.aims)
        likeness = jnp.exp(-jnp.linalg.norm(reached - aims, axis=1) / (length_scale or 1))
        buffer = state.buffer.add(buffer_key, offspring.transitions, aims, likeness)
        learner = teacher.train(state.learner, policy, train_key, buffer)
        learner = jax.tree.map(
            lambda new, old: jnp.where(buffer.filled > 0, new, old), learner, state.learner
        )
        return state._replace(buffer=buffer, learner=learner)

    return with_variation(start, improve, learn, share, variation)


def _fit_descriptor_scale(state: _CriticState, offspring: Population) -> _CriticState:
    """Sets `centre` and `reach` from the first batch, if the task has no bounds to give them.

    Three standard deviations either side of that batch's mean then stand for the bounds.
    """
    descriptors, known = offspring.descriptors[:, : len(state.reach)], state.reach > 0
    counted = offspring.alive[:, None]
    centre, reach = (
        jnp.nan_to_num(f(0, where=counted)) for f in (descriptors.mean, descriptors.std)
    )
    return state._replace(
        centre=jnp.where(known, state.centre, centre),
        reach=jnp.where(known, state.reach, 3 * reach),
    )
