"""Variation. Each operator gives the step from a first parent, and may look at a second."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population, require
from nichekit.kit import Tree
from nichekit_plugins.reproduction import parents as parenthood

Bounds = tuple[float, float] | None
Operator = Callable[[Array, Population, int], Tree]
# (key, the way from the first parent to the second [B, genes]) to a step [B, genes]
Step = Callable[[Array, Array], Array]


def iso_line(
    iso_sigma: float = 0.005,
    line_sigma: float = 0.05,
    bounds: Bounds = None,
    parents: str = "uniform",
    tournament_size: int = 2,
) -> Operator:
    """Iso+line: Gaussian noise, plus a random step along the line to a second parent."""
    require.number("iso_sigma", iso_sigma)
    require.number("line_sigma", line_sigma)

    def step(key: Array, way: Array) -> Array:
        noise = jax.random.normal(key, (len(way), way.shape[1] + 1))
        return iso_sigma * noise[:, 1:] + line_sigma * noise[:, :1] * way

    return _operator(step, bounds, parents, tournament_size)


def gaussian(
    sigma: float = 0.05, bounds: Bounds = None, parents: str = "uniform", tournament_size: int = 2
) -> Operator:
    """Gaussian mutation of every gene."""
    require.number("sigma", sigma)

    def step(key: Array, way: Array) -> Array:
        return sigma * jax.random.normal(key, way.shape)

    return _operator(step, bounds, parents, tournament_size)


def polynomial(
    eta: float = 20.0,
    rate: float = 0.1,
    bounds: Bounds = None,
    parents: str = "uniform",
    tournament_size: int = 2,
) -> Operator:
    """Polynomial mutation of a share of the genes, by at most the bounds' width, or else 1."""
    require.number("eta", eta)
    require.number("rate", rate, most=1)

    def step(key: Array, way: Array) -> Array:
        size, chosen = jax.random.uniform(key, (2, *way.shape))
        change = 1 - (2 * jnp.minimum(size, 1 - size)) ** (1 / (eta + 1))
        width = bounds[1] - bounds[0] if bounds else 1.0
        return jnp.where(chosen < rate, jnp.sign(size - 0.5) * change * width, 0)

    return _operator(step, bounds, parents, tournament_size)


def crossover(
    rate: float = 0.5,
    sigma: float = 0.005,
    bounds: Bounds = None,
    parents: str = "uniform",
    tournament_size: int = 2,
) -> Operator:
    """Uniform crossover, each gene from the second parent at `rate`, then Gaussian mutation."""
    require.number("rate", rate, most=1)
    require.number("sigma", sigma)

    def step(key: Array, way: Array) -> Array:
        swap, mutate = jax.random.split(key)
        swapped = jax.random.bernoulli(swap, float(rate), way.shape)
        return swapped * way + sigma * jax.random.normal(mutate, way.shape)

    return _operator(step, bounds, parents, tournament_size)


def _operator(step: Step, bounds: Bounds, parents: str, tournament_size: int) -> Operator:
    if bounds is not None:
        require.interval("bounds", bounds)
    require.choice("parents", parents, parenthood.RULES)
    require.integer("tournament_size", tournament_size)

    def reproduce(key: Array, population: Population, count: int) -> Tree:
        choose, vary, rounding = jax.random.split(key, 3)
        first, second = parenthood.choose(choose, population, (2, count), parents, tournament_size)
        leaves, structure = jax.tree.flatten(population.genotypes)
        ways = [
            (x[second].astype(float) - x[first].astype(float)).reshape(count, -1) for x in leaves
        ]
        steps, children = step(vary, jnp.hstack(ways)), []
        for number, (leaf, way) in enumerate(zip(leaves, ways, strict=True)):
            own, steps = steps[:, : way.shape[1]], steps[:, way.shape[1] :]
            own = own.reshape(count, *leaf.shape[1:])
            children.append(_moved(jax.random.fold_in(rounding, number), leaf[first], own, bounds))
        return jax.tree.unflatten(structure, children)

    return reproduce


def _moved(key: Array, genes: Array, step: Array, bounds: Bounds) -> Array:
    """The genes after a step, in their own type.

    Integers and booleans round the step up or down at random, so that a small one is not lost.
    """
    if jnp.issubdtype(genes.dtype, jnp.floating):
        return jnp.clip(genes + step, *bounds or (None, None)).astype(genes.dtype)
    limits = None if genes.dtype == bool else jnp.iinfo(genes.dtype)
    low, high = (limits.min, limits.max) if limits else (0, 1)
    if bounds:
        low, high = max(low, math.ceil(bounds[0])), min(high, math.floor(bounds[1]))
    whole = genes.astype(jnp.uint8) if limits is None else genes
    jump = jnp.floor(step) + (jax.random.uniform(key, step.shape) < step % 1)
    size, reached = jnp.abs(jump).astype(whole.dtype), whole + jump
    # The sum is taken in integers to stay exact. The float tells whether it would wrap round.
    moved = jnp.where(jump < 0, whole - size, whole + size)
    least, most = jnp.array([low, high], whole.dtype)
    moved = jnp.where(reached <= float(low), least, jnp.where(reached >= float(high), most, moved))
    return jnp.clip(moved, least, most).astype(genes.dtype)
