"""Dominated Novelty Search (Bahlous-Boldi, Faldor et al., 2025).

An individual's score is its mean distance to the k nearest fitter individuals, or to all of them
if there are fewer, or +inf if there are none. To survive, be better or be different.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nichekit import Competition, Population, require
from nichekit.kit import Row
from nichekit_plugins.geometry import distance_kinds, neighbour_cache, neighbours
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance
from nichekit_plugins.geometry.neighbour_cache import NeighbourCache

_TIES = ("strict", "inclusive", "older")


def dominated_novelty(
    fitness: ArrayLike,
    descriptors: ArrayLike,
    k: int = 3,
    ties: str = "strict",
    distance: Distance = EUCLIDEAN,
) -> Array:
    """The exact DNS scores [N] of `fitness` [N] and `descriptors` [N, D].

    Works under `jit` and `vmap`, in memory linear in N. A fitness that is -inf, NaN or masked marks
    an empty slot, which scores -inf and is nobody's neighbour. `ties` says who counts as fitter at
    equal fitness: `"strict"` nobody, `"inclusive"` everybody else, `"older"` the lower index.
    A dict of arrays [N, ...], such as a policy's genotypes, counts as their elements side by side.

    `distance` is `"euclidean"`, `"cosine"`, `"manhattan"` or `"hamming"`, as SciPy defines them, or
    a JAX function `(mine, theirs)` of two descriptors, which need not be symmetric.
    """
    _check(k, ties, distance)
    fitness, descriptors = _as_array(fitness), _as_array(_as_rows(descriptors))
    if fitness.shape == (0,):
        return fitness.astype(float)
    require.shape("fitness", fitness, ("N",))
    require.shape("descriptors", descriptors, (len(fitness), "D"))
    return _scores(fitness, descriptors, k, ties, distance)


def _as_rows(descriptors: Any) -> Any:
    """Joins a dict of arrays [N, ...] into one array [N, D]. Anything else is left as it is."""
    if not isinstance(descriptors, Mapping):
        return descriptors
    return jnp.hstack([_as_array(x).reshape(len(x), -1) for x in jax.tree.leaves(descriptors)])


def _as_array(values: Any) -> Array:
    """Converts to a JAX array, with NaN for each masked value."""
    if isinstance(values, Array):
        return values
    masked = np.ma.isMaskedArray(values)
    return jnp.asarray(np.ma.filled(values.astype(float), np.nan) if masked else values, float)


@functools.partial(jax.jit, static_argnames=("k", "ties", "distance", "mesh"))
def _scores(
    fitness: Array,
    descriptors: Array,
    k: int,
    ties: str,
    distance: Distance,
    mesh: Mesh | None = None,
) -> Array:
    fitness, descriptors = fitness.astype(float), descriptors.astype(float)
    squared = neighbours.to_fitter(fitness, descriptors, min(k, len(fitness)), ties, mesh, distance)
    return _scores_from_neighbours(fitness, squared, distance)


def cached_scores(
    cache: NeighbourCache | None,
    fitness: Array,
    descriptors: Array,
    k: int,
    ties: str,
    distance: Distance,
    mesh: Mesh | None = None,
) -> tuple[Array, NeighbourCache | None]:
    """Returns the DNS scores and the new cache. The old `cache` is used if it fits."""
    if mesh or cache is None or not neighbour_cache.fits(cache, descriptors, distance):
        return _scores(fitness, descriptors, k, ties, distance, mesh), cache
    fitness, descriptors = jnp.asarray(fitness, float), jnp.asarray(descriptors, float)
    squared, cache = neighbour_cache.to_fitter(cache, fitness, descriptors, k, ties, distance)
    return _scores_from_neighbours(fitness, squared, distance), cache


@functools.partial(jax.jit, static_argnames="distance")
def _scores_from_neighbours(fitness: Array, squared: Array, distance: Distance) -> Array:
    return jnp.where(fitness > -jnp.inf, neighbours.mean_distance(squared, distance), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    cached_neighbours: NeighbourCache | None
    mesh: Mesh | None = field(metadata={"static": True})


def dns(k: int = 3, ties: str = "older", distance: Distance = EUCLIDEAN) -> Competition:
    """Dominated Novelty Search: the mean distance to the k nearest fitter individuals.

    `ties` and `distance` are as for `dominated_novelty`. Under `ties="strict"`, a plateau of equal
    fitness can stop the search.
    """
    _check(k, ties, distance)

    def compete(
        state: _State, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _State]:
        scores, cache = cached_scores(
            state.cached_neighbours, fitness, descriptors, k, ties, distance, state.mesh
        )
        return scores, _State(cache, state.mesh)

    def report(state: _State, population: Population) -> dict[str, Array]:
        tied = (population.alive & (population.fitness == population.fitness.max())).sum()
        return {"tied_for_best": jnp.where(tied > 1, tied / len(population.alive), 0.0)}

    def advise(row: Row) -> str | None:
        if ties != "strict" or row["tied_for_best"] <= 0.1:
            return None
        return (
            "Over a tenth of the population ties for the best fitness. They all score +inf, and "
            "can fill the population and stop the search. Set dns.ties='older' to prevent that."
        )

    return Competition(
        compete=compete,
        init=lambda key, context: _State(neighbour_cache.empty(context, k, distance), context.mesh),
        keep=lambda state, indices: _State(
            neighbour_cache.keep(state.cached_neighbours, indices), state.mesh
        ),
        report=report,
        advise=advise,
        scale_free=distance_kinds.is_scale_free(distance),
        name="dns",
    )


def _check(k: int, ties: str, distance: Distance) -> None:
    distance_kinds.check(distance)
    require.integer("k", k)
    require.choice("ties", ties, _TIES)
