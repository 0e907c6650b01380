"""Dominated Novelty Search (Bahlous-Boldi, Faldor et al., 2025).

An individual's score is its mean distance to the k nearest fitter individuals, or to all of them
if there are fewer, or +inf if there are none. To survive, be better or be different.
"""

import functools
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nichekit import Competition, Context, Population, require
from nichekit.kit import Row
from nichekit_plugins.geometry import kept, neighbours, ranked

_TIES = ("strict", "inclusive", "older")


def dominated_novelty(
    fitness: ArrayLike, descriptors: ArrayLike, k: int = 3, ties: str = "strict"
) -> Array:
    """The exact DNS scores [N] of `fitness` [N] and `descriptors` [N, D].

    Works under `jit` and `vmap`, in memory linear in N. A fitness that is -inf, NaN or masked marks
    an empty slot, which scores -inf and is nobody's neighbour. `ties` says who counts as fitter at
    equal fitness: `"strict"` nobody, `"inclusive"` everybody else, `"older"` the lower index.
    """
    _check(k, ties)
    fitness, descriptors = (
        np.ma.filled(x.astype(float), np.nan) if np.ma.isMaskedArray(x) else x
        for x in (fitness, descriptors)
    )  # type: ignore
    fitness, descriptors = jnp.asarray(fitness, float), jnp.asarray(descriptors, float)
    if fitness.shape == (0,):
        return fitness
    require.shape("fitness", fitness, ("N",))
    require.shape("descriptors", descriptors, (len(fitness), "D"))
    return _scores(fitness, descriptors, k, ties)


@functools.partial(jax.jit, static_argnames=("k", "ties", "mesh"))
def _scores(
    fitness: Array, descriptors: Array, k: int, ties: str, mesh: Mesh | None = None
) -> Array:
    wanted, strict = _wanted(k, ties, len(fitness)), ties != "inclusive"
    found = ranked.nearest_ranked(descriptors, wanted, *_ranking(fitness, ties), mesh, strict)
    return _mean(fitness, found, ties)


def _ranking(fitness: Array, ties: str) -> tuple[Array, Array]:
    """Ranks and limits [n], such that j is fitter than i when `ranks[j] < limits[i]`."""
    alive = fitness > -jnp.inf
    ranks = limits = jnp.where(alive, -fitness, jnp.inf)
    if ties != "strict":
        order = jnp.argsort(ranks, stable=True)
        as_fit = jnp.searchsorted(ranks[order], ranks, side="right")
        ranks = jnp.zeros_like(as_fit).at[order].set(jnp.arange(len(order), dtype=as_fit.dtype))
        limits = as_fit if ties == "inclusive" else ranks
    return ranks, jnp.where(alive, limits, ranks.min())


def _wanted(k: int, ties: str, count: int) -> int:
    return min(k, count) + (ties == "inclusive")  # then each one finds itself first


def _mean(fitness: Array, squared: Array, ties: str) -> Array:
    others = squared[:, 1:] if ties == "inclusive" else squared
    return jnp.where(fitness > -jnp.inf, neighbours.mean_distance(others), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Memory:
    """In many dimensions, what the last generation learned. It saves work and changes no score."""

    bounds: Array | None
    found: neighbours.Neighbours | None
    survivors: int = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})


def dns(k: int = 3, ties: str = "older") -> Competition:
    """Dominated Novelty Search: the mean distance to the k nearest fitter individuals.

    `ties` is as for `dominated_novelty`. Under `"strict"`, a plateau can stop the search.
    """
    _check(k, ties)

    def init(key: Array, context: Context) -> _Memory:
        bounds, found = kept.start(context), None
        if bounds is not None:
            shape = (len(bounds), _wanted(k, ties, len(bounds)))
            found = neighbours.Neighbours(jnp.full(shape, jnp.inf), jnp.zeros(shape, jnp.int32))
        return _Memory(bounds, found, context.population_size, context.mesh)

    def compete(
        memory: _Memory, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Memory]:
        if memory.bounds is None or memory.found is None:
            return _scores(fitness, descriptors, k, ties, memory.mesh), memory
        new = kept.of_offspring(descriptors, fitness > -jnp.inf, memory.survivors)
        bounds, ranking = kept.extend(memory.bounds, new, new), _ranking(fitness, ties)
        found = kept.nearest_again(memory.found, descriptors, *ranking, bounds, memory.survivors)
        return _mean(fitness, found.squared, ties), replace(memory, bounds=bounds, found=found)

    def keep(memory: _Memory, indices: Array) -> _Memory:
        if memory.bounds is None or memory.found is None:
            return memory
        found = kept.reorder_neighbours(memory.found, indices)
        return replace(memory, bounds=kept.reorder(memory.bounds, indices, indices), found=found)

    def report(memory: _Memory, population: Population) -> dict[str, Array]:
        best = (population.alive & (population.fitness == population.fitness.max())).sum()
        return {"tied_for_best": jnp.where(best > 1, best / len(population.alive), 0.0)}

    def advise(row: Row) -> str | None:
        if ties != "strict" or row["tied_for_best"] <= 0.1:
            return None
        return (
            "Over a tenth of the population ties for the best fitness. They all score +inf, and "
            "can fill the population and stop the search. Set dns.ties='older' to prevent that."
        )

    return Competition(
        compete=compete, init=init, keep=keep, report=report, advise=advise, name="dns"
    )


def _check(k: int, ties: str) -> None:
    require.integer("k", k)
    require.choice("ties", ties, _TIES)
