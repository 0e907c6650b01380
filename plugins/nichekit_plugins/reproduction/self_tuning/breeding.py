"""The operator `adaptive`: it draws each offspring's recipe and parents, and takes the step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, require
from nichekit.kit import Tree
from nichekit_plugins.competition import constraints
from nichekit_plugins.reproduction import genes, parents, variation
from nichekit_plugins.reproduction.self_tuning import credit, steps
from nichekit_plugins.reproduction.self_tuning.steps import KINDS, SIZES, Draw

# A parent is any survivor, or else the youngest, the fittest or the highest scorer of a few.
_ANY, _YOUNG, _FIT, _HIGH_SCORING = range(_RULES := 4)
_TOURNAMENT, _TREND_SAMPLE = 8, 128
_STEP_FLOOR, _RULE_FLOOR = 0.15, 0.3  # the shares of the draws that ignore what has been learned


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    credit: credit.Credit
    first_spread: Array  # [genes], 0 until it has seen the first survivors
    space: Any = field(metadata={"static": True})


def adaptive(bounds: variation.Bounds = None) -> Reproduction:
    """An operator with no step size, for real and whole numbers, choices and networks.

    Args:
        bounds: The genes' `(low, high)`, as for `iso_line`. A task with a space needs none.
    """
    box = genes.Box(bounds)

    def init(key: Array, context: Context) -> _State:
        assert context.population
        empty, arms = context.population, (KINDS * len(SIZES), _RULES)
        learned = credit.empty(arms, context.batch_size, empty.fitness, _competing(empty))
        if context.task.space and bounds is not None:
            raise require.SettingError("bounds", "must be None, since the task has a space.")
        return _State(learned, jnp.zeros(genes.count(empty.genotypes)), context.task.space)

    def reproduce(state: _State, key: Array, population: Population, count: int) -> Brood:
        keys, points = jax.random.split(key, 5), _competing(population)
        merit = constraints.merit(population.fitness, population.extras)
        learned = credit.learn(state.credit, population, merit, points, count)
        step_bandit, rule_bandit = learned.bandits
        step = jax.random.choice(
            keys[0], KINDS * len(SIZES), (count,), p=step_bandit.shares(_STEP_FLOOR)
        )
        rule = jax.random.choice(keys[1], _RULES, (count,), p=rule_bandit.shares(_RULE_FLOOR))
        kind, size = step[:, None] // len(SIZES), jnp.asarray(SIZES)[step[:, None] % len(SIZES)]
        slots = _choose_family(keys[2], population, merit, rule)
        first, mate, third = (_rows(population.genotypes, some) for some in slots)
        if space := state.space:
            own, mates, thirds = map(space.to_shares, (first, mate, third))
            trend = _trends(keys[3], population, space.to_shares, count)
            spread = jnp.full(own.shape[1], 12**-0.5)  # that of uniform shares
            draw = Draw(kind, size, mates - own, mates - thirds, trend, spread)
            children = _vary_in_space(keys[4], space, draw, first, mate)
        else:
            state = replace(state, first_spread=_first_spread(state.first_spread, population))
            spread = jnp.maximum(state.first_spread, genes.as_rows(mate).std(0))
            trend = _trends(keys[3], population, genes.as_rows, count)
            differences = genes.differences(first, mate), genes.differences(third, mate)
            children = _vary_freely(
                keys[4], box, Draw(kind, size, *differences, trend, spread), first
            )
        state = replace(state, credit=credit.remember(learned, children, jnp.c_[step, rule]))
        mates = jnp.where(kind[:, 0] >= steps.LINE, slots[1], -1)
        return Brood(children, jnp.c_[slots[0], mates], state)

    def report(state: _State) -> dict[str, Array]:
        by_size = state.credit.bandits[0].shares(0).reshape(KINDS, -1).sum(0)
        return {"step_size": jnp.exp(by_size @ np.log(SIZES))}

    limits = None if bounds is None else box.limits
    return Reproduction(
        init=init, reproduce=reproduce, report=report, limits=limits, name="adaptive"
    )


def _competing(population: Population) -> Array:
    return population.descriptors if population.encoded is None else population.encoded


def _rows(genotypes: Tree, slots: Array) -> Tree:
    return jax.tree.map(lambda x: x[slots], genotypes)


def _choose_family(key: Array, population: Population, merit: Array, rule: Array) -> Array:
    """The slots [3, B] of each offspring's parent, of its mate, and of a third survivor.

    Half of the mates are near the parent. A quarter of the thirds are the parent itself.
    """
    count, (draw_key, coin_key) = len(rule), jax.random.split(key)
    entrants, mates = parents.choose(draw_key, population, (2, count, _TOURNAMENT), "uniform", 1)
    by_rule = {_YOUNG: entrants, _FIT: merit[entrants], _HIGH_SCORING: population.scores[entrants]}
    values = jnp.select([rule[:, None] == each for each in by_rule], list(by_rule.values()))
    first = entrants[jnp.arange(count), values.argmax(1)]
    points = _competing(population)
    units = points.std(0, where=population.alive[:, None])
    gaps = (((points[mates] - points[first][:, None]) / jnp.where(units > 0, units, 1)) ** 2).sum(
        -1
    )
    nearest = jnp.where(mates == first[:, None], jnp.inf, gaps).argmin(1)
    coins = jax.random.uniform(coin_key, (2, count))
    mate = mates[jnp.arange(count), jnp.where(coins[0] < 0.5, nearest, 0)]
    return jnp.stack([first, mate, jnp.where(coins[1] < 0.25, first, mates[:, 1])])


def _trends(
    key: Array, population: Population, as_rows: Callable[[Tree], Array], count: int
) -> Array:
    """How the genes change across the survivors, along a random direction of the descriptors each.

    That is a mean over many survivors, so it has less noise than the line between two.
    """
    sample_key, direction_key = jax.random.split(key)
    some = parents.choose(sample_key, population, (_TREND_SAMPLE,), "uniform", 1)
    rows, points = (
        as_rows(_rows(population.genotypes, some)),
        _standard(_competing(population)[some]),
    )
    positions = _standard(points @ jax.random.normal(direction_key, (points.shape[1], count)))
    return positions.T @ (rows - rows.mean(0)) / _TREND_SAMPLE


def _standard(columns: Array) -> Array:
    deviations = (centred := columns - columns.mean(0)).std(0)
    return jnp.where((deviations > 0) & (deviations < jnp.inf), centred / deviations, 0)


def _first_spread(known: Array, population: Population) -> Array:
    """Each gene's standard deviation in the first survivors. One that has none gets the mean."""

    def measure() -> Array:
        rows, alive = genes.as_rows(population.genotypes), population.alive[:, None]
        varies = ((rows != rows[population.alive.argmax()]) & alive).any(0)
        spread = rows.std(0, where=alive)
        return jnp.where(varies, spread, jnp.where(varies.any(), spread.mean(where=varies), 1.0))

    return jax.lax.cond(known.any(), lambda: known, measure)


