"""Computes Pareto fronts, crowding distances and hypervolumes within each cell of a grid.

Throughout, `objectives` [n, M] are maximised, and `cells` [n] gives each individual's cell.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import UserError


def objectives_in(extras: Any, count: int) -> Array:
    """Checks and returns `extras["objectives"]`. `count` is the batch size, for the message."""
    shape: tuple[int, ...] = getattr(extras.get("objectives"), "shape", ())
    if len(shape) != 2 or shape[1] < 2:
        raise UserError(
            f"It needs the task to return extras['objectives'] of shape ({count}, M), M >= 2: "
            "an array or a list, always in one order, and not a dict."
        )
    return jnp.asarray(extras["objectives"], float)


def undominated(objectives: Array, cells: Array, alive: Array) -> Array:
    """Whether no living member of its cell dominates each individual [n].

    Of individuals with equal objectives, the first dominates the rest.
    """
    objectives, index = jnp.where(alive[:, None], objectives, -jnp.inf), jnp.arange(len(cells))
    if objectives.shape[1] == 2:
        order, _, second, best_before = _sort_two_objectives(objectives, cells)
        return jnp.zeros_like(alive).at[order].set(second > best_before)

    def is_dominated(i: Array) -> Array:
        rivals = (cells == cells[i]) & (objectives >= objectives[i]).all(1)
        return (rivals & ((objectives > objectives[i]).any(1) | (index < i))).any()

    return alive & ~jax.lax.map(is_dominated, index, batch_size=min(64, len(index)))


def crowding(objectives: Array, cells: Array) -> Array:
    """NSGA-II's crowding distance [n] within each cell, as a mean over the objectives.

    An individual at either end of an objective gets 2, which is the most.
    """

    def gaps_along(values: Array) -> Array:
        order = jnp.lexsort((values, cells))
        ordered, ordered_cells = values[order], cells[order]
        edges = jnp.pad(ordered_cells[1:] != ordered_cells[:-1], 1, constant_values=True)
        span = jax.ops.segment_max(ordered, ordered_cells, len(ordered) + 1) - jax.ops.segment_min(
            ordered, ordered_cells, len(ordered) + 1
        )
        gaps = (jnp.roll(ordered, -1) - jnp.roll(ordered, 1)) / jnp.where(span > 0, span, 1)[
            ordered_cells
        ]
        return (
            jnp.zeros_like(ordered)
            .at[order]
            .set(jnp.where(edges[:-1] | edges[1:], 2.0 * objectives.shape[1], gaps))
        )

    return jnp.minimum(jax.vmap(gaps_along, 1)(objectives).mean(0), 2)


def hypervolume(heights: Array, cells: Array) -> Array:
    """The sum over cells of the volume between the origin and their `heights` [n, M] >= 0."""
    if heights.shape[1] == 2:
        _, first, second, best_before = _sort_two_objectives(heights, cells)
        return (first * jnp.maximum(second - jnp.maximum(best_before, 0), 0)).sum()
    levels = jnp.sort(heights[:, -1])

    def slab(level: Array) -> Array:
        return hypervolume(jnp.where(heights[:, -1:] >= level, heights[:, :-1], 0), cells)

    return (jnp.diff(levels, prepend=0) * jax.lax.map(slab, levels)).sum()


def _sort_two_objectives(objectives: Array, cells: Array) -> tuple[Array, ...]:
    """Sorts individuals by cell, and then by falling objectives.

    Returns the order and, in that order, the first objective, the second, and the best second
    objective among the earlier members of the same cell.
    """
    order = jnp.lexsort((-objectives[:, 1], -objectives[:, 0], cells))
    (first, second), ordered_cells = objectives[order].T, cells[order]

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], jnp.where(a[0] == b[0], jnp.maximum(a[1], b[1]), b[1])

    best = jax.lax.associative_scan(join, (ordered_cells, second))[1]
    return (
        order,
        first,
        second,
        jnp.where(ordered_cells == jnp.roll(ordered_cells, 1), jnp.roll(best, 1), -jnp.inf)
        .at[0]
        .set(-jnp.inf),
    )
