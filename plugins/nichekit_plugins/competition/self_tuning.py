"""How `annealed_dns` finds its own width and rate, from how the offspring meet its field.

A stream feels the way outward only where the field is falling to the lowest threshold. Under too
wide a Gaussian it is flat round every offspring, and under too narrow a one it has pits between the
survivors, in which streams settle. So the width is steered to give emptiness a set share of the
field at the offspring. The rate is high while thresholds lie far below fitness, and then falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import standing
from nichekit_plugins.geometry.tiles import Neighbours

_SPEED = 0.02  # so that each follows the last fifty generations or so
_FIRST_WIDTH, _WIDTHS = 0.6, (0.15, 2.0)
_SHARE, _MORE_IN_DEPTH = 0.033, 0.11  # in a plane, and what many dimensions add to that
_LEAST_RATE, _MORE_BY_GAP = 0.01, 0.1


class Tuning(NamedTuple):
    width: Array
    rate: Array


def first() -> Tuning:
    return Tuning(jnp.asarray(_FIRST_WIDTH, float), jnp.asarray(2 * _LEAST_RATE, float))


def steered(own: Tuning, near: Neighbours, empty: Array, heights: Array, gains: Array) -> Tuning:
    """After a batch, given each offspring's `near` survivors and emptiness's share [B] there.

    `heights` [B] is its fitness above the lowest threshold, and `gains` [B] above the field.
    """
    placed = near.squared[:, -1] < jnp.inf  # it lives, and there are enough survivors
    wanted = _SHARE + _MORE_IN_DEPTH * standing.depth(near)
    excess = jnp.clip(jnp.log(empty.mean(where=placed) / wanted), -1, 1)
    gained, high = (jnp.where(placed & (x > 0), x, 0).sum() for x in (gains, heights))
    rate = _LEAST_RATE + _MORE_BY_GAP * gained / jnp.where(high > 0, high, 1)
    return Tuning(
        jnp.clip(own.width * jnp.exp(_SPEED * jnp.where(placed.any(), excess, 0)), *_WIDTHS),
        own.rate + _SPEED * placed.any() * (rate - own.rate),
    )
