"""The steps that `adaptive` chooses among. Each has a kind and a size.

They work on rows of genes [B, genes]. For a task with a space, those are shares of each range.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_plugins.reproduction import noise

# In this order: noise on every gene, and on a few; a step along the survivors' trend, and along
# the line to a mate; some of the mate's genes; and some of the difference between two others.
ALL_GENES, FEW_GENES, TREND, LINE, CROSSOVER, DIFFERENCE = range(KINDS := 6)
SIZES = np.array([0.003, 0.01, 0.03, 0.1, 0.3, 1.0])  # in units of each gene's spread
_FEW = 1.5  # how many genes a step of that kind changes, on average


class Draw(NamedTuple):
    """What was drawn for a batch of offspring. `kind` and `size` are [B, 1], the rest [B, genes]."""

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


def for_numbers(key: Array, draw: Draw) -> tuple[Array, Array, Array]:
    """Returns the steps, and masks of the few genes that mutate and of those that are crossed."""
    kind, size = draw.kind, draw.size
    (count, genes), keys = draw.to_mate.shape, jax.random.split(key, 3)
    normal = noise.normal(keys[0], (count, genes))
    # The digits of a normal number far behind its point are uniform, and cost no second draw.
    uniform = (normal * 256) % 1
    one_gene = jnp.arange(genes) == jax.random.randint(keys[1], (count, 1), 0, genes)
    few, crossed, some = (
        one_gene | (uniform < share)
        for share in ((_FEW - 1) / genes, 0.5 * jnp.sqrt(size), jnp.sqrt(size))
    )
    along = jnp.sqrt(size) * jax.random.normal(keys[2], (count, 1))
    jitter = size * draw.spread * normal
    by_kind = {
        ALL_GENES: jitter,
        FEW_GENES: 4 * few * jitter,
        TREND: 3 * along * draw.trend + 0.25 * jitter,
        LINE: along * draw.to_mate + 0.25 * jitter,
        CROSSOVER: crossed * draw.to_mate + 0.002 * draw.spread * normal,
        DIFFERENCE: some * draw.between_others,
    }
    steps = jnp.select([kind == each for each in by_kind], list(by_kind.values()))
    return steps, few & (kind == FEW_GENES), crossed


def in_a_space(key: Array, draw: Draw, shares: Array, layout: Layout) -> Array:
    """Returns the offspring's shares, from those of their parents."""
    number_key, rounding_key, choice_key = jax.random.split(key, 3)
    steps, must_change, crossed = for_numbers(number_key, draw)
    if not layout.levels.any():
        return shares + steps
    levels = np.maximum(layout.levels, 1).astype(np.float32)
    jumps = jnp.floor(steps * levels + jax.random.uniform(rounding_key, steps.shape))
    least = jnp.where(steps < 0, -1, 1)
    # At an end of its range, the least step that a whole number can take leads inward.
    is_outward = jnp.abs(shares + least / levels - 0.5) > 0.5
    jumps = jnp.where(
        must_change & ((jumps == 0) | is_outward), jnp.where(is_outward, -least, least), jumps
    )
    ordered = shares + jnp.where(layout.levels > 0, jumps / levels, steps)
    chosen = _vary_choices(choice_key, draw, shares, layout, must_change, crossed)
    return jnp.where(layout.unordered, chosen, ordered)


def _vary_choices(
    key: Array, draw: Draw, shares: Array, layout: Layout, must_change: Array, crossed: Array
) -> Array:
    """A choice is kept, taken from the mate or drawn afresh, so no option is near another."""
    kind, levels = draw.kind, np.maximum(layout.levels, 1).astype(np.float32)
    own_key, common_key = jax.random.split(key)
    chance, fresh = jax.random.uniform(own_key, (2, *shares.shape))
    is_hit = chance < 0.5 * draw.size**0.75
    another = (shares + (1 + jnp.floor(fresh * (levels - 1))) / levels) % 1
    # One option is spread over a part of an array, which changes how often it occurs there.
    parameter = layout.parameter
    common = jax.random.uniform(common_key, (len(shares), parameter.max() + 1))[:, parameter]
    is_in_array = np.bincount(parameter)[parameter] > 1
    return jnp.select(
        [
            must_change | ((kind == ALL_GENES) & is_hit),
            ((kind == TREND) | (kind == LINE)) & is_in_array & is_hit,
            ((kind == CROSSOVER) | (kind == DIFFERENCE)) & crossed,
        ],
        [another, common, shares + draw.to_mate],
        shares,
    )
