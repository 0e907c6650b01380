"""ASCII-ME (Mitsides, Faldor and Cully, 2025): imitate another episode where it did better."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, require
from nichekit.kit import Tree
from nichekit_plugins.policy_gradients.guided import climbed, with_variation
from nichekit_plugins.reproduction import parents


class _Episodes(NamedTuple):
    seen: Array  # [n, T, ...]
    returns: Array  # [n, T], to go


class _Memory(NamedTuple):
    """The survivors' episodes stay in whichever rows they were put, so that none is moved."""

    ids: Array  # [N], whose episode each row of `kept` holds
    kept: _Episodes
    last: _Episodes  # of the last batch, as are these two
    actions: Array
    live: Array


def ascii_me(
    share: float = 0.5,
    variation: Any = "iso_line",
    steps: int = 32,
    learning_rate: float = 3e-3,
    discount: float = 0.99,
    least_cosine: float = 0.25,
    kernel_variance: float = 4.0,
    least_kernel: float = 0.8,
) -> Reproduction:
    """ASCII-ME: a parent moves toward the actions of another episode, where that one earned more.

    Args:
        share: How much of a batch is made so.
        variation: The operator that makes the rest. Its bounds hold for all.
        steps: Of Adam, for each offspring.
        learning_rate: Adam's.
        discount: Of the returns to go that are compared.
        least_cosine: The weight of a step in which the two episodes' states are least alike.
        kernel_variance: Of the Gaussian that says how alike two actions are.
        least_kernel: The likeness at which the push away from a worse action ends.
    """
    require.count("steps", steps, least=1)
    require.positive("learning_rate", learning_rate)
    require.positive("kernel_variance", kernel_variance)
    for name, value in dict(
        discount=discount, least_cosine=least_cosine, least_kernel=least_kernel
    ).items():
        require.number(name, value, most=1)

    def start(key: Array, context: Context) -> _Memory:
        assert context.transitions
        like, size, batch = context.transitions, context.population_size, context.batch_size
        length, each = len(like.rewards), like.observations.shape[1:]
        words = (size + batch) * (like.observations.size + length)
        require.memory(4 * words, "The survivors' episodes")

        def blank(count: int) -> _Episodes:
            return _Episodes(jnp.zeros((count, length, *each)), jnp.zeros((count, length)))

        actions, live = jnp.zeros((batch, *like.actions.shape)), jnp.zeros((batch, length), bool)
        return _Memory(jnp.full(size, -1, jnp.int32), blank(size), blank(batch), actions, live)

    def improve(
        memory: _Memory, policy: Any, key: Array, population: Population, count: int
    ) -> Brood:
        first, second = jax.random.split(key)
        chosen = parents.choose(first, population, (count,), "uniform", 1)
        played = memory.live[:, 0]
        others = jax.random.categorical(second, jnp.where(played, 0, -1e9), shape=(count,))
        typical = (memory.last.returns * played[:, None]).sum(0) / jnp.maximum(played.sum(), 1)

        def one(parent: Array, other: Array) -> Tree:
            seen, returns = memory.last.seen[other], memory.last.returns[other]
            rows = memory.ids == population.ids[parent]
            # A parent that came from a sampling's reserve has no episode here.
            own_seen = jnp.where(rows.any(), memory.kept.seen[rows.argmax()], seen)
            own_returns = jnp.where(rows.any(), memory.kept.returns[rows.argmax()], typical)
            alike = jnp.maximum(least_cosine, _cosine(own_seen, seen))
            weights, done = (
                memory.live[other] * alike * (returns - own_returns),
                memory.actions[other],
            )

            def gain(genotype: Tree, _: Array) -> Array:
                gaps = (jax.vmap(policy, (None, 0))(genotype, seen) - done).reshape(len(seen), -1)
                near = jnp.exp(-(gaps**2).sum(1) / (2 * kernel_variance))
                return (
                    weights * jnp.where(weights < 0, jnp.maximum(near, least_kernel), near)
                ).mean()

            genotype = jax.tree.map(lambda x: x[parent], population.genotypes)
            return climbed(gain, genotype, jnp.arange(steps), learning_rate)

        return Brood(jax.vmap(one)(chosen, others), chosen)

    def learn(
        memory: _Memory,
        policy: Any,
        key: Array,
        population: Population,
        offspring: Population,
        _: Any,
    ) -> _Memory:
        taken, size = offspring.transitions, len(memory.ids)
        last = _Episodes(
            taken.observations[:, :-1].astype(float), returns_to_go(taken.rewards, discount)
        )
        new = offspring.alive & _among(offspring.ids, population)
        free = jnp.nonzero(~_among(memory.ids, population), size=size, fill_value=size)[0]
        rows = jnp.where(new, free[jnp.cumsum(new) - 1], size)
        ids, kept = jax.tree.map(
            lambda old, fresh: old.at[rows].set(fresh, mode="drop"),
            (memory.ids, memory.kept),
            (offspring.ids, last),
        )
        return _Memory(ids, kept, last, taken.actions.astype(float), taken.live)

    return with_variation(start, improve, learn, share, variation)


def returns_to_go(rewards: Array, discount: float) -> Array:
    """[n, T]: each step's reward, and the discounted ones after it."""

    def step(later: Array, now: Array) -> tuple[Array, Array]:
        return now + discount * later, now + discount * later

    return jax.lax.scan(step, jnp.zeros(len(rewards)), rewards.T, reverse=True)[1].T


def _among(ids: Array, population: Population) -> Array:
    return (ids >= 0) & jnp.isin(ids, population.ids, method="binary_search")


def _cosine(a: Array, b: Array) -> Array:
    a, b = (x.reshape(len(x), -1) for x in (a, b))
    return (a * b).sum(1) / jnp.maximum(
        jnp.linalg.norm(a, axis=1) * jnp.linalg.norm(b, axis=1), 1e-20
    )
