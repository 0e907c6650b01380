"""Threshold-Elites: the unstructured archive of Cully and Demiris (2018), as a competition.

In index order, each individual is compared with its nearest living earlier neighbour. If that
neighbour is farther than the threshold, both live. Otherwise the newcomer either replaces it or is
eliminated. Survivors keep their fitness as their score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, UserError, require
from nichekit.kit import Row
from nichekit_plugins.geometry import distance_kinds, neighbours, removal, tiles
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance

_RULES = ("paper", "authors", "epsilon")
LEARNED_THRESHOLD = 0.2  # the paper's, for an encoder's latent space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ThresholdState:
    threshold: Array
    settled: Array  # how many leading individuals are not compared with each other again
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
        threshold: The distance within which two individuals compete, which is the paper's l. By
            default, the task's own value.
        rule: When a newcomer replaces its neighbour. Under `"paper"`, if it is fitter and more
            novel. Under `"authors"`, if it is fitter and has no second neighbour within the
            threshold. Under `"epsilon"`, by exclusive epsilon-dominance.
        k: Novelty is the mean distance to this many neighbours: by default 3, or 15 under
            `"epsilon"`.
        epsilon: The relative loss that `"epsilon"` tolerates in fitness or novelty.
        distance: The kind of distance, as for `dns`. With any but the Euclidean, you must set the
            threshold.
    """
    distance_kinds.check(distance)
    distance_kinds.require_explicit_length("threshold", threshold, distance)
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
        scalars = jnp.asarray(state.threshold, float), state.settled, jnp.asarray(epsilon, float)
        settings: dict[str, Any] = {"rule": _RULES.index(rule), "k": min(count, len(fitness))}
        operands = jnp.asarray(descriptors, float), jnp.asarray(fitness, float), *scalars
        alive = removal.apply_rule("threshold_filter", _filter, distance, *operands, **settings)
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
        scale_free=distance_kinds.is_scale_free(distance),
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
    squared_from: Callable[[Array], Array],
    fitness: Array,
    threshold: Array,
    settled: Array,
    epsilon: Array,
    rule: int,
    k: int,
) -> Array:
    """Applies the rule to each individual in index order, and returns who is left alive [n].

    `squared_from(i)` gives the squared distances from individual i. On a CPU,
    `geometry.compiled.removal` does the same more quickly.
    """
    index = jnp.arange(len(fitness))

    def nearest_among(i: Array, among: Array, count: int) -> tiles.Neighbours:
        return tiles.smallest(jnp.where(among, squared_from(i), jnp.inf), count)

    def loser_of_turn(i: Array, alive: Array) -> Array:
        """Who is eliminated when i takes its turn among those still `alive`, or -1."""
        near = nearest_among(i, alive & (index < i), 2)
        rival, (gap, second_gap) = near.indices[0], distance_kinds.signed_root(near.squared)
        others = alive & (index < i) & (index != rival)
        novelty, rival_novelty = (
            neighbours.signed_mean(nearest_among(j, others, k).squared) for j in (i, rival)
        )
        fitness_change, novelty_change = (
            _relative_change(fitness[i], fitness[rival]),
            _relative_change(novelty, rival_novelty),
        )
        fitter, tolerable = (
            fitness[i] > fitness[rival],
            (fitness_change >= -epsilon) & (novelty_change >= -epsilon),
        )
        wins = {
            "paper": fitter & ((novelty > rival_novelty) | ~others.any()),
            "authors": fitter & (second_gap > threshold),
            "epsilon": tolerable
            & (fitness_change + novelty_change > 0)
            & (second_gap > (1 - epsilon) * threshold),
        }[_RULES[rule]]
        contested = alive[i] & (i >= settled) & (gap <= threshold)
        return jnp.where(contested, jnp.where(wins, rival, i), -1)

    def take_turn(i: Array, alive: Array) -> Array:
        return alive & (index != loser_of_turn(i, alive))

    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(0, len(fitness), take_turn, fitness > -jnp.inf),
        default=lambda: _all_turns_at_once(loser_of_turn, fitness > -jnp.inf),
    )


def _all_turns_at_once(loser_of_turn: Callable[[Array, Array], Array], alive: Array) -> Array:
    """Returns who is left after every turn, in a few rounds where a GPU would need n steps.

    In a round, each turn supposes that the earlier ones end as they did in the last round. The
    first turn that was wrong is then right, so the rounds stop changing at the very outcome of
    taking turns in order. Few turns affect each other, and so that comes soon. A large pool is
    taken in blocks of turns, to keep the memory linear.
    """
    count, index = len(alive), jnp.arange(len(alive))
    size = min(count, max(1, tiles.TILE**2 // count))

    def settle_block(alive: Array, turns: Array) -> tuple[Array, None]:
        def lost_in(losers: Array) -> Array:
            """The turn in which each individual is eliminated, or `count` if there is none."""
            return jnp.where(losers[:, None] == index, turns[:, None], count).min(0)

        def play_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            _, before = carry
            alive_at_turn = alive & (lost_in(before) >= turns[:, None])
            losers = jax.vmap(loser_of_turn)(turns, alive_at_turn)
            return (losers != before).any(), losers

        nobody = jnp.full(size, -1, index.dtype)
        first = jnp.array(True), nobody
        _, losers = jax.lax.while_loop(lambda carry: carry[0], play_round, first)
        return alive & (lost_in(losers) == count), None

    # The first block is filled up with turn 0, in which nobody can lose.
    turns = jnp.pad(index, (-count % size, 0)).reshape(-1, size)
    return jax.lax.scan(settle_block, alive, turns)[0]


def _relative_change(new: Array, old: Array) -> Array:
    return jnp.where(new == old, 0.0, (new - old) / jnp.abs(old))
