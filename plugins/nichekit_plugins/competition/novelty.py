"""Competitions on novelty, which is the mean distance to the k nearest living neighbours.

Novelty search (Lehman and Stanley, 2011) scores novelty alone. With local competition, it ranks
individuals by two objectives: novelty, and the number of those neighbours that are less fit.
NSGA-II (Deb et al., 2002) here has fitness and novelty as its objectives.

None of them keeps an archive beside the population. `distance` is as for `dns`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from nichekit import require
from nichekit_plugins.competition.pareto import pareto_scores
from nichekit_plugins.geometry import distance_kinds, neighbours
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance

Rule = Callable[[Array, Array], Array]


def novelty_search(k: int = 15, distance: Distance = EUCLIDEAN) -> Rule:
    """Novelty search: the mean distance to the k nearest neighbours, whatever their fitness."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        return jnp.where(
            fitness > -jnp.inf, _novelty_and_wins(fitness, descriptors, k, distance)[0], -jnp.inf
        )

    return _check_and_tag(scores, k, distance)


def nslc(k: int = 15, distance: Distance = EUCLIDEAN) -> Rule:
    """Novelty search with local competition: novelty against neighbours beaten, by Pareto rank."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        novelty, beaten = _novelty_and_wins(fitness, descriptors, k, distance)
        return pareto_scores(beaten.astype(novelty.dtype), novelty, fitness > -jnp.inf)

    return _check_and_tag(scores, k, distance)


def nsga2(k: int = 15, distance: Distance = EUCLIDEAN) -> Rule:
    """NSGA-II's ranking over fitness and novelty: by front, then by crowding distance."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        return pareto_scores(
            fitness, _novelty_and_wins(fitness, descriptors, k, distance)[0], fitness > -jnp.inf
        )

    return _check_and_tag(scores, k, distance)


def _check_and_tag(rule: Any, k: int, distance: Distance) -> Rule:
    """Checks the settings, and returns the rule with its `scale_free` attribute set."""
    require.integer("k", k)
    distance_kinds.check(distance)
    rule.scale_free = distance_kinds.is_scale_free(distance)
    return rule


def _novelty_and_wins(
    fitness: Array, descriptors: Array, k: int, distance: Distance
) -> tuple[Array, Array]:
    """Each individual's novelty [n], and how many of its neighbours are less fit [n]."""
    near = neighbours.nearest_others(
        descriptors, fitness > -jnp.inf, min(k, len(fitness)), distance
    )
    beaten = (near.squared < jnp.inf) & (fitness[near.indices] < fitness[:, None])
    return neighbours.mean_distance(near.squared, distance), beaten.sum(1)
