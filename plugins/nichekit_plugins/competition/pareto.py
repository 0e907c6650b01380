"""Turns NSGA-II's ranking over two objectives into one score for each individual."""

import jax
import jax.numpy as jnp
from jax import Array


def pareto_scores(first: Array, second: Array, alive: Array) -> Array:
    """Scores [n] for the objectives `first` and `second` [n], which are both maximised.

    A score is a quarter of the crowding distance, minus the number of the individual's front.
    Crowding lies in 0..2 inside a front and counts as 3 at its two ends, so fronts never overlap.
    """
    count = len(alive)
    first, second = (jnp.where(alive, x, -jnp.inf) for x in (first, second))
    order = jnp.lexsort((-second, -first))
    first, second = first[order], second[order]
    clone = ((first == jnp.roll(first, 1)) & (second == jnp.roll(second, 1))).at[0].set(False)

    # In this order, a front dominates a point exactly when its best second objective is no worse.
    def assign_front(carry: tuple[Array, Array], point: tuple[Array, Array]) -> tuple[tuple, Array]:
        (front_losses, previous_front), (value, is_clone) = carry, point
        front = jnp.searchsorted(front_losses, -value, side="right", method="scan_unrolled")
        front = jnp.where(is_clone, previous_front, jnp.minimum(front, count - 1))
        return (front_losses.at[front].set(-value), front), front

    start = (jnp.full(count, jnp.inf, second.dtype), jnp.int32(0))
    fronts = jax.lax.scan(assign_front, start, (second, clone))[1]
    by_front = jnp.argsort(fronts, stable=True)
    fronts, order = fronts[by_front], order[by_front]
    crowding = _crowding(first[by_front], fronts) + _crowding(second[by_front], fronts)
    padded = jnp.pad(fronts, 1, constant_values=-1)
    inside = (padded[:-2] == fronts) & (padded[2:] == fronts)
    scores = jnp.where(inside, crowding, 3.0) / 4 - fronts
    return jnp.where(alive, jnp.zeros_like(scores).at[order].set(scores), -jnp.inf)


def _crowding(values: Array, fronts: Array) -> Array:
    """The gap between each value's two neighbours, as a share of its front's range."""
    span = jax.ops.segment_max(values, fronts, len(values))
    span -= jax.ops.segment_min(values, fronts, len(values))
    share = jnp.abs(jnp.roll(values, 1) - jnp.roll(values, -1)) / span[fronts]
    return jnp.where(share < jnp.inf, share, 0.0)
