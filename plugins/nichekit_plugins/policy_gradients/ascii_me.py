"""The operator ASCII-ME (Mitsides, Faldor and Cully, 2025), which needs no critic.

A parent's last episode is compared, step by step, with another episode from the last batch. The
parent's policy then moves toward the other's actions where those earned a higher return, and away
from them where they earned less.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, require
from nichekit.kit import Tree
from nichekit_plugins.policy_gradients.split_batch import gradient_ascent, with_variation
from nichekit_plugins.reproduction import parents


class _Episodes(NamedTuple):
    seen: Array  # [n, T, ...], the observations
    returns: Array  # [n, T], the discounted return from each step on


class _EpisodeStore(NamedTuple):
    """The episodes of the survivors and of the last batch.

    A survivor's episode stays in whichever row it was put, so that no episode is ever copied again.
    """

    ids: Array  # [N], whose episode each row of `kept` holds
    kept: _Episodes
    last: _Episodes  # the episodes of the last batch
    actions: Array  # [B, T, ...], of the last batch
    live: Array  # [B, T], which steps of the last batch took place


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
        share: The share of each batch that is made by gradient steps.
        variation: The operator that makes the rest of the batch. Its bounds hold for all offspring.
        steps: The number of Adam steps for each offspring.
        learning_rate: Adam's learning rate.
        discount: The discount of the returns to go that are compared.
        least_cosine: The least weight that a time step gets, however unlike the two episodes'
            states are.
        kernel_variance: The variance of the Gaussian that says how alike two actions are.
        least_kernel: The likeness at which the push away from a worse action ends.
    """
    require.count("steps", steps, least=1)
    require.positive("learning_rate", learning_rate)
    require.positive("kernel_variance", kernel_variance)
    for name, value in dict(
        discount=discount, least_cosine=least_cosine, least_kernel=least_kernel
    ).items():
        require.number(name, value, most=1)

    def start(key: Array, context: Context) -> _EpisodeStore:
        assert context.transitions
        like, size, batch = context.transitions, context.population_size, context.batch_size
        length, observation_shape = len(like.rewards), like.observations.shape[1:]
        words = (size + batch) * (like.observations.size + length)
        require.memory(4 * words, "The survivors' episodes")

        def blank(count: int) -> _Episodes:
            return _Episodes(
                jnp.zeros((count, length, *observation_shape)), jnp.zeros((count, length))
            )

        actions, live = jnp.zeros((batch, *like.actions.shape)), jnp.zeros((batch, length), bool)
        return _EpisodeStore(
            jnp.full(size, -1, jnp.int32), blank(size), blank(batch), actions, live
        )

    def improve(
        store: _EpisodeStore, policy: Any, key: Array, population: Population, count: int
    ) -> Brood:
        parents_key, episodes_key = jax.random.split(key)
        chosen = parents.choose(parents_key, population, (count,), "uniform", 1)
        played = store.live[:, 0]
        others = jax.random.categorical(episodes_key, jnp.where(played, 0, -1e9), shape=(count,))
        mean_returns = (store.last.returns * played[:, None]).sum(0) / jnp.maximum(played.sum(), 1)

        def improve_parent(parent: Array, other: Array) -> Tree:
            observations, returns = store.last.seen[other], store.last.returns[other]
            rows = store.ids == population.ids[parent]
            # A parent that came from a sampling's reserve has no episode here.
            parent_observations = jnp.where(
                rows.any(), store.kept.seen[rows.argmax()], observations
            )
            parent_returns = jnp.where(rows.any(), store.kept.returns[rows.argmax()], mean_returns)
            state_likeness = jnp.maximum(least_cosine, _cosine(parent_observations, observations))
            weights = store.live[other] * state_likeness * (returns - parent_returns)
            other_actions = store.actions[other]

            def gain(genotype: Tree, _: Array) -> Array:
                gaps = (
                    jax.vmap(policy, (None, 0))(genotype, observations) - other_actions
                ).reshape(len(observations), -1)
                likeness = jnp.exp(-(gaps**2).sum(1) / (2 * kernel_variance))
                return (
                    weights * jnp.where(weights < 0, jnp.maximum(likeness, least_kernel), likeness)
                ).mean()

            genotype = jax.tree.map(lambda x: x[parent], population.genotypes)
            return gradient_ascent(gain, genotype, jnp.arange(steps), learning_rate)

        return Brood(jax.vmap(improve_parent)(chosen, others), chosen)

    def learn(
        store: _EpisodeStore,
        policy: Any,
        key: Array,
        population: Population,
        offspring: Population,
        _: Any,
    ) -> _EpisodeStore:
        transitions, size = offspring.transitions, len(store.ids)
        last = _Episodes(
            transitions.observations[:, :-1].astype(float),
            returns_to_go(transitions.rewards, discount),
        )
        is_new_survivor = offspring.alive & _is_among(offspring.ids, population)
        free = jnp.nonzero(~_is_among(store.ids, population), size=size, fill_value=size)[0]
        rows = jnp.where(is_new_survivor, free[jnp.cumsum(is_new_survivor) - 1], size)
        ids, kept = jax.tree.map(
            lambda old, fresh: old.at[rows].set(fresh, mode="drop"),
            (store.ids, store.kept),
            (offspring.ids, last),
        )
        return _EpisodeStore(ids, kept, last, transitions.actions.astype(float), transitions.live)

    return with_variation(start, improve, learn, share, variation)


def returns_to_go(rewards: Array, discount: float) -> Array:
    """Each step's reward plus the discounted rewards after it [n, T]."""

    def step(later: Array, now: Array) -> tuple[Array, Array]:
        return now + discount * later, now + discount * later

    return jax.lax.scan(step, jnp.zeros(len(rewards)), rewards.T, reverse=True)[1].T


def _is_among(ids: Array, population: Population) -> Array:
    return (ids >= 0) & jnp.isin(ids, population.ids, method="binary_search")


def _cosine(a: Array, b: Array) -> Array:
    a, b = (x.reshape(len(x), -1) for x in (a, b))
    return (a * b).sum(1) / jnp.maximum(
        jnp.linalg.norm(a, axis=1) * jnp.linalg.norm(b, axis=1), 1e-20
    )
