"""What these operators share: a batch that is part gradient steps and part plain variation."""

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
class Taught:
    """An operator's state: what it has learned, and the task's `policy`, which is not saved."""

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
    """`improve` makes the first `share` of a batch. Unlike in a mix, `learn` sees all of it."""
    require.positive("share", share)
    require.number("share", share, most=1)
    other: Reproduction = kit.component("reproduction", variation)

    def guided(count: int) -> int:
        return max(1, round(share * count))

    def init(key: Array, context: Context) -> Taught:
        assert context.population
        if context.task.policy is None:
            raise UserError("It follows the gradient of the task's `policy`, and there is none.")
        for leaf in jax.tree.leaves(context.population.genotypes):
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                raise UserError(f"It follows gradients, so genes must be floats, not {leaf.dtype}.")
        first, second = jax.random.split(key)
        rest = context.batch_size - guided(context.batch_size)
        with kit.blame(other):
            own = other.init(second, replace(context, batch_size=rest)) if rest else ()
        return Taught(start(first, context), own, context.task.policy)

    def reproduce(state: Taught, key: Array, population: Population, count: int) -> Brood:
        (first, second), size = jax.random.split(key), guided(count)
        with jax.default_matmul_precision("highest"):  # a GPU's default has a 10-bit mantissa
            made = improve(state.learned, state.policy, first, population, size)
        made = kit.brood(made, state.learned, size)
        # A step that left the numbers behind gives the parent back.
        sound = jnp.stack(
            [jnp.isfinite(x).reshape(size, -1).all(1) for x in jax.tree.leaves(made.genotypes)]
        ).all(0)
        genotypes = jax.tree.map(
            lambda new, old: jax.vmap(jnp.where)(sound, new, old[jnp.asarray(made.parents)[:, 0]]),
            made.genotypes,
            population.genotypes,
        )
        if other.limits:
            genotypes = jax.tree.map(
                lambda x, low, high: jnp.clip(x, low, high).astype(x.dtype),
                genotypes,
                *other.limits(genotypes),
            )
        if size == count:
            return Brood(genotypes, made.parents, replace(state, learned=made.state))
        rest = kit.reproduce(other, state.variation, second, population, count - size)
        both = jax.tree.map(lambda *x: jnp.concatenate(x), (genotypes, made.parents), rest[:2])
        return Brood(both[0], both[1], Taught(made.state, rest.state, state.policy))

    def update(
        state: Taught, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> Taught:
        (first, second), own = jax.random.split(key), state.variation
        rest = kit.rows(offspring, slice(guided(len(offspring.alive)), None))
        with kit.blame(other):
            own = other.update(own, second, population, rest, sampled) if len(rest.alive) else own
        with jax.default_matmul_precision("highest"):
            learned = learn(state.learned, state.policy, first, population, offspring, sampled)
        return Taught(learned, own, state.policy)

    return Reproduction(
        reproduce=reproduce, init=init, update=update, limits=other.limits, asks=("transitions",)
    )


def climbed(gain: Callable[[Tree, Array], Array], genotype: Tree, keys: Array, rate: float) -> Tree:
    """The genotype after a step of a fresh Adam up `gain(genotype, key)` for each key."""
    adam = optax.adam(rate)

    def step(both: tuple[Tree, Tree], key: Array) -> tuple[tuple[Tree, Tree], None]:
        now, moments = both
        change, moments = adam.update(jax.grad(lambda x: -gain(x, key))(now), moments)
        return (optax.apply_updates(now, change), moments), None

    return jax.lax.scan(step, (genotype, adam.init(genotype)), keys)[0][0]
