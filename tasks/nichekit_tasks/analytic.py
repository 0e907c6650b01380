"""Defines tasks whose fitness is a short formula, so that they cost next to nothing to evaluate.

`sphere` and `rastrigin` follow the benchmark of CMA-ME (Fontaine et al., 2020).
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Evaluation, Task, require
from nichekit_tasks.recorded_arguments import records_arguments

_EDGE = 5.12
_OPTIMUM = 0.4 * _EDGE


@records_arguments
def sphere(dimensions: int = 100, descriptors: int = 2) -> Task:
    """The shifted sphere, scaled to 0..100. Each descriptor sums a block of the clipped genes."""
    return _block_sum_task(dimensions, descriptors, lambda x: x**2, (_EDGE + _OPTIMUM) ** 2)


@records_arguments
def rastrigin(dimensions: int = 100, descriptors: int = 2) -> Task:
    """The shifted Rastrigin function, scaled to 0..100, with the sphere's descriptors."""
    farthest = _EDGE + _OPTIMUM
    worst = farthest**2 + 10 - 10 * math.cos(2 * math.pi * farthest)
    return _block_sum_task(
        dimensions, descriptors, lambda x: x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x), worst
    )


@records_arguments
def sphere_benchmark(dimensions: int = 100, descriptors: int = 2) -> Task:
    """The sphere as published tables have it: not cut off at 0, and started at the origin.

    `extras["objectives"]` holds two objectives: the fitness, and the fitness on a second sphere
    whose optimum lies on the other side of the origin.
    """
    task, worst = sphere(dimensions, descriptors), dimensions * (_EDGE + _OPTIMUM) ** 2

    @jax.jit
    def evaluate(key: Array, genotypes: Array) -> Evaluation:
        objectives = [
            100 * (1 - ((genotypes - optimum) ** 2).sum(1) / worst)
            for optimum in (_OPTIMUM, -_OPTIMUM)
        ]
        sums = _block_sums(_clip_genes(genotypes), descriptors, lambda x: x.sum(-1))
        return Evaluation(objectives[0], sums, {"objectives": jnp.stack(objectives, 1)})

    hints = {"fitness_range": (0.0, 100.0), "reference_point": (0.0, 0.0)}
    return dataclasses.replace(
        task, init=lambda key, count: jnp.zeros((count, dimensions)), evaluate=evaluate, hints=hints
    )


@records_arguments
def arm(dimensions: int = 10, noise: float = 0.0) -> Task:
    """A planar arm. The descriptor is where its tip is; the fitter, the more alike its angles.

    `noise` is the standard deviation of Gaussian noise on the fitness and on each descriptor.
    """
    require.count("dimensions", dimensions, least=1)
    require.number("noise", noise)

    @jax.jit
    def evaluate(key: Array, genotypes: Array) -> Evaluation:
        joints = jnp.clip(genotypes, 0, 1)
        headings = jnp.cumsum(2 * jnp.pi * joints - jnp.pi, axis=1)
        tip = (
            jnp.stack([_row_sums(jnp.cos(headings)), _row_sums(jnp.sin(headings))], axis=1)
            / dimensions
        )
        variance = _row_sums((joints - _row_sums(joints)[:, None] / dimensions) ** 2) / dimensions
        fitness, descriptors = -jnp.sqrt(variance), 0.5 + 0.5 * tip
        if not noise:
            return Evaluation(fitness, descriptors)
        errors = noise * jax.random.normal(key, (len(fitness), 3))
        return Evaluation(fitness + errors[:, 0], descriptors + errors[:, 1:])

    return Task(
        init=lambda key, count: jax.random.uniform(key, (count, dimensions)),
        evaluate=evaluate,
        bounds=(0.0, 1.0),
        fitness_offset=0.5,
        deterministic=not noise,
        hints={"fitness_range": (-0.5, 0.0), "stable_rounding": True},
    )


def _block_sum_task(
    dimensions: int, descriptors: int, cost: Callable[[Array], Array], worst: float
) -> Task:
    """Makes a task whose fitness sums a cost over the genes, and whose descriptors are block sums.

    `cost` takes each gene's distance from the optimum. `worst` is its value for a gene at -5.12.
    """
    require.count("dimensions", dimensions, least=2)
    require.integer("descriptors", descriptors, most=dimensions)

    @jax.jit
    def evaluate(key: Array, genotypes: Array) -> Evaluation:
        fitness = 100 * jnp.maximum(
            1 - _row_sums(cost(genotypes - _OPTIMUM)) / (dimensions * worst), 0
        )
        return Evaluation(fitness, _block_sums(_clip_genes(genotypes), descriptors, _row_sums))

    largest_sums = _EDGE * np.diff(_block_edges(dimensions, descriptors))
    return Task(
        init=lambda key, count: 0.5 * jax.random.normal(key, (count, dimensions)),
        evaluate=evaluate,
        bounds=(tuple((-largest_sums).tolist()), tuple(largest_sums.tolist())),
        deterministic=True,
        hints={"fitness_range": (0.0, 100.0), "stable_rounding": True},
    )


def _block_edges(dimensions: int, blocks: int) -> np.ndarray:
    return np.arange(blocks + 1) * dimensions // blocks


def _block_sums(genes: Array, blocks: int, sum_rows: Callable[[Array], Array]) -> Array:
    """Cuts the genes [B, G] into consecutive blocks, and returns their sums [B, blocks]."""
    if blocks > 2 and genes.shape[1] % blocks == 0:
        return sum_rows(genes.reshape(len(genes) * blocks, -1)).reshape(-1, blocks)
    parts = jnp.split(genes, _block_edges(genes.shape[1], blocks)[1:-1], axis=1)
    return jnp.stack([sum_rows(part) for part in parts], 1)


def _clip_genes(genes: Array) -> Array:
    """Clips genes as CMA-ME's benchmark does: a gene x beyond ±5.12 becomes 5.12 / x."""
    inside = jnp.abs(genes) <= _EDGE
    return jnp.where(inside, genes, _EDGE / jnp.where(inside, 1, genes))  # with a gradient at 0


def _row_sums(values: Array) -> Array:
    """Sums each row in a fixed order. XLA's own sum would round by the size of the batch."""

    def add_columns(unroll: int) -> Array:
        zeros = jnp.zeros(len(values), values.dtype)
        return jax.lax.scan(lambda total, x: (total + x, None), zeros, values.T, unroll=unroll)[0]

    # A GPU launches kernels for each turn of a loop.
    return jax.lax.platform_dependent(cpu=lambda: add_columns(1), default=lambda: add_columns(128))
