"""PGA-ME (Nilsson and Cully, 2021) and DCRL-ME (Faldor and others, 2024): parents climb a critic.

PGA-ME is the case in which an aim has no entries.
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
from nichekit_plugins.policy_gradients.guided import climbed, with_variation
from nichekit_plugins.reproduction import parents


class _Memory(NamedTuple):
    buffer: Buffer
    learner: td3.Learner
    aims: Array  # [B, aims], of the batch that is out. NaN for an offspring that had none.
    centre: Array  # [aims], and `reach`, which bring descriptors to about -1..1
    reach: Array  # 0 until a first batch shows it, if the task has no bounds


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
    """PGA-ME: TD3's critics learn from all episodes, and parents climb them. So does one actor.

    Args:
        share: How much of a batch is made so, the actor's copy included.
        variation: The operator that makes the rest. Its bounds hold for all.
        steps: Of Adam, for each offspring.
        learning_rate: Of those steps.
        critic_hidden: The sizes of the critics' hidden layers.
        critic_steps: Their steps of training in each generation.
        critic_rate: The learning rate of the critics and the actor.
        minibatch: How many transitions each step of any kind looks at.
        discount: Of later rewards.
        capacity: How many transitions are kept.
    """
    teacher = _teacher(critic_hidden, critic_steps, minibatch, critic_rate, discount)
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
            descriptor. The rest are parents that climb the critic at their own.
        length_scale: Rewards count for less by a factor of e at this distance from the aim, with
            the descriptors' bounds taken as -1..1.

    The other parameters are those of `pga_me`.
    """
    require.number("injected", injected, most=1)
    require.positive("length_scale", length_scale)
    teacher = _teacher(critic_hidden, critic_steps, minibatch, critic_rate, discount)
    return _operator(
        teacher, share, variation, steps, learning_rate, capacity, injected, length_scale
    )


def _teacher(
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
    require.count("steps", steps, least=1)
    require.positive("learning_rate", rate)
    require.count("capacity", capacity, least=1)

    def start(key: Array, context: Context) -> _Memory:
        assert context.transitions and context.population
        like, descriptors = context.transitions, context.population.descriptors.shape[1]
        size = descriptors if length_scale else 0
        words = 3 * like.observations.size // like.observations.shape[0] + size
        require.memory(4 * capacity * words, "The buffer of transitions")
        buffer, (first, second) = Buffer.empty(like, size, capacity), jax.random.split(key)
        genotype = jax.tree.map(lambda x: x[0], context.task.init(first, 1))
        low, high = require.bounds(context.task.bounds, descriptors) or jnp.zeros((2, descriptors))
        return _Memory(
            buffer,
            teacher.start(second, genotype, buffer),
            jnp.full((context.batch_size, size), jnp.nan),
            (low + high)[:size] / 2,
            (high - low)[:size] / 2,
        )

    def scaled(memory: _Memory, descriptors: Array) -> Array:
        reach = jnp.where(memory.reach > 0, memory.reach, 1)
        return (descriptors[:, : len(reach)] - memory.centre) / reach

    def improve(
        memory: _Memory, policy: Any, key: Array, population: Population, count: int
    ) -> Brood:
        first, second = jax.random.split(key)
        chosen = parents.choose(first, population, (count,), "uniform", 1)
        aims, learner = scaled(memory, population.descriptors[chosen]), memory.learner
        copies = round(injected * count) if length_scale else min(1, count - 1)
        # All offspring see the same minibatches, which are then drawn only once.
        keys = jax.random.split(second, steps)

        def one(parent: Array, aim: Array) -> Tree:
            def gain(genotype: Tree, key: Array) -> Array:
                seen = memory.buffer.sample(key, teacher.minibatch).seen
                action = jax.vmap(policy, (None, 0))(genotype, seen)
                return td3.value(
                    learner.critics[0], seen, action, jnp.tile(aim, (len(seen), 1))
                ).mean()

            return climbed(
                gain, jax.tree.map(lambda x: x[parent], population.genotypes), keys, rate
            )

        genotypes = jax.tree.map(
            lambda *both: jnp.concatenate(both),
            jax.vmap(learner.actor.aimed)(aims[:copies]),
            jax.vmap(one)(chosen[copies:], aims[copies:]),
        )
        aimed = memory._replace(aims=memory.aims.at[:count].set(aims))
        return Brood(genotypes, chosen.at[:copies].set(-1), aimed)

    def learn(
        memory: _Memory, policy: Any, key: Array, _: Any, offspring: Population, sampled: Array
    ) -> _Memory:
        first, second = jax.random.split(key)
        memory = _with_scale(memory, offspring)
        reached = scaled(memory, offspring.descriptors)
        aims = jnp.where(sampled | jnp.isnan(memory.aims), reached, memory.aims)
        likeness = jnp.exp(-jnp.linalg.norm(reached - aims, axis=1) / (length_scale or 1))
        buffer = memory.buffer.add(first, offspring.transitions, aims, likeness)
        learner = teacher.train(memory.learner, policy, second, buffer)
        learner = jax.tree.map(
            lambda new, old: jnp.where(buffer.filled > 0, new, old), learner, memory.learner
        )
        return memory._replace(buffer=buffer, learner=learner)

    return with_variation(start, improve, learn, share, variation)


def _with_scale(memory: _Memory, offspring: Population) -> _Memory:
    """If the task has no bounds, three standard deviations of the first batch stand for them."""
    seen, known = offspring.descriptors[:, : len(memory.reach)], memory.reach > 0
    counted = offspring.alive[:, None]
    centre, reach = (jnp.nan_to_num(f(0, where=counted)) for f in (seen.mean, seen.std))
    return memory._replace(
        centre=jnp.where(known, memory.centre, centre),
        reach=jnp.where(known, memory.reach, 3 * reach),
    )
