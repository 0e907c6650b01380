"""Variation. Each operator gives the step from a first parent, and may look at a second."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Brood, Population, Reproduction, require
from nichekit.kit import Tree
from nichekit_plugins.reproduction import genes, noise
from nichekit_plugins.reproduction import parents as parenthood

Sizes = Any  # a number, or one for each gene
Bounds = tuple[Any, Any] | None
# (key, the way from one parent to the other [B, genes], all genotypes, bounds) to a step [B, genes]
Step = Callable[[Array, Array, Tree, genes.Box], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Operator(Reproduction):
    """Also a plain function `(key, population, count)` to genotypes."""

    def __call__(self, key: Array, population: Population, count: int) -> Tree:
        return self.reproduce((), key, population, count).genotypes


def iso_line(
    iso_sigma: Sizes = 0.005,
    line_sigma: float = 0.05,
    bounds: Bounds = None,
    parents: str = "uniform",
    tournament_size: int = 2,
) -> Operator:
    """Iso+line: Gaussian noise, plus a random step along the line to a second parent."""
    genes.require_sizes("iso_sigma", iso_sigma)
    require.number("line_sigma", line_sigma)

    def step(key: Array, way: Array, like: Tree, box: genes.Box) -> Array:
        drawn = noise.normal(key, (len(way), way.shape[1] + 1))
        return (
            box.steps("iso_sigma", iso_sigma, like, 0.02) * drawn[:, 1:]
            + line_sigma * drawn[:, :1] * way
        )

    return _operator(step, True, bounds, parents, tournament_size)


def gaussian(
    sigma: Sizes = 0.05, bounds: Bounds = None, parents: str = "uniform", tournament_size: int = 2
) -> Operator:
    """Gaussian mutation of every gene."""
    genes.require_sizes("sigma", sigma)

    def step(key: Array, way: Array, like: Tree, box: genes.Box) -> Array:
        return box.steps("sigma", sigma, like, 0.05) * noise.normal(key, way.shape)

    return _operator(step, False, bounds, parents, tournament_size)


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

    def step(key: Array, way: Array, like: Tree, box: genes.Box) -> Array:
        size, chosen = jax.random.uniform(key, (2, *way.shape))
        change = 1 - (2 * jnp.minimum(size, 1 - size)) ** (1 / (eta + 1))
        width = np.nan_to_num(box.widths(like), posinf=1.0)
        return jnp.where(chosen < rate, jnp.sign(size - 0.5) * change * width, 0)

    return _operator(step, False, bounds, parents, tournament_size)


def crossover(
    rate: float = 0.5,
    sigma: Sizes = 0.005,
    bounds: Bounds = None,
    parents: str = "uniform",
    tournament_size: int = 2,
) -> Operator:
    """Uniform crossover, each gene from the second parent at `rate`, then Gaussian mutation."""
    require.number("rate", rate, most=1)
    genes.require_sizes("sigma", sigma)

    def step(key: Array, way: Array, like: Tree, box: genes.Box) -> Array:
        swap, mutate = jax.random.split(key)
        swapped = jax.random.bernoulli(swap, float(rate), way.shape)
        return swapped * way + box.steps("sigma", sigma, like, 0.02) * noise.normal(
            mutate, way.shape
        )

    return _operator(step, True, bounds, parents, tournament_size)


def _operator(
    step: Step, mated: bool, bounds: Bounds, parents: str, tournament_size: int
) -> Operator:
    box = genes.Box(bounds)
    require.choice("parents", parents, parenthood.RULES)
    require.integer("tournament_size", tournament_size)

    def reproduce(state: Tree, key: Array, population: Population, count: int) -> Brood:
        genes.count(population.genotypes)  # which refuses objects
        choose, vary, rounding = jax.random.split(key, 3)
        chosen = parenthood.choose(choose, population, (2, count), parents, tournament_size)
        first, second = (
            jax.tree.map(lambda x, own=own: x[own], population.genotypes) for own in chosen
        )
        steps = genes.split(
            step(vary, genes.as_rows(second) - genes.as_rows(first), first, box), first
        )
        leaves = zip(*map(jax.tree.leaves, (first, steps, *box.limits(first))), strict=True)
        children = [_moved(jax.random.fold_in(rounding, n), *leaf) for n, leaf in enumerate(leaves)]
        return Brood(jax.tree.unflatten(jax.tree.structure(first), children), chosen[: 1 + mated].T)

    return Operator(reproduce=reproduce, limits=box.limits)


def _moved(key: Array, values: Array, step: Array, low: np.ndarray, high: np.ndarray) -> Array:
    """The genes after a step, in their own type.

    Integers and booleans round the step up or down at random, so that a small one is not lost.
    """
    if jnp.issubdtype(values.dtype, jnp.floating):
        sides = (side if np.isfinite(side).any() else None for side in (low, high))
        return jnp.clip(values + step, *sides).astype(values.dtype)
    whole = values.astype(jnp.uint8) if values.dtype == bool else values
    ends = (
        (0, 1)
        if values.dtype == bool
        else (jnp.iinfo(values.dtype).min, jnp.iinfo(values.dtype).max)
    )
    exact = np.vectorize(lambda x: int(min(max(x, ends[0]), ends[1])), [whole.dtype])
    least, most = exact(np.ceil(low).astype(object)), exact(np.floor(high).astype(object))
    jump = jnp.floor(step) + (jax.random.uniform(key, step.shape) < step % 1)
    size, reached = jnp.abs(jump).astype(whole.dtype), whole + jump
    # The sum is taken in integers to stay exact. The float tells whether it would wrap round.
    moved = jnp.where(jump < 0, whole - size, whole + size)
    moved = jnp.where(
        reached <= least.astype(float), least, jnp.where(reached >= most.astype(float), most, moved)
    )
    return jnp.clip(moved, least, most).astype(values.dtype)
