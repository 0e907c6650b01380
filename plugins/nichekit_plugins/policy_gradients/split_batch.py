"""Splits each batch between gradient steps and plain variation, for all the operators here."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, kit, require
from nichekit.kit import Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplitState:
    """The state of both parts of such an operator, and the task's `policy`, which is not saved."""

    learned: Tree
    variation: Tree
    policy: Callable[[Tree, Array], Array] = field(metadata={"static": True})


def with_variation(
    start: Callable[[Array, Context], Tree],
    improve: Callable[[Tree, Any, Array, Population, int], Brood],
    learn: Callable[[Tree, Any, Array, Population, Population, Array], Tree],
    share: float,
    variation: Any,
) -> Reproduction:
    """An operator that makes the first `share` of a batch with `improve`, and varies the rest.

    `start` makes the learned part of the state, and `learn` updates it. Unlike an operator in a
    `mix`, `learn` sees the whole batch.
    """
    require.positive("share", share)
    require.number("share", share, most=1)
    other: Reproduction = kit.component("reproduction", variation)

    def guided(count: int) -> int:
        """How many of a batch of `count` are made by gradient steps."""
        return max(1, round(share * count))

    def init(key: Array, context: Context) -> SplitState:
        assert context.population
        if context.task.policy is None:
            raise UserError("It follows the gradient of the task's `policy`, and there is none.")
        for leaf in jax.tree.leaves(context.population.genotypes):
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                raise UserError(f"It follows gradients, so genes must be floats, not {leaf.dtype}.")
        start_key, variation_key = jax.random.split(key)
        varied_count = context.batch_size - guided(context.batch_size)
        with kit.blame(other):
            variation_state = (
                other.init(variation_key, replace(context, batch_size=varied_count))
                if varied_count
                else ()
            )
        return SplitState(start(start_key, context), variation_state, context.task.policy)

    def reproduce(state: SplitState, key: Array, population: Population, count: int) -> Brood:
        (improve_key, variation_key), size = jax.random.split(key), guided(count)
        with jax.default_matmul_precision("highest"):  # a GPU's default has a 10-bit mantissa
            improved = improve(state.learned, state.policy, improve_key, population, size)
        improved = kit.brood(improved, state.learned, size)
        # An offspring with a gene that is not finite is replaced by its parent.
        finite = jnp.stack(
            [jnp.isfinite(x).reshape(size, -1).all(1) for x in jax.tree.leaves(improved.genotypes)]
        ).all(0)
        genotypes = jax.tree.map(
            lambda new, old: jax.vmap(jnp.where)(
                finite, new, old[jnp.asarray(improved.parents)[:, 0]]
            ),
            improved.genotypes,
            population.genotypes,
        )
        if other.limits:
            genotypes = jax.tree.map(
                lambda x, low, high: jnp.clip(x, low, high).astype(x.dtype),
                genotypes,
                *other.limits(genotypes),
            )
        if size == count:
            return Brood(genotypes, improved.parents, replace(state, learned=improved.state))
        varied = kit.reproduce(other, state.variation, variation_key, population, count - size)
        joined = jax.tree.map(
            lambda *x: jnp.concatenate(x), (genotypes, improved.parents), varied[:2]
        )
        return Brood(joined[0], joined[1], SplitState(improved.state, varied.state, state.policy))

    def update(
        state: SplitState, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> SplitState:
        (learn_key, variation_key), variation_state = jax.random.split(key), state.variation
        varied = kit.rows(offspring, slice(guided(len(offspring.alive)), None))
        with kit.blame(other):
            if len(varied.alive):
                variation_state = other.update(
                    variation_state, variation_key, population, varied, sampled
                )
        with jax.default_matmul_precision("highest"):
            learned = learn(state.learned, state.policy, learn_key, population, offspring, sampled)
        return SplitState(learned, variation_state, state.policy)

    return Reproduction(
        reproduce=reproduce, init=init, update=update, limits=other.limits, asks=("transitions",)
    )


def gradient_ascent(
    gain: Callable[[Tree, Array], Array], genotype: Tree, keys: Array, rate: float
) -> Tree:
    """Returns the genotype after one step of a fresh Adam up `gain(genotype, key)` per key."""
    adam = optax.adam(rate)

    def step(carry: tuple[Tree, Tree], key: Array) -> tuple[tuple[Tree, Tree], None]:
        current, moments = carry
        change, moments = adam.update(jax.grad(lambda x: -gain(x, key))(current), moments)
        return (optax.apply_updates(current, change), moments), None

    return jax.lax.scan(step, (genotype, adam.init(genotype)), keys)[0][0]
