"""Threshold-Elites: the unstructured archive of Cully and Demiris (2018), as a competition.

In index order, each individual meets its nearest living earlier neighbour. If that one is
farther than the threshold, both live. Otherwise the newcomer replaces it or is eliminated.
Survivors keep their fitness as their score.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, UserError, require
from nichekit.kit import Row
from nichekit_plugins.geometry import kept, neighbours
from nichekit_plugins.geometry.lookup import Lookup

_RULES = ("paper", "authors", "epsilon")
_LISTED = 3
LEARNED_THRESHOLD = 0.2  # the paper's, for an encoder's latent space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ThresholdState:
    threshold: Array
    settled: Array  # how many leading individuals do not meet each other again
    passed: Array  # how many the last competition left alive
    bounds: Array | None
    survivors: int = field(metadata={"static": True})


def threshold_elites(
    threshold: float | None = None, rule: str = "paper", k: int | None = None, epsilon: float = 0.1
) -> Competition:
    """Threshold-Elites: of two individuals within the threshold, only one survives.

    Args:
        threshold: The paper's l. By default, the task's own value.
        rule: When a newcomer wins. `"paper"`: it is fitter and more novel. `"authors"`: it is
            fitter and has no second neighbour within the threshold. `"epsilon"`: exclusive
            epsilon-dominance.
        k: Novelty is the mean distance to this many neighbours: 3, or 15 under `"epsilon"`.
        epsilon: The relative loss that `"epsilon"` tolerates in fitness or novelty.
    """
    if threshold is not None:
        require.positive("threshold", threshold)
    require.choice("rule", rule, _RULES)
    count = (15 if rule == "epsilon" else 3) if k is None else k
    require.integer("k", count)
    require.number("epsilon", epsilon, most=1)

    def init(key: Array, context: Context) -> ThresholdState:
        start = jnp.asarray(_default_threshold(context) if threshold is None else threshold, float)
        return ThresholdState(
            start, jnp.int32(0), jnp.int32(0), kept.start(context), context.population_size
        )

    def compete(
        state: ThresholdState, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, ThresholdState]:
        if state.bounds is not None:
            new = kept.of_offspring(descriptors, fitness > -jnp.inf, state.survivors)
            state = replace(state, bounds=kept.extend(state.bounds, new, new))
        alive = _filter(state, fitness, descriptors, rule, min(count, len(fitness)), epsilon)
        return jnp.where(alive, fitness, -jnp.inf), replace(
            state, passed=alive.sum(dtype=jnp.int32)
        )

    def keep(state: ThresholdState, indices: Array) -> ThresholdState:
        if state.bounds is None:
            return state
        return replace(state, bounds=kept.reorder(state.bounds, indices, indices))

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
        keep=keep,
        report=lambda state, population: {"cut_by_fitness": state.passed - population.alive.sum()},
        advise=advise,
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
    state: ThresholdState, fitness: Array, descriptors: Array, rule: str, k: int, epsilon: float
) -> Array:
    """Who is alive [n] once everybody has had their turn."""
    alive, index = fitness > -jnp.inf, jnp.arange(len(fitness), dtype=jnp.int32)
    ranks = jnp.where(alive, index, len(index))
    limits = jnp.where(alive & (index >= state.settled), index, 0)
    lookup = Lookup(descriptors, alive, state.bounds)
    listed = neighbours.nearest(descriptors, descriptors, _LISTED, ranks, limits, lookup.bounds)
    gaps = jnp.sqrt(listed.squared)
    # Turns only ever remove neighbours, so whoever has none in reach now needs no turn.
    contested = gaps[:, 0] <= state.threshold
    turns = jnp.nonzero(contested, size=len(index))[0]
    needed = 1 if rule == "paper" else 2

    def take_turn(turn: Array, alive: Array) -> Array:
        i = turns[turn]
        standing = alive[listed.indices[i]]

        def from_list() -> tuple[Array, Array, Array]:
            left = jnp.where(standing, gaps[i], jnp.inf)
            first = standing.argmax()
            return listed.indices[i, first], left[first], left.at[first].set(jnp.inf).min()

        def from_everyone() -> tuple[Array, Array, Array]:
            squared, indices = lookup.around(i, alive & (index < i), 2)
            return indices[0], jnp.sqrt(squared[0]), jnp.sqrt(squared[1])

        used_up = (standing.sum() < needed) & (gaps[i, -1] <= state.threshold)
        rival, gap, second_gap = jax.lax.cond(used_up, from_everyone, from_list)
        close = gap <= state.threshold
        gain = _relative_change(fitness[i], fitness[rival])

        def novel_enough() -> Array:
            others = alive & (index < i) & (index != rival)
            own, rivals = (
                neighbours.mean_distance(lookup.around(j, others, k).squared) for j in (i, rival)
            )
            if rule == "paper":
                return (own > rivals) | ~others.any()
            change = _relative_change(own, rivals)
            return (change >= -epsilon) & (gain + change > 0)

        wins = close & (fitness[i] > fitness[rival])
        if rule == "authors":
            wins &= second_gap > state.threshold
        else:
            if rule == "epsilon":
                wins = close & (gain >= -epsilon) & (second_gap > (1 - epsilon) * state.threshold)
            wins = jax.lax.cond(wins, novel_enough, lambda: jnp.array(False))
        return alive.at[jnp.where(wins, rival, i)].set(~close)

    return jax.lax.fori_loop(0, contested.sum(), take_turn, alive)


def _relative_change(new: Array, old: Array) -> Array:
    return jnp.where(new == old, 0.0, (new - old) / jnp.abs(old))
