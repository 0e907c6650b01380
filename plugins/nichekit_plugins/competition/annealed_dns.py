"""DNS that also tells an evolution strategy where to go, with no grid and no bounds.

DNS alone decides who survives. Each survivor carries a threshold, and together these make a smooth
field t: a Gaussian-weighted mean over the nearest, which falls to the lowest threshold away from
them. An offspring's improvement is f - t, and it raises the thresholds round it by a share of that.
Unlike a cell's threshold, the field slopes outward even for steps far shorter than the spacing.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit.kit import Row
from nichekit_plugins.competition import self_tuning
from nichekit_plugins.competition.annealing import lowered
from nichekit_plugins.competition.dns import remembering
from nichekit_plugins.geometry import measures, memory, neighbours
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Field:
    heights: Array  # [N + B], each threshold above the lowest, the survivors' first
    lowest: Array
    tuning: self_tuning.Tuning | None
    cached_neighbours: memory.Memory | None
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
        k: As for `dns`.
        rate: The share of an offspring's improvement by which the thresholds round it rise.
            `"auto"` rises while they lie far below the fitness, and falls as they near it.
        width: The Gaussian's, in units of the survivors' typical DNS score. `"auto"` finds one
            at which the field slopes where the offspring are.
        nearest: How many survivors make the field at a point.
        emptiness: The weight of the lowest threshold in that mean.
        lowest: As for `annealed_grid`.
        distance: As for `dns`, but never negative.
    """
    measures.check(distance)
    require.integer("k", k)
    fixed = {name: x for name, x in (("rate", rate), ("width", width)) if not _is_auto(name, x)}
    require.number("rate", fixed.get("rate", 0), most=1)
    require.positive("width", fixed.get("width", 1))
    require.integer("nearest", nearest)
    require.positive("emptiness", emptiness)
    if lowest is not None:
        require.number("lowest", lowest, least=-math.inf)

    def init(key: Array, context: Context) -> _Field:
        floor = jnp.asarray(-context.task.fitness_offset if lowest is None else lowest, float)
        heights = jnp.zeros(context.population_size + context.batch_size)
        tuning = self_tuning.first() if len(fixed) < 2 else None
        return _Field(
            heights, floor, tuning, memory.blank(context, k, distance), context.population_size
        )

    def settings(state: _Field) -> dict[str, Any]:
        return (state.tuning._asdict() if state.tuning else {}) | fixed

    def compete(
        state: _Field, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Field, dict[str, Array]]:
        scores, cached = remembering(
            state.cached_neighbours, fitness, descriptors, k, "older", distance
        )
        state, alive, old = (
            replace(state, cached_neighbours=cached),
            fitness > -jnp.inf,
            state.survivors,
        )
        if lowest is None:
            state = replace(state, lowest=lowered(state.lowest, fitness, old))
        typical = (scores[:old] > 0) & (scores[:old] < jnp.inf)
        spacing = jnp.exp(
            jnp.where(typical, jnp.log(scores[:old]), 0).sum() / jnp.maximum(typical.sum(), 1)
        )
        near = neighbours.nearest_of(
            descriptors[old:], descriptors[:old], nearest, alive[old:], alive[:old], distance
        )
        now = settings(state)
        weights = jnp.exp(-0.5 * near.squared / (now["width"] * spacing) ** 2)
        heights, total = jnp.asarray(state.heights), weights.sum(1, keepdims=True)

        def at_offspring(heights: Array) -> Array:
            return (weights * heights[near.indices]).sum(1) / (total[:, 0] + emptiness)

        improvement = fitness[old:] - state.lowest - at_offspring(heights)
        # As in CMA-MAE, many offspring at one place draw a threshold to their mean, not past it.
        pulls = jnp.where(improvement[:, None] > 0, weights / (total + emptiness), 0)
        pull = jnp.zeros_like(heights).at[near.indices].add(pulls)
        gain = (
            jnp.zeros_like(heights)
            .at[near.indices]
            .add(pulls * jnp.maximum(improvement, 0)[:, None])
        )
        heights += (1 - (1 - now["rate"]) ** pull) * gain / jnp.maximum(pull, 1e-20)
        if state.tuning:
            empty, above = emptiness / (total[:, 0] + emptiness), fitness[old:] - state.lowest
            tuning = self_tuning.steered(state.tuning, near, empty, above, improvement)
            state = replace(state, tuning=tuning)
        notes = {
            "improvement": jnp.pad(improvement, (old, 0)),
            "accepted": jnp.pad(improvement > 0, (old, 0)),
        }
        return scores, replace(state, heights=heights.at[old:].set(at_offspring(heights))), notes

    def keep(state: _Field, indices: Array) -> _Field:
        heights = state.heights.at[: len(indices)].set(state.heights[indices])
        cached = memory.kept(state.cached_neighbours, indices)
        return replace(state, heights=heights, cached_neighbours=cached)

    def advise(row: Row) -> str | None:
        if lowest is None or not -math.inf < row["max_fitness"] <= lowest:
            return None
        return f"Nobody is fitter than annealed_dns.lowest = {lowest}. Lower it."

    return Competition(
        advise=advise,
        compete=compete,
        init=init,
        keep=keep,
        report=lambda state, _: {n: x for n, x in settings(state).items() if n not in fixed},
        scale_free=measures.is_scale_free(distance),
        name="annealed_dns",
    )


def _is_auto(name: str, value: Any) -> bool:
    if isinstance(value, str) and value != "auto":
        raise require.SettingError(name, f"must be a number or 'auto', not {value!r}.")
    return isinstance(value, str)
