"""Threshold-Elites: the unstructured archive of Cully and Demiris (2018), as a competition.

In index order, each individual meets its nearest living earlier neighbour. If that one is
farther than the threshold, both live. Otherwise the newcomer replaces it or is eliminated.
Survivors keep their fitness as their score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, UserError, require
from nichekit.kit import Row
from nichekit_plugins.geometry import measures, neighbours, removal, tiles
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance

_RULES = ("paper", "authors", "epsilon")
LEARNED_THRESHOLD = 0.2  # the paper's, for an encoder's latent space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ThresholdState:
    threshold: Array
    settled: Array  # how many leading individuals do not meet each other again
    passed: Array  # how many the last competition left alive


def threshold_elites(
    threshold: float | None = None,
    rule: str = "paper",
    k: int | None = None,
    epsilon: float = 0.1,
    distance: Distance = EUCLIDEAN,
) -> Competition:
    """Threshold-Elites: of two individuals within the threshold, only one survives.

    Args:
        threshold: The paper's l. By default, the task's own value.
        rule: When a newcomer wins. `"paper"`: it is fitter and more novel. `"authors"`: it is
            fitter and has no second neighbour within the threshold. `"epsilon"`: exclusive
            epsilon-dominance.
        k: Novelty is the mean distance to this many neighbours: 3, or 15 under `"epsilon"`.
        epsilon: The relative loss that `"epsilon"` tolerates in fitness or novelty.
        distance: As for `dns`. Any but the Euclidean needs a threshold of yours.
    """
    measures.check(distance)
    measures.require_length("threshold", threshold, distance)
    if threshold is not None:
        require.positive("threshold", threshold)
    require.choice("rule", rule, _RULES)
    count = (15 if rule == "epsilon" else 3) if k is None else k
    require.integer("k", count)
    require.number("epsilon", epsilon, most=1)

    def init(key: Array, context: Context) -> ThresholdState:
        start = jnp.asarray(_default_threshold(context) if threshold is None else threshold, float)
        return ThresholdState(start, jnp.int32(0), jnp.int32(0))

    def compete(
        state: ThresholdState, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, ThresholdState]:
        require.shape("descriptors", descriptors, (len(fitness), "D"))
        numbers = jnp.asarray(state.threshold, float), state.settled, jnp.asarray(epsilon, float)
        settings: dict[str, Any] = {"rule": _RULES.index(rule), "k": min(count, len(fitness))}
        given = jnp.asarray(descriptors, float), jnp.asarray(fitness, float), *numbers
        alive = removal.left("threshold_filter", _filter, distance, *given, **settings)
        return jnp.where(alive, fitness, -jnp.inf), replace(
            state, passed=alive.sum(dtype=jnp.int32)
        )

    def advise(row: Row) -> str | None:
        if not row["cut_by_fitness"]:
            return None
        return (
            "The population is full, so it is being cut by fitness and the search may stall in one "
            "region. Raise threshold_elites.threshold, or use threshold_elites_csc."
        )

    return Competition(
        compete=compete,
        init=init,
        report=lambda state, population: {"cut_by_fitness": state.passed - population.alive.sum()},
        advise=advise,
        scale_free=measures.is_scale_free(distance),
        name="threshold_elites",
    )


def _default_threshold(context: Context) -> float | Array:
    if context.learned:
        return LEARNED_THRESHOLD
    if "threshold" in context.task.hints:
        return context.task.hints["threshold"]
    if context.bounds is None:
        raise UserError("This task has no bounds to derive a threshold from. Set `threshold`.")
    # Half the spacing of N points spread evenly over the box, as in the paper's 2-D tasks.
    low, high = context.bounds
    return 0.5 * jnp.exp(jnp.log(high - low).mean()) * context.population_size ** (-1 / len(low))


def _filter(
    squares: Callable[[Array], Array],
    fitness: Array,
    threshold: Array,
    settled: Array,
    epsilon: Array,
    rule: int,
    k: int,
) -> Array:
    """Who is alive [n] once everybody has had their turn. `geometry.compiled` does so on a CPU."""
    index = jnp.arange(len(fitness))

    def around(i: Array, among: Array, count: int) -> tiles.Neighbours:
        return tiles.smallest(jnp.where(among, squares(i), jnp.inf), count)

    def take_turn(i: Array, alive: Array) -> Array:
        near = around(i, alive & (index < i), 2)
        rival, (gap, second) = near.indices[0], measures.root(near.squared)
        others = alive & (index < i) & (index != rival)
        own, theirs = (neighbours.signed_mean(around(j, others, k).squared) for j in (i, rival))
        gain, change = _relative_change(fitness[i], fitness[rival]), _relative_change(own, theirs)
        fitter, tolerable = fitness[i] > fitness[rival], (gain >= -epsilon) & (change >= -epsilon)
        wins = {
            "paper": fitter & ((own > theirs) | ~others.any()),
            "authors": fitter & (second > threshold),
            "epsilon": tolerable & (gain + change > 0) & (second > (1 - epsilon) * threshold),
        }[_RULES[rule]]
        meets = alive[i] & (i >= settled) & (gap <= threshold)
        return alive & ~(meets & (index == jnp.where(wins, rival, i)))

    return jax.lax.fori_loop(0, len(fitness), take_turn, fitness > -jnp.inf)


def _relative_change(new: Array, old: Array) -> Array:
    return jnp.where(new == old, 0.0, (new - old) / jnp.abs(old))
