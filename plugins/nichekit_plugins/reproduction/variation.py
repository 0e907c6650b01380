"""The variation operators: `iso_line`, `gaussian`, `polynomial` and `crossover`.

Each defines a random step from a first parent, and that step may depend on a second parent.
"""

import logging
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

_log = logging.getLogger("nichekit")
Sizes = Any  # a number, or one for each gene
Bounds = tuple[Any, Any] | None
# A step [B, genes], from a key, the second parents less the first [B, genes], the first parents'
# genotypes and the bounds.
Step = Callable[[Array, Array, Tree, genes.Box], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Operator(Reproduction):
    """An operator that can also be called as a plain function `(key, population, count)`.

    That call returns the offspring's genotypes.
    """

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
    iso_sigma = genes.checked_sizes("iso_sigma", iso_sigma)
    require.number("line_sigma", line_sigma)

    def step(key: Array, difference: Array, like: Tree, box: genes.Box) -> Array:
        drawn = noise.normal(key, (len(difference), difference.shape[1] + 1))
        return (
            box.steps("iso_sigma", iso_sigma, like, 0.02) * drawn[:, 1:]
            + line_sigma * drawn[:, :1] * difference
        )

    return _operator(step, True, bounds, parents, tournament_size)


def gaussian(
    sigma: Sizes = 0.05, bounds: Bounds = None, parents: str = "uniform", tournament_size: int = 2
) -> Operator:
    """Gaussian mutation of every gene."""
    sigma = genes.checked_sizes("sigma", sigma)

    def step(key: Array, difference: Array, like: Tree, box: genes.Box) -> Array:
        return box.steps("sigma", sigma, like, 0.05) * noise.normal(key, difference.shape)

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

    def step(key: Array, difference: Array, like: Tree, box: genes.Box) -> Array:
        draw_for_size, draw_for_choice = jax.random.uniform(key, (2, *difference.shape))
        change = 1 - (2 * jnp.minimum(draw_for_size, 1 - draw_for_size)) ** (1 / (eta + 1))
        width = np.nan_to_num(box.widths(like), posinf=1.0)
        return jnp.where(draw_for_choice < rate, jnp.sign(draw_for_size - 0.5) * change * width, 0)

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
    sigma = genes.checked_sizes("sigma", sigma)

    def step(key: Array, difference: Array, like: Tree, box: genes.Box) -> Array:
        swap_key, mutation_key = jax.random.split(key)
        swapped = jax.random.bernoulli(swap_key, float(rate), difference.shape)
        return swapped * difference + box.steps("sigma", sigma, like, 0.02) * noise.normal(
            mutation_key, difference.shape
        )

    return _operator(step, True, bounds, parents, tournament_size)


def _operator(
    step: Step, mated: bool, bounds: Bounds, parents: str, tournament_size: int
) -> Operator:
    """The operator that adds `step` to a parent. `mated` says if the step uses a second one."""
    box = genes.Box(bounds)
    require.choice("parents", parents, parenthood.RULES)
    require.integer("tournament_size", tournament_size)
    if tournament_size != 2 and parents != "tournament":
        _log.warning("`tournament_size` is not used, unless parents='tournament'.")

    def reproduce(state: Tree, key: Array, population: Population, count: int) -> Brood:
        genes.count(population.genotypes)  # raises if the genotypes are objects
        parents_key, step_key, rounding_key = jax.random.split(key, 3)
        chosen = parenthood.choose(parents_key, population, (2, count), parents, tournament_size)
        first, second = (
            jax.tree.map(lambda x, slots=slots: x[slots], population.genotypes) for slots in chosen
        )
        steps = step(step_key, genes.differences(first, second), first, box)
        used_parents = chosen[: 2 if mated else 1]
        return Brood(take_steps(rounding_key, first, steps, box), used_parents.T)

    return Operator(reproduce=reproduce, limits=box.limits)


def take_steps(key: Array, genotypes: Tree, steps: Array, box: genes.Box) -> Tree:
    """Adds `steps` [B, genes] to the genotypes, which keep their types and stay in the box."""
    parts = genotypes, genes.split(steps, genotypes), *box.limits(genotypes)
    leaves = zip(*map(jax.tree.leaves, parts), strict=True)
    children = [_apply_step(jax.random.fold_in(key, n), *leaf) for n, leaf in enumerate(leaves)]
    return jax.tree.unflatten(jax.tree.structure(genotypes), children)


def _apply_step(key: Array, values: Array, step: Array, low: np.ndarray, high: np.ndarray) -> Array:
    """Adds a step to the genes, within their bounds, and returns them in their own dtype.

    Integers and booleans round the step up or down at random, so that a small one is not lost.
    """
    if jnp.issubdtype(values.dtype, jnp.floating):
        sides = (side if np.isfinite(side).any() else None for side in (low, high))
        return jnp.clip(values + step, *sides).astype(values.dtype)
    integers = values.astype(jnp.uint8) if values.dtype == bool else values
    ends = (
        (0, 1)
        if values.dtype == bool
        else (jnp.iinfo(values.dtype).min, jnp.iinfo(values.dtype).max)
    )
    to_integer = np.vectorize(lambda x: int(min(max(x, ends[0]), ends[1])), [integers.dtype])
    least, most = to_integer(np.ceil(low).astype(object)), to_integer(np.floor(high).astype(object))
    jump = jnp.floor(step) + (jax.random.uniform(key, step.shape) < step % 1)
    # The sum is taken in integers to stay exact. A jump stops where its type would wrap round.
    unsigned, (lowest, highest) = f"uint{8 * integers.itemsize}", np.array(ends, integers.dtype)
    room = jnp.where(jump < 0, integers - lowest, highest - integers).view(unsigned)
    size = jnp.minimum(jnp.abs(jump).astype(unsigned), room).view(integers.dtype)
    stepped = jnp.where(jump < 0, integers - size, integers + size)
    return jnp.clip(stepped, least, most).astype(values.dtype)
