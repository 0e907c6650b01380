"""The samplings that `repeats` and `reevaluate` stand for, and how samples are averaged."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine.types import Evaluation, Merged, Population, Sampling, Transitions, Tree


def repeated(inner: Sampling, count: int) -> Sampling:
    """The same, with each sample the mean of `count`."""

    def sample(evaluate: Callable[[Array], Evaluation], key: Array) -> Evaluation:
        keys = jax.random.split(key, count)
        fitness, descriptors, extras = jax.lax.map(lambda own: inner.sample(evaluate, own), keys)
        firsts, means = (jax.tree.map(f, extras) for f in (lambda x: x[0], lambda x: x.mean(0)))
        return Evaluation(fitness.mean(0), descriptors.mean(0), _averaged(firsts, means))

    return inner if count == 1 else replace(inner, sample=sample, cost=count * inner.cost)


def afresh() -> Sampling:
    """Every survivor is evaluated in every generation, and the new sample replaces the old."""
    return Sampling(
        choose=lambda state, key, survivors: (state, survivors),
        merge=lambda state, survivors, offspring, fresh, judge: Merged(state, fresh, offspring),
    )


def pooled(old: Population, fresh: Population) -> Population:
    """The individuals with the means of both's samples. Who is not alive in `fresh` keeps `old`."""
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
        extras=_averaged(old.extras, jax.tree.map(mean, old.extras, fresh.extras)),
        samples=old.samples + added,
    )


def _averaged(firsts: Mapping[str, Tree], means: Mapping[str, Tree]) -> dict[str, Tree]:
    """The mean of two trajectories is no trajectory, and that of two labels no label."""

    def pick(first: Array, mean: Array) -> Any:
        return mean.astype(first.dtype) if jnp.issubdtype(first.dtype, jnp.floating) else first

    return {
        n: x
        if n == "observations" or isinstance(x, Transitions)
        else jax.tree.map(pick, x, means[n])
        for n, x in firsts.items()
    }
