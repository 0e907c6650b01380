"""DNS with CMA-MAE's improvement signal, from smoothed thresholds in place of a grid's cells.

DNS alone decides who survives. Each survivor carries a threshold, and together these make a smooth
field t: a Gaussian-weighted mean over the nearest survivors, which falls to the lowest threshold
away from them. An offspring of fitness f has the improvement f - t, and raises the thresholds round
it by a share of that. Unlike a cell's threshold, the field slopes outward even for steps far
shorter than the survivors' spacing.

The thresholds are those of CMA-MAE (Fontaine and Nikolaidis, 2023), without its cells.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit.kit import Row
from nichekit_plugins.competition import annealed_dns_tuning
from nichekit_plugins.competition.annealed_grid import lower_for_first_batch
from nichekit_plugins.competition.dns import cached_scores
from nichekit_plugins.geometry import distance_kinds, neighbour_cache, neighbours
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ThresholdField:
    heights: Array  # [N + B], each threshold's height above `lowest`. The survivors come first.
    lowest: Array
    tuning: annealed_dns_tuning.Tuning | None
    cached_neighbours: neighbour_cache.NeighbourCache | None
    survivors: int = field(metadata={"static": True})


def annealed_dns(
    k: int = 3,
    rate: float | str = 0.02,
    width: float | str = 1.0,
    nearest: int = 8,
    emptiness: float = 0.1,
    lowest: float | None = None,
    distance: Distance = EUCLIDEAN,
) -> Competition:
    """DNS whose survivors carry slowly rising thresholds. It notes each offspring's improvement.

    Args:
        k: The number of fitter neighbours, as for `dns`.
        rate: The share of an offspring's improvement by which the thresholds round it rise. With
            `"auto"`, the rate rises while the thresholds lie far below the fitness, and falls as
            they near it.
        width: The width of the Gaussian that weights the survivors' thresholds, in units of their
            typical DNS score. `"auto"` finds a width at which the field slopes where the offspring
            are.
        nearest: How many survivors' thresholds are averaged to give the field at a point.
        emptiness: The weight of the lowest threshold in that average.
        lowest: The lowest threshold, with the same default as for `annealed_grid`.
        distance: The kind of distance, as for `dns`. It must never be negative.
    """
    distance_kinds.check(distance)
    require.integer("k", k)
    # The settings that are given as numbers. The rest are in the state's `tuning`.
    fixed = {name: x for name, x in (("rate", rate), ("width", width)) if not _is_auto(name, x)}
    require.number("rate", fixed.get("rate", 0), most=1)
    require.positive("width", fixed.get("width", 1))
    require.integer("nearest", nearest)
    require.positive("emptiness", emptiness)
    if lowest is not None:
        require.number("lowest", lowest, least=-math.inf)

    def init(key: Array, context: Context) -> _ThresholdField:
        floor = jnp.asarray(-context.task.fitness_offset if lowest is None else lowest, float)
        heights = jnp.zeros(context.population_size + context.batch_size)
        tuning = annealed_dns_tuning.initial() if len(fixed) < 2 else None
        return _ThresholdField(
            heights,
            floor,
            tuning,
            neighbour_cache.empty(context, k, distance),
            context.population_size,
        )

    def settings(state: _ThresholdField) -> dict[str, Any]:
        return (state.tuning._asdict() if state.tuning else {}) | fixed

    def compete(
        state: _ThresholdField, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _ThresholdField, dict[str, Array]]:
        scores, cached = cached_scores(
            state.cached_neighbours, fitness, descriptors, k, "older", distance
        )
        state = replace(state, cached_neighbours=cached)
        alive, survivors = fitness > -jnp.inf, state.survivors
        if lowest is None:
            state = replace(state, lowest=lower_for_first_batch(state.lowest, fitness, survivors))
        measurable = (scores[:survivors] > 0) & (scores[:survivors] < jnp.inf)
        spacing = jnp.exp(
            jnp.where(measurable, jnp.log(scores[:survivors]), 0).sum()
            / jnp.maximum(measurable.sum(), 1)
        )
        near = neighbours.nearest_of(
            descriptors[survivors:],
            descriptors[:survivors],
            nearest,
            alive[survivors:],
            alive[:survivors],
            distance,
        )
        current = settings(state)
        weights = jnp.exp(-0.5 * near.squared / (current["width"] * spacing) ** 2)
        heights, total_weight = jnp.asarray(state.heights), weights.sum(1, keepdims=True)

        def field_at_offspring(heights: Array) -> Array:
            return (weights * heights[near.indices]).sum(1) / (total_weight[:, 0] + emptiness)

        improvement = fitness[survivors:] - state.lowest - field_at_offspring(heights)
        # As in CMA-MAE, many offspring at one place draw a threshold to their mean, not past it.
        pulls = jnp.where(improvement[:, None] > 0, weights / (total_weight + emptiness), 0)
        pull = jnp.zeros_like(heights).at[near.indices].add(pulls)
        gain = (
            jnp.zeros_like(heights)
            .at[near.indices]
            .add(pulls * jnp.maximum(improvement, 0)[:, None])
        )
        heights += (1 - (1 - current["rate"]) ** pull) * gain / jnp.maximum(pull, 1e-20)
        if state.tuning:
            empty_share, above_lowest = (
                emptiness / (total_weight[:, 0] + emptiness),
                fitness[survivors:] - state.lowest,
            )
            tuning = annealed_dns_tuning.adjust(
                state.tuning, near, empty_share, above_lowest, improvement
            )
            state = replace(state, tuning=tuning)
        notes = {
            "improvement": jnp.pad(improvement, (survivors, 0)),
            "accepted": jnp.pad(improvement > 0, (survivors, 0)),
        }
        return (
            scores,
            replace(state, heights=heights.at[survivors:].set(field_at_offspring(heights))),
            notes,
        )

    def keep(state: _ThresholdField, indices: Array) -> _ThresholdField:
        heights = state.heights.at[: len(indices)].set(state.heights[indices])
        cached = neighbour_cache.keep(state.cached_neighbours, indices)
        return replace(state, heights=heights, cached_neighbours=cached)

    def advise(row: Row) -> str | None:
        if lowest is None or not -math.inf < row["max_fitness"] <= lowest:
            return None
        return f"Nobody is fitter than annealed_dns.lowest = {lowest}. Lower it."

    return Competition(
        keeps_best=False,
        advise=advise,
        compete=compete,
        init=init,
        keep=keep,
        report=lambda state, _: {n: x for n, x in settings(state).items() if n not in fixed},
        scale_free=distance_kinds.is_scale_free(distance),
        name="annealed_dns",
    )


def _is_auto(name: str, value: Any) -> bool:
    if isinstance(value, str) and value != "auto":
        raise require.SettingError(name, f"must be a number or 'auto', not {value!r}.")
    return isinstance(value, str)
