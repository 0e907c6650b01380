"""Averages an individual's samples, and has the samplings behind `repeats` and `reevaluate`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine.feasibility import VIOLATION
from nichekit.engine.types import Evaluation, Merged, Population, Sampling, Transitions, Tree


def with_repeats(inner: Sampling, count: int) -> Sampling:
    """Wraps a sampling, so that each of its samples is the mean of `count` of them."""

    def sample(evaluate: Callable[[Array], Evaluation], key: Array) -> Evaluation:
        keys = jax.random.split(key, count)
        fitness, descriptors, extras = jax.lax.map(lambda key: inner.sample(evaluate, key), keys)
        firsts, means = (jax.tree.map(f, extras) for f in (lambda x: x[0], lambda x: x.mean(0)))
        return Evaluation(fitness.mean(0), descriptors.mean(0), _average_extras(firsts, means))

    return inner if count == 1 else replace(inner, sample=sample, cost=count * inner.cost)


def reevaluating() -> Sampling:
    """A sampling that evaluates every survivor in every generation, and keeps the new sample."""
    return Sampling(
        choose=lambda state, key, survivors: (state, survivors),
        merge=lambda state, survivors, offspring, fresh, judge: Merged(state, fresh, offspring),
    )


def pooled(old: Population, fresh: Population) -> Population:
    """Adds each individual's `fresh` samples to its `old` ones, and returns it with their mean.

    An individual that is not alive in `fresh` stays as it is in `old`.
    """
    added = jnp.where(fresh.alive, fresh.samples, 0)
    share = added / jnp.maximum(old.samples + added, 1)

    def mean(before: Array, new: Array) -> Array:
        weight = share.reshape(-1, *[1] * (before.ndim - 1))
        mixed = jnp.where(weight < 1, before + weight * (new * 1.0 - before), new)
        return jnp.where(weight > 0, mixed, before)

    return replace(
        old,
        fitness=mean(old.fitness, fresh.fitness),
        descriptors=mean(old.descriptors, fresh.descriptors),
        extras=_average_extras(old.extras, jax.tree.map(mean, old.extras, fresh.extras)),
        samples=old.samples + added,
    )


def _average_extras(firsts: Mapping[str, Tree], means: Mapping[str, Tree]) -> dict[str, Tree]:
    """Takes the mean of each extra that is a float, and the first sample of any other.

    Observations and transitions also keep their first sample, since the mean of two trajectories
    is not a trajectory. A `violation` that is no float has its mean rounded up.
    """

    def pick(first: Array, mean: Array) -> Any:
        return mean.astype(first.dtype) if jnp.issubdtype(first.dtype, jnp.floating) else first

    def any_violated(first: Array, mean: Array) -> Any:
        is_float = jnp.issubdtype(first.dtype, jnp.floating)
        return (mean if is_float else jnp.ceil(mean)).astype(first.dtype)

    extras = dict(firsts)
    for name, first in firsts.items():
        if name != "observations" and not isinstance(first, Transitions):
            extras[name] = jax.tree.map(
                any_violated if name == VIOLATION else pick, first, means[name]
            )
    return extras
