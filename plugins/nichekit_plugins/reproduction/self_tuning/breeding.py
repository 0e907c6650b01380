"""The operator `adaptive`: it draws each offspring's recipe and parents, and takes the step."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, require
from nichekit.kit import Tree
from nichekit_plugins.competition import constraints
from nichekit_plugins.geometry import distances, scales
from nichekit_plugins.reproduction import genes, variation
from nichekit_plugins.reproduction.self_tuning import credit, steps
from nichekit_plugins.reproduction.self_tuning.dice import Dice
from nichekit_plugins.reproduction.self_tuning.steps import KINDS, SIZES, Draw

# A parent is any survivor, or else the youngest, the fittest or the highest scorer of a few.
_RULES, _TOURNAMENT, _TREND_SAMPLE = 4, 8, 128
_DICE = 2 * _TOURNAMENT + 5  # the random numbers that a recipe, a family and a sample take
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
        space, points = state.space, _competing(population)
        layout = _layout(space, population.genotypes) if space else None
        width = steps.dice_needed(len(state.first_spread), layout) + _DICE + points.shape[1]
        dice, merit = (
            Dice(key, count, width),
            constraints.merit(population.fitness, population.extras),
        )
        learned = credit.learn(state.credit, population, merit, points, count)
        step, rule = (
            dice.weighted(bandit.shares(floor))
            for bandit, floor in zip(learned.bandits, (_STEP_FLOOR, _RULE_FLOOR), strict=True)
        )
        kind, size = step // len(SIZES), jnp.asarray(SIZES)[step % len(SIZES)]
        family = _choose_family(dice, population, merit, rule)
        first, sample = _rows(population.genotypes, family[0]), _even_sample(dice, population)
        if layout:
            shares = space.to_shares(population.genotypes)
            own, mate, third = shares[family]
            trend = _trends(dice, shares[sample], points[sample])
            spread = jnp.full(own.shape[1], 12**-0.5)  # that of uniform shares
            new = steps.in_a_space(
                dice, Draw(kind, size, mate - own, mate - third, trend, spread), own, layout
            )
            # The way through shares rounds, so a gene that took no step is copied.
            children = jax.tree.map(
                jnp.where, genes.split(new == own, first), first, space.from_shares(new)
            )
        else:
            mate, third, sampled = (_rows(population.genotypes, x) for x in (*family[1:], sample))
            state = replace(state, first_spread=_first_spread(state.first_spread, population))
            spread = jnp.maximum(state.first_spread, genes.as_rows(sampled).std(0))
            trend = _trends(dice, genes.as_rows(sampled), points[sample])
            differences = genes.differences(first, mate), genes.differences(third, mate)
            taken, _, _ = steps.for_numbers(dice, Draw(kind, size, *differences, trend, spread))
            children = variation.take_steps(jax.random.fold_in(key, 1), first, taken, box)
        state = replace(state, credit=credit.remember(learned, children, jnp.c_[step, rule]))
        mates = jnp.where(kind[:, 0] >= steps.LINE, family[1], -1)
        return Brood(children, jnp.c_[family[0], mates], state)

    def report(state: _State) -> dict[str, Array]:
        by_size = state.credit.bandits[0].shares(0).reshape(KINDS, -1).sum(0)
        return {"step_size": jnp.exp((by_size * np.log(SIZES)).sum())}

    limits = None if bounds is None else box.limits
    return Reproduction(
        init=init, reproduce=reproduce, report=report, limits=limits, name="adaptive"
    )


def _competing(population: Population) -> Array:
    return population.descriptors if population.encoded is None else population.encoded


def _rows(genotypes: Tree, slots: Array) -> Tree:
    return jax.tree.map(lambda x: x[slots], genotypes)


def _layout(space: Any, genotypes: Tree) -> steps.Layout:
    sizes = [math.prod(x.shape[1:]) for x in jax.tree.leaves(genotypes)]
    return steps.Layout(space.levels, space.unordered, np.repeat(np.arange(len(sizes)), sizes))


def _choose_family(dice: Dice, population: Population, merit: Array, rule: Array) -> Array:
    """The slots [3, B] of each offspring's parent, of its mate, and of a third survivor.

    Half of the mates are near the parent. A quarter of the thirds are the parent itself.
    """
    weights = population.alive if population.chances is None else population.chances
    entrants, mates = jnp.split(dice.weighted(weights.astype(float), 2 * _TOURNAMENT), 2, axis=1)
    slots, rows = jnp.arange(len(merit), dtype=merit.dtype), jnp.arange(len(rule))
    by_rule = jnp.stack([0 * slots, slots, merit, population.scores])
    first = entrants[rows, by_rule[rule, entrants].argmax(1)]
    points = _competing(population) / scales.ranges(_competing(population), population.alive)
    gaps = ((points[mates] - points[first][:, None]) ** 2).sum(-1)
    nearest = jnp.where(mates == first[:, None], jnp.inf, gaps).argmin(1)
    coins = dice.uniform(2).T
    mate = mates[rows, jnp.where(coins[0] < 0.5, nearest, 0)]
    return jnp.stack([first, mate, jnp.where(coins[1] < 0.25, first, mates[:, 1])])


def _even_sample(dice: Dice, population: Population) -> Array:
    """The slots of some survivors, evenly spaced by age."""
    places = (jnp.arange(_TREND_SAMPLE) + dice.uniform()[0]) / _TREND_SAMPLE
    counts = jnp.cumsum(population.alive)
    ranks = jnp.minimum(jnp.floor(places * counts[-1]), counts[-1] - 1)
    return (counts <= ranks[:, None]).sum(1)


def _trends(dice: Dice, rows: Array, points: Array) -> Array:
    """How these genes change with these descriptors, along a random direction for each offspring.

    That is a mean over many survivors, so it has less noise than the line between two.
    """
    positions = _standard(distances.product(_standard(points), dice.normal(points.shape[1])))
    return distances.product(positions.T, (rows - rows.mean(0)).T) / len(rows)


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
