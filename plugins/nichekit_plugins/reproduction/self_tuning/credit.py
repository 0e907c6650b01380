"""Learns which of `adaptive`'s recipes pay, by recognising their offspring among the survivors.

That needs no `update`. So results may come back late or in any order, and an `Optimizer` can hand
out any number of trials.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Population
from nichekit.kit import Tree
from nichekit_plugins.geometry import neighbours
from nichekit_plugins.reproduction import genes

_PRIOR_TRIES = 3  # every arm begins as if it had had these, with the mean gain
_MEMORY, _MOST_COUNTED = 3000, 64  # sums fade over so many offspring, of up to so many a batch
_WEIGHT_OF_FITNESS = 0.2  # in a gain. The rest goes to new ground, or the steps become too small


class Bandit(NamedTuple):
    """The fading sums of each arm's gains and tries."""

    gains: Array
    tries: Array

    def shares(self, floor: float) -> Array:
        """How often to draw each arm. The share `floor` is spread over all of them."""
        usual = self.gains.sum() / jnp.maximum(self.tries.sum(), 1) + 1e-20
        weights = ((self.gains / usual + _PRIOR_TRIES) / (self.tries + _PRIOR_TRIES)) ** 2
        return (1 - floor) * weights / weights.sum() + floor / len(weights)


class Credit(NamedTuple):
    """A bandit for each part of a recipe, and what is needed to reward it."""

    bandits: tuple[Bandit, ...]
    # A hash table of the offspring that are out: a checksum of each, or 0, and its arms.
    checksums: Array
    arms: Array
    # The survivors as they were at the last breeding, which their offspring are compared with.
    merit: Array
    points: Array


def empty(arm_counts: tuple[int, ...], batch_size: int, merit: Array, points: Array) -> Credit:
    slots = 2 ** math.ceil(math.log2(max(1024, 8 * batch_size)))
    bandits = tuple(Bandit(*jnp.zeros((2, count))) for count in arm_counts)
    table = jnp.zeros(slots, jnp.uint32), jnp.zeros((slots, len(bandits)), jnp.int32)
    return Credit(bandits, *table, merit, points)


def remember(credit: Credit, children: Tree, arms: Array) -> Credit:
    """Counts a try of each offspring's `arms` [B, parts], and notes them under its checksum."""
    checksums, count = genes.checksums(children), len(arms)
    # Of two that share a slot the later is kept, on any device.
    row = jnp.full(len(credit.arms), -1).at[_slots(credit, checksums)].max(jnp.arange(count))
    fade = 1 - min(count, _MOST_COUNTED) / _MEMORY
    return credit._replace(
        bandits=tuple(
            Bandit(fade * bandit.gains, fade * bandit.tries + _totals(bandit, drawn, 1.0))
            for bandit, drawn in zip(credit.bandits, arms.T, strict=True)
        ),
        checksums=jnp.where(row < 0, credit.checksums, checksums[row]),
        arms=jnp.where(row[:, None] < 0, credit.arms, arms[row].astype(jnp.int32)),
    )


def learn(
    credit: Credit, population: Population, merit: Array, points: Array, count: int
) -> Credit:
    """Rewards the arms that made any of the `count` youngest survivors, once for each."""
    alive = population.alive
    rows = jnp.nonzero(alive[::-1], size=min(count, len(alive)), fill_value=len(alive))[0]
    is_filled, rows = rows < len(alive), len(alive) - 1 - rows
    checksums = genes.checksums(jax.tree.map(lambda x: x[rows], population.genotypes))
    slots = _slots(credit, checksums)
    is_new = is_filled & (credit.checksums[slots] == checksums)
    gains = _gains(credit, merit[rows], points[rows], is_new)
    bandits = tuple(
        bandit._replace(gains=bandit.gains + _totals(bandit, drawn, gains))
        for bandit, drawn in zip(credit.bandits, credit.arms[slots].T, strict=True)
    )
    rewarded = jnp.where(is_new, slots, len(credit.arms))
    return Credit(
        bandits, credit.checksums.at[rewarded].set(0, mode="drop"), credit.arms, merit, points
    )


def _gains(credit: Credit, merit: Array, points: Array, is_new: Array) -> Array:
    """What each new survivor adds, in ground and in fitness, to the nearest of the earlier ones."""
    alive = credit.merit > -jnp.inf
    units = credit.points.std(0, where=alive[:, None])
    units = jnp.where(units > 0, units, 1.0)
    near = neighbours.nearest_of(points / units, credit.points / units, 1, is_new, alive)
    is_new &= near.squared[:, 0] < jnp.inf

    def as_shares(amounts: Array) -> Array:
        amounts = jnp.where(is_new, jnp.maximum(amounts, 0), 0)
        return jnp.nan_to_num(amounts / amounts.sum(), posinf=0) * jnp.sqrt(is_new.sum())

    ground = as_shares(near.squared[:, 0] ** 0.75)
    fitness = as_shares(merit - credit.merit[near.indices[:, 0]])
    return (1 - _WEIGHT_OF_FITNESS) * ground + _WEIGHT_OF_FITNESS * fitness


def _slots(credit: Credit, checksums: Array) -> Array:
    return ((checksums >> 1) % len(credit.checksums)).astype(jnp.int32)


def _totals(bandit: Bandit, drawn: Array, amounts: Any) -> Array:
    return jnp.where(drawn == jnp.arange(len(bandit.tries))[:, None], amounts, 0.0).sum(1)