def _vary_freely(key: Array, box: genes.Box, draw: Draw, first: Tree) -> Tree:
    step_key, rounding_key = jax.random.split(key)
    return variation.take_steps(rounding_key, first, steps.for_numbers(step_key, draw)[0], box)


def _vary_in_space(key: Array, space: Any, draw: Draw, first: Tree, mate: Tree) -> Tree:
    """An offspring that would equal its parent or the mate has a few genes mutated instead."""
    sizes = [math.prod(x.shape[1:]) for x in jax.tree.leaves(first)]
    layout = steps.Layout(space.levels, space.unordered, np.repeat(np.arange(len(sizes)), sizes))
    shares = space.to_shares(first)

    def vary(key: Array, kind: Array) -> Tree:
        new = steps.in_a_space(key, draw._replace(kind=kind), shares, layout)
        # The way through shares rounds, so a gene that took no step is copied.
        return jax.tree.map(
            jnp.where, genes.split(new == shares, first), first, space.from_shares(new)
        )

    kinds = jnp.stack([draw.kind, jnp.full_like(draw.kind, steps.FEW_GENES)])
    both = jax.vmap(vary)(jax.random.split(key), kinds)
    made = credit.checksums_of(jax.tree.map(lambda x: x[0], both))
    is_clone = (made == credit.checksums_of(first)) | (made == credit.checksums_of(mate))
    return jax.tree.map(lambda x: x[is_clone.astype(int), jnp.arange(len(is_clone))], both)
