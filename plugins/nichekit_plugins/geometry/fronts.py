"""Pareto fronts within cells. `objectives` [n, M] are maximised, and `cells` is [n]."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import UserError


def objectives_in(extras: Any, count: int) -> Array:
    if (
        "objectives" not in extras
        or extras["objectives"].shape[1:2] < (2,)
        or extras["objectives"].ndim != 2
    ):
        raise UserError(
            f"It needs the task to return extras['objectives'] of shape ({count}, M), M >= 2."
        )
    return jnp.asarray(extras["objectives"], float)


def undominated(objectives: Array, cells: Array, alive: Array) -> Array:
    """Who is beaten by nobody alive in its cell [n]. Of equals, the first counts as the better."""
    objectives, index = jnp.where(alive[:, None], objectives, -jnp.inf), jnp.arange(len(cells))
    if objectives.shape[1] == 2:
        order, _, second, before = _staircase(objectives, cells)
        return jnp.zeros_like(alive).at[order].set(second > before)

    def beaten(i: Array) -> Array:
        rivals = (cells == cells[i]) & (objectives >= objectives[i]).all(1)
        return (rivals & ((objectives > objectives[i]).any(1) | (index < i))).any()

    return alive & ~jax.lax.map(beaten, index, batch_size=min(64, len(index)))


def crowding(objectives: Array, cells: Array) -> Array:
    """NSGA-II's distance within each cell, as a mean over the objectives. Each end counts 2."""

    def along(values: Array) -> Array:
        order = jnp.lexsort((values, cells))
        own, group = values[order], cells[order]
        edges = jnp.pad(group[1:] != group[:-1], 1, constant_values=True)
        span = jax.ops.segment_max(own, group, len(own) + 1) - jax.ops.segment_min(
            own, group, len(own) + 1
        )
        gaps = (jnp.roll(own, -1) - jnp.roll(own, 1)) / jnp.where(span > 0, span, 1)[group]
        return (
            jnp.zeros_like(own)
            .at[order]
            .set(jnp.where(edges[:-1] | edges[1:], 2.0 * objectives.shape[1], gaps))
        )

    return jnp.minimum(jax.vmap(along, 1)(objectives).mean(0), 2)


def hypervolume(heights: Array, cells: Array) -> Array:
    """The sum over cells of the volume between the origin and their `heights` [n, M] >= 0."""
    if heights.shape[1] == 2:
        _, first, second, before = _staircase(heights, cells)
        return (first * jnp.maximum(second - jnp.maximum(before, 0), 0)).sum()
    levels = jnp.sort(heights[:, -1])

    def slab(level: Array) -> Array:
        return hypervolume(jnp.where(heights[:, -1:] >= level, heights[:, :-1], 0), cells)

    return (jnp.diff(levels, prepend=0) * jax.lax.map(slab, levels)).sum()


def _staircase(objectives: Array, cells: Array) -> tuple[Array, ...]:
    """By cell and then downward: the order, both objectives, and the best earlier second one."""
    order = jnp.lexsort((-objectives[:, 1], -objectives[:, 0], cells))
    (first, second), group = objectives[order].T, cells[order]

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], jnp.where(a[0] == b[0], jnp.maximum(a[1], b[1]), b[1])

    best = jax.lax.associative_scan(join, (group, second))[1]
    return (
        order,
        first,
        second,
        jnp.where(group == jnp.roll(group, 1), jnp.roll(best, 1), -jnp.inf).at[0].set(-jnp.inf),
    )
