"""Adapts the kernel width and the learning rate of `annealed_dns`, when those are `"auto"`.

An evolution strategy finds the way outward only where the field of thresholds is falling to the
lowest threshold. Under too wide a Gaussian the field is flat round every offspring. Under too
narrow a one it has pits between the survivors, in which the strategy settles. So the width is
steered until the lowest threshold has a set share of the field at the offspring. The rate is high
while the thresholds lie far below the fitness, and then falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import rank_features
from nichekit_plugins.geometry.tiles import Neighbours

_SPEED = 0.02  # so that the width and the rate follow the last fifty generations or so
_FIRST_WIDTH, _WIDTHS = 0.6, (0.15, 2.0)
# The lowest threshold's target share of the field in a plane, and what many dimensions add to it.
_TARGET_SHARE, _SHARE_PER_DEPTH = 0.033, 0.11
_LEAST_RATE, _RATE_PER_GAP = 0.01, 0.1


class Tuning(NamedTuple):
    width: Array
    rate: Array


def initial() -> Tuning:
    return Tuning(jnp.asarray(_FIRST_WIDTH, float), jnp.asarray(2 * _LEAST_RATE, float))


def adjust(
    tuning: Tuning, near: Neighbours, empty_share: Array, heights: Array, gains: Array
) -> Tuning:
    """Returns the width and the rate after one more batch.

    Args:
        tuning: The width and the rate so far.
        near: Each offspring's nearest survivors.
        empty_share: The lowest threshold's share [B] of the field at each offspring.
        heights: Each offspring's fitness above the lowest threshold [B].
        gains: Each offspring's fitness above the field [B].
    """
    counted = near.squared[:, -1] < jnp.inf  # the offspring is alive, and has enough neighbours
    target_share = _TARGET_SHARE + _SHARE_PER_DEPTH * rank_features.dimension_score(near)
    excess = jnp.clip(jnp.log(empty_share.mean(where=counted) / target_share), -1, 1)
    total_gain, total_height = (jnp.where(counted & (x > 0), x, 0).sum() for x in (gains, heights))
    rate = _LEAST_RATE + _RATE_PER_GAP * total_gain / jnp.where(total_height > 0, total_height, 1)
    return Tuning(
        jnp.clip(tuning.width * jnp.exp(_SPEED * jnp.where(counted.any(), excess, 0)), *_WIDTHS),
        tuning.rate + _SPEED * counted.any() * (rate - tuning.rate),
    )
