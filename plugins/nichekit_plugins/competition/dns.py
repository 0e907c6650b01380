"""Dominated Novelty Search (Bahlous-Boldi, Faldor et al., 2025).

An individual's score is its mean distance to the k nearest fitter individuals, or to all of them
if there are fewer, or +inf if there are none. To survive, be better or be different.
"""

import functools
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nichekit import Competition, Context, Population, contracts, require
from nichekit.types import Row
from nichekit_plugins.geometry import neighbours, ranked

_TIES = ("strict", "inclusive", "older")


def dominated_novelty(
    fitness: ArrayLike, descriptors: ArrayLike, k: int = 3, ties: str = "strict"
) -> Array:
    """The exact DNS scores [N] of `fitness` [N] and `descriptors` [N, D].

    Works under `jit` and `vmap`, in memory linear in N. A fitness of -inf or NaN marks an empty
    slot, which scores -inf and is nobody's neighbour. `ties` says who counts as fitter at equal
    fitness: `"strict"` nobody, `"inclusive"` everybody else, `"older"` the lower index.
    """
    _check(k, ties)
    fitness, descriptors = jnp.asarray(fitness, float), jnp.asarray(descriptors, float)
    if fitness.shape == (0,):
        return fitness
    contracts.shape("fitness", fitness, ("N",))
    contracts.shape("descriptors", descriptors, (len(fitness), "D"))
    return _scores(fitness, descriptors, k, ties)


@functools.partial(jax.jit, static_argnames=("k", "ties", "mesh"))
def _scores(
    fitness: Array,
    descriptors: Array,
    k: int,
    ties: str,
    bounds: Array | None = None,
    mesh: Mesh | None = None,
) -> Array:
    alive, count = fitness > -jnp.inf, len(fitness)
    # j is a neighbour of i when ranks[j] < limits[i].
    ranks = limits = jnp.where(alive, -fitness, jnp.inf)
    if ties != "strict":
        order = jnp.argsort(ranks, stable=True)
        as_fit = jnp.searchsorted(ranks[order], ranks, side="right")
        ranks = jnp.zeros_like(as_fit).at[order].set(jnp.arange(count, dtype=as_fit.dtype))
        limits = as_fit if ties == "inclusive" else ranks
    limits = jnp.where(alive, limits, ranks.min())
    itself = int(ties == "inclusive")  # then each one finds itself first, at distance 0
    found = ranked.nearest_ranked(
        descriptors, min(k, count) + itself, ranks, limits, bounds, mesh, strict=not itself
    )
    return jnp.where(alive, neighbours.mean_distance(found[:, itself:]), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Memory:
    bounds: Array | None  # [N + B, N + B] lower bounds on squared distances, if they are kept
    survivors: int = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})


def dns(k: int = 3, ties: str = "strict") -> Competition:
    """Dominated Novelty Search: the mean distance to the k nearest fitter individuals."""
    _check(k, ties)

    def init(key: Array, context: Context) -> _Memory:
        count = context.population_size + context.batch_size
        worth = ranked.worth_keeping_bounds(count, context.descriptor_size)
        kept = worth and context.fixed_descriptors and not context.mesh
        bounds = jnp.zeros((count, count), jnp.float32) if kept else None
        return _Memory(bounds, context.population_size, context.mesh)

    def compete(
        memory: _Memory, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Memory]:
        if memory.bounds is not None:
            alive = fitness > -jnp.inf
            bounds = ranked.extend_bounds(memory.bounds, descriptors, alive, memory.survivors)
            memory = replace(memory, bounds=bounds)
        return _scores(fitness, descriptors, k, ties, memory.bounds, memory.mesh), memory

    def keep(memory: _Memory, indices: Array) -> _Memory:
        if memory.bounds is None:
            return memory
        return replace(memory, bounds=ranked.reorder_bounds(memory.bounds, indices))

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
