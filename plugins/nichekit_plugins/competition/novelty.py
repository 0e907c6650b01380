"""Competitions on novelty: the mean distance to the k nearest living neighbours.

Novelty search (Lehman and Stanley, 2011) scores novelty alone. With local competition, it ranks
novelty against the number of those neighbours that are less fit. NSGA-II (Deb et al., 2002) here
ranks fitness against novelty. None keeps an archive beside the population.
`distance` is as for DNS.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from nichekit import require
from nichekit_plugins.competition.pareto import pareto_scores
from nichekit_plugins.geometry import measures, neighbours
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance

Rule = Callable[[Array, Array], Array]


def novelty_search(k: int = 15, distance: Distance = EUCLIDEAN) -> Rule:
    """Novelty search: the mean distance to the k nearest neighbours, whatever their fitness."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        return jnp.where(
            fitness > -jnp.inf, _survey(fitness, descriptors, k, distance)[0], -jnp.inf
        )

    return _checked(scores, k, distance)


def nslc(k: int = 15, distance: Distance = EUCLIDEAN) -> Rule:
    """Novelty search with local competition: novelty against neighbours beaten, by Pareto rank."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        novelty, beaten = _survey(fitness, descriptors, k, distance)
        return pareto_scores(beaten.astype(novelty.dtype), novelty, fitness > -jnp.inf)

    return _checked(scores, k, distance)


def nsga2(k: int = 15, distance: Distance = EUCLIDEAN) -> Rule:
    """NSGA-II's ranking over fitness and novelty: by front, then by crowding distance."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        return pareto_scores(
            fitness, _survey(fitness, descriptors, k, distance)[0], fitness > -jnp.inf
        )

    return _checked(scores, k, distance)


def _checked(rule: Any, k: int, distance: Distance) -> Rule:
    require.integer("k", k)
    measures.check(distance)
    rule.scale_free = measures.is_scale_free(distance)
    return rule


def _survey(fitness: Array, descriptors: Array, k: int, distance: Distance) -> tuple[Array, Array]:
    """Each individual's novelty [n], and how many of its neighbours are less fit [n]."""
    found = neighbours.nearest_others(
        descriptors, fitness > -jnp.inf, min(k, len(fitness)), distance
    )
    beaten = (found.squared < jnp.inf) & (fitness[found.indices] < fitness[:, None])
    return neighbours.mean_distance(found.squared, distance), beaten.sum(1)
