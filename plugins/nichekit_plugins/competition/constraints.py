"""`feasible_first`, which adds constraints to any competition, and `auto`, which a space gets."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from nichekit import Competition, kit, require
from nichekit.kit import Tree
from nichekit_plugins.competition.scaling import scaled


def feasible_first(competition: Any = "dns", few: float = 0.25) -> Competition:
    """Runs a competition in which those whose extra `violation` is above 0 count as the least fit.

    The less they violate, the fitter they are. They may survive only while few are feasible.

    Args:
        competition: The competition to wrap. A task with a space has its own wrapped in this.
        few: The infeasible compete only while the living are at most this share of the survivors'
            and the offspring's slots.
    """
    inner: Competition = kit.component("competition", competition)
    require.number("few", few, most=1)

    def compete(
        state: Tree, key: Array, fitness: Array, descriptors: Array, **details: Tree
    ) -> tuple[Array, Tree, Tree]:
        if (violation := kit.violation(details["extras"])) is not None:
            places, feasible = _places(fitness, violation)
            room = max(1, round(few * len(fitness))) - feasible.sum()
            fitness = jnp.where(
                feasible | (places < room), merit(fitness, details["extras"]), -jnp.inf
            )
        scores, state, notes = kit.compete(inner, state, key, fitness, descriptors, **details)
        return jnp.where(fitness > -jnp.inf, scores, -jnp.inf), state, notes

    asks = tuple(dict.fromkeys(("extras", *kit.asks(inner))))
    return dataclasses.replace(inner, compete=compete, asks=asks, constrained=True)


def auto(competition: Any = "dns") -> Competition:
    """What a task with a space gets: DNS on scaled descriptors, with the feasible first.

    Args:
        competition: The rule at its heart.
    """
    wrapped = feasible_first(scaled(competition, units="auto"))
    return dataclasses.replace(wrapped, keeps_best=False, name="auto")


def merit(fitness: Array, extras: Mapping[str, Tree]) -> Array:
    """Fitness [n] in which the infeasible come after all others, the least violating first."""
    if (violation := kit.violation(extras)) is None:
        return fitness
    places, feasible = _places(fitness, violation)
    worst, best = (
        jnp.where(feasible.any(), extreme, 0)
        for extreme in (
            fitness.min(where=feasible, initial=jnp.inf),
            fitness.max(where=feasible, initial=-jnp.inf),
        )
    )
    span = jnp.maximum(best - worst, jnp.abs(worst))
    below = worst - jnp.where(span > 0, span, 1) * ((1 + places) / len(fitness))
    below = jnp.maximum(below, jnp.finfo(fitness.dtype).min)
    return jnp.where(feasible | (fitness == -jnp.inf), fitness, below)


def _places(fitness: Array, violation: Array) -> tuple[Array, Array]:
    """Each one's place among the infeasible, from 0 for the least violating, and who is feasible.

    Of two that violate equally the younger comes first, so that the search can cross a plateau.
    """
    alive = fitness > -jnp.inf
    feasible = alive & (violation == 0)
    order = jnp.lexsort((-jnp.arange(len(fitness)), violation, feasible | ~alive))
    return jnp.argsort(order), feasible
