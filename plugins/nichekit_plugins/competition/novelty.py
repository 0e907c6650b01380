"""Competitions on novelty: the mean distance to the k nearest living neighbours.

Novelty search (Lehman and Stanley, 2011) scores novelty alone. With local competition, it ranks
novelty against the number of those neighbours that are less fit. NSGA-II (Deb et al., 2002) here
ranks fitness against novelty. None keeps an archive beside the population.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from nichekit import require
from nichekit_plugins.competition.pareto import pareto_scores
from nichekit_plugins.geometry import neighbours

Rule = Callable[[Array, Array], Array]


def novelty_search(k: int = 15) -> Rule:
    """Novelty search: the mean distance to the k nearest neighbours, whatever their fitness."""
    require.integer("k", k)

    def scores(fitness: Array, descriptors: Array) -> Array:
        return jnp.where(fitness > -jnp.inf, _survey(fitness, descriptors, k)[0], -jnp.inf)

    return scores


def nslc(k: int = 15) -> Rule:
    """Novelty search with local competition: novelty against neighbours beaten, by Pareto rank."""
    require.integer("k", k)

    def scores(fitness: Array, descriptors: Array) -> Array:
        novelty, beaten = _survey(fitness, descriptors, k)
        return pareto_scores(beaten.astype(novelty.dtype), novelty, fitness > -jnp.inf)

    return scores


def nsga2(k: int = 15) -> Rule:
    """NSGA-II's ranking over fitness and novelty: by front, then by crowding distance."""
    require.integer("k", k)

    def scores(fitness: Array, descriptors: Array) -> Array:
        return pareto_scores(fitness, _survey(fitness, descriptors, k)[0], fitness > -jnp.inf)

    return scores


def _survey(fitness: Array, descriptors: Array, k: int) -> tuple[Array, Array]:
    """Each individual's novelty [n], and how many of its neighbours are less fit [n]."""
    found = neighbours.nearest_others(descriptors, fitness > -jnp.inf, min(k, len(fitness)))
    beaten = (found.squared < jnp.inf) & (fitness[found.indices] < fitness[:, None])
    return neighbours.mean_distance(found.squared), beaten.sum(1)
