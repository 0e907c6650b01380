"""The steps that `adaptive` chooses among. Each has a kind and a size.

They work on rows of genes [B, genes]. For a task with a space, those are shares of each range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_plugins.reproduction.self_tuning.dice import Dice

# In this order: noise on every gene, and on a few; a step along the survivors' trend, and along
# the line to a mate; some of the mate's genes; and some of the difference between two others.
ALL_GENES, FEW_GENES, TREND, LINE, CROSSOVER, DIFFERENCE = range(KINDS := 6)
SIZES = np.array([0.003, 0.01, 0.03, 0.1, 0.3, 1.0])  # in units of each gene's spread
_FEW = 1.5  # how many genes a step of that kind changes, on average


class Draw(NamedTuple):
    """What was drawn for a batch. `kind` and `size` are [B, 1], the rest [B, genes]."""

    kind: Array
    size: Array
    to_mate: Array  # the mate's genes less the parent's
    between_others: Array  # the mate's genes less a third survivor's
    trend: Array
    spread: Array  # [genes]


class Layout(NamedTuple):
    """What each of a space's genes is. Each field is [genes]."""

    levels: np.ndarray  # how many values it can take, or 0 for a real number
    unordered: np.ndarray
    parameter: np.ndarray  # the index of the parameter that it is a part of


def dice_needed(genes: int, layout: Layout | None) -> int:
    """How many random numbers one offspring's step takes."""
    return 3 + (4 * genes + int(layout.parameter.max()) + 1 if layout else genes)


def for_numbers(dice: Dice, draw: Draw) -> tuple[Array, Array, Array]:
    """Returns the steps, the few genes that would mutate, and those that would be crossed."""
    kind, size = draw.kind, draw.size
    genes = draw.to_mate.shape[1]
    normal = dice.normal(genes)
    # The digits of a normal number far behind its point are uniform, and cost no second draw.
    uniform = (normal * 256) % 1
    one_gene = jnp.arange(genes) == jnp.floor(dice.uniform() * genes)
    few, crossed, some = (
        one_gene | (uniform < share)
        for share in ((_FEW - 1) / genes, 0.5 * jnp.sqrt(size), jnp.sqrt(size))
    )
    along = jnp.sqrt(size) * dice.normal()
    jitter = size * draw.spread * normal
    # In a third of the trends all genes move equally far, and in a third also the same way.
    equal = jnp.abs(draw.trend / draw.spread).mean(1, keepdims=True) * draw.spread
    form = jnp.floor(3 * dice.uniform())
    trend = jnp.where(form == 0, draw.trend, jnp.where(form == 1, jnp.sign(draw.trend), 1) * equal)
    by_kind = {
        FEW_GENES: 4 * few * jitter,
        TREND: 3 * along * trend + 0.25 * jitter,
        LINE: along * draw.to_mate + 0.25 * jitter,
        CROSSOVER: crossed * draw.to_mate + 0.002 * draw.spread * normal,
        DIFFERENCE: some * draw.between_others,
    }
    steps = _first_that_holds(jitter, *((kind == each, step) for each, step in by_kind.items()))
    return steps, few, crossed


def in_a_space(dice: Dice, draw: Draw, shares: Array, layout: Layout) -> Array:
    """Returns the offspring's shares, from those of their parents.

    One that would equal its parent or the mate has a few genes mutated instead.
    """
    steps, few, crossed = for_numbers(dice, draw)
    is_whole, levels = layout.levels > 0, np.maximum(layout.levels, 1).astype(np.float32)
    rounding, chance, fresh = (dice.uniform(len(levels)) for _ in range(3))
    stepped = shares + jnp.where(is_whole, jnp.floor(steps * levels + rounding) / levels, steps)
    # The least step that a whole number can take leads inward, at an end of its range.
    least = jnp.where(is_whole, 1 / levels, 4 * draw.size * draw.spread * chance)
    least = jnp.where(rounding < 0.5, -least, least)
    nudged = jnp.where(jnp.abs(shares + least - 0.5) > 0.5, shares - least, shares + least)
    another = (shares + (1 + jnp.floor(fresh * (levels - 1))) / levels) % 1
    mutated = jnp.where(few, jnp.where(layout.unordered, another, nudged), shares)
    chosen = _vary_choices(dice, draw, shares, layout, chance, another, few, crossed)
    new = jnp.where(layout.unordered, chosen, stepped)

    def equals(others: Array) -> Array:
        gaps = jnp.abs(jnp.clip(new, 0, 1) - others)
        # In its range's last value, a whole number's share is half a step short of the end.
        return (gaps <= np.where(is_whole, 0.75 / levels, 0)).all(1, keepdims=True)

    new = jnp.where(layout.unordered, (jnp.floor(new * levels) + 0.5) / levels, new)
    return jnp.where(equals(shares) | equals(shares + draw.to_mate), mutated, new)


def _vary_choices(
    dice: Dice,
    draw: Draw,
    shares: Array,
    layout: Layout,
    chance: Array,
    another: Array,
    few: Array,
    crossed: Array,
) -> Array:
    """A choice is kept, taken from the mate or drawn afresh, so no option is near another."""
    kind, parameter = draw.kind, layout.parameter
    is_hit = chance < 0.5 * draw.size**0.75
    # One option is spread over a part of an array, which changes how often it occurs there.
    common = dice.uniform(int(parameter.max()) + 1)[:, parameter]
    is_in_array = np.bincount(parameter)[parameter] > 1
    return _first_that_holds(
        shares,
        (((kind == FEW_GENES) & few) | ((kind == ALL_GENES) & is_hit), another),
        (((kind == TREND) | (kind == LINE)) & is_in_array & is_hit, common),
        (((kind == CROSSOVER) | (kind == DIFFERENCE)) & crossed, shares + draw.to_mate),
    )


def _first_that_holds(otherwise: Array, *cases: tuple[Array, Array]) -> Array:
    """Like `jnp.select`, but with no reduction, so that it fuses with the work round it."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise
