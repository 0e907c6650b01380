"""What meta-training maximises: the objectives that have names, and a user's own metrics."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Loop, Metric, Population, UserError, kit, require
from nichekit.kit import Tree
from nichekit.require import SettingError
from nichekit_plugins.geometry import neighbours
from nichekit_plugins.metrics import nearest_neighbour, projected

_SAMPLES_A_CELL = 16  # for the inner run's CVT


def _mean_fitness(population: Population) -> dict[str, Array]:
    return {"mean_fitness": population.fitness.mean(where=population.alive)}


def _mean_novelty(population: Population) -> dict[str, Array]:
    near = neighbours.nearest_others(population.descriptors, population.alive, 3)
    novelty = neighbours.mean_distance(near.squared)
    return {"mean_novelty": jnp.nan_to_num(novelty.mean(where=novelty < jnp.inf))}


# Each named objective's metric, given the population's size.
_NAMED: dict[str, Callable[[int], Any]] = {
    "qd": lambda size: projected(size, samples=_SAMPLES_A_CELL * size),
    "fitness": lambda size: lambda population: {"best_fitness": population.fitness.max()},
    "novelty": lambda size: nearest_neighbour(),
    "mean_fitness": lambda size: _mean_fitness,
    "mean_novelty": lambda size: _mean_novelty,
}


def parts(objective: Any) -> list[Any]:
    return list(objective) if isinstance(objective, list | tuple) else [objective]


def check(objective: Any) -> None:
    for part in parts(objective) or [None]:
        if isinstance(part, str):
            require.choice("objective", part, _NAMED)
        elif not (isinstance(part, Metric) or callable(part)):
            raise SettingError(
                "objective", "must be a name such as 'qd', a metric such as @mine(), or a list."
            )


def title(objective: Any) -> str:
    names = (getattr(part, "name", str(part)) for part in parts(objective))
    return " and ".join(names)


def metrics(objective: Any, population_size: int) -> list[Any]:
    """A metric for each part of the objective."""
    return [_NAMED[p](population_size) if isinstance(p, str) else p for p in parts(objective)]


def values(objective: Any, measure: str | None, mirrors: int, loop: Loop, state: Tree) -> Array:
    """The value of each part [parts], in a loop that has the objective's `metrics`.

    A metric's value is the number named `measure` if it gives that, and else its first.
    """
    found, offered = [], list[str]()
    for part, metric, kept in zip(parts(objective), loop.metrics, state.metrics, strict=True):

        def value_of(population: Population, metric: Metric = metric, kept: Tree = kept) -> Array:
            with kit.blame(metric):
                numbers = metric.measure(kept, population)
                if not (isinstance(numbers, dict) and numbers):
                    raise UserError("It must return a dict of numbers by name.")
                offered.extend(numbers)
                number = jnp.asarray(numbers.get(measure, next(iter(numbers.values()))), float)
                require.shape("The objective", number, ())
            return number

        if part == "qd" and mirrors > 1:
            found.append(mean_of_images(value_of, state.population, loop.task.bounds, mirrors))
        else:
            found.append(value_of(state.population))
    if measure is not None:
        require.choice("meta.measure", measure, offered)
    return jnp.stack(found)


def mean_of_images(
    value_of: Callable[[Population], Array], population: Population, bounds: Any, count: int
) -> Array:
    """The mean value of `count` mirror images of the population.

    Each image meets the edges of a grid's cells at other places.
    """
    low, high = map(jnp.asarray, bounds)
    shares = (population.descriptors - low) / (high - low)

    def score(number: Array) -> Array:
        flipped = (number >> jnp.arange(shares.shape[1]) % 2) % 2 == 1  # the even axes, or the odd
        moved = jnp.roll(jnp.where(flipped, 1 - shares, shares), number // 4, axis=1)
        return value_of(replace(population, descriptors=low + moved * (high - low)))

    return jax.lax.map(score, jnp.arange(count)).mean()


def corrected(loop: Loop, state: Tree, samples: int, key: Array) -> Tree:
    """The state, with each survivor's values replaced by the mean of its valid fresh samples."""
    if metric := next(filter(kit.learns, loop.metrics), None):
        raise UserError(
            f"The objective '{metric.name}' follows the whole run, so it cannot be taken again on "
            "fresh samples. Set meta.corrected_samples to 0."
        )
    survivors = state.population

    def add_sample(mean: Population, key: Array) -> tuple[Population, None]:
        fresh = kit.admit(survivors.genotypes, loop.task.evaluate(key, survivors.genotypes))
        fresh = replace(kit.vacate(fresh, survivors.alive), samples=jnp.ones_like(mean.samples))
        return kit.pooled(mean, fresh), None

    unsampled = replace(survivors, samples=jnp.zeros_like(survivors.samples))
    mean = jax.lax.scan(add_sample, unsampled, jax.random.split(key, samples))[0]
    return replace(state, population=kit.vacate(mean, mean.samples > 0))
