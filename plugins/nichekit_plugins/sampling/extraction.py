"""Extract-QD (Flageat et al., arXiv 2502.06585), on the grid of the run's competition.

Each cell keeps its few best individuals. A share of each batch draws some of those, with weight
exp(-rank in the cell), evaluates them again, and puts them back by their means. Only the best of
each cell is in the population, so only those breed and are measured.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, Merged, Population, Sampling, UserError, kit, require
from nichekit_plugins.geometry import grids
from nichekit_plugins.sampling import draws


class _ExtractionState(NamedTuple):
    grid: grids.Grid
    reserve: Population  # all but the best of each cell
    ranks: Array  # each reserve member's rank in its cell, from 1
    chosen: Array  # the slots, among the survivors and then the reserve, that are being evaluated


def extraction(depth: int = 8, share: float = 0.25) -> Sampling:
    """Extract-QD: cells keep runners-up, and a share of the batch samples the leaders again.

    Args:
        depth: How many individuals each cell keeps.
        share: The share of the batch that is spent on evaluating those individuals again.
    """
    require.count("depth", depth, least=2)
    require.positive("share", share)
    require.number("share", share, most=0.9)

    def offspring(batch_size: int) -> int:
        return batch_size - max(1, round(share * batch_size))

    def init(key: Array, context: Context) -> _ExtractionState:
        assert context.population
        if context.centroids is None:
            raise UserError("Extract-QD needs a competition with cells, such as map_elites.")
        if len(context.centroids) != context.population_size:
            raise UserError(
                f"Extract-QD needs a slot for each cell. Set population_size to "
                f"{len(context.centroids)}, not {context.population_size}."
            )
        size, spent = context.population_size, context.batch_size - offspring(context.batch_size)
        return _ExtractionState(
            grids.from_centroids(context.centroids, grids.bounds_of(context)),
            kit.empty_like(context.population, size * (depth - 1)),
            jnp.zeros(size * (depth - 1), jnp.int32),
            jnp.zeros(min(spent, size * depth), jnp.int32),
        )

    def choose(
        state: _ExtractionState, key: Array, living: Population
    ) -> tuple[_ExtractionState, Population]:
        everyone, ranks = (
            kit.join(living, state.reserve),
            jnp.pad(state.ranks, (len(living.alive), 0)),
        )
        chosen = draws.draw_slots(key, everyone, -1.0 * ranks, len(state.chosen))
        return state._replace(chosen=chosen), kit.rows(everyone, chosen)

    def merge(
        state: _ExtractionState, living: Population, new: Population, fresh: Population, judge: Any
    ) -> Merged:
        old = draws.add_samples(kit.join(living, state.reserve), state.chosen, fresh)
        everyone, count = kit.join(old, new), len(old.alive)
        ranks = _ranks(everyone, state.grid.cells(everyone.descriptors, everyone.alive), depth)
        reserve, slots = _pack(everyone, (ranks > 0) & (ranks < depth), len(state.ranks))
        leaders = _pack(old, ranks[:count] == 0, len(living.alive))[0]
        leaders = kit.rows(leaders, jnp.argsort(jnp.where(leaders.alive, leaders.ids, 2**31 - 1)))
        entrants = kit.vacate(new, ranks[count:] == 0)
        return Merged(
            state._replace(reserve=reserve, ranks=ranks[slots]),
            leaders,
            entrants,
            judge(living, new),
        )

    return Sampling(offspring=offspring, init=init, choose=choose, merge=merge, name="extraction")


def _ranks(everyone: Population, cells: Array, depth: int) -> Array:
    """Each individual's rank by fitness in its cell, from 0 for the best, and at most `depth`."""
    fitness, ranks = everyone.fitness, jnp.full(len(cells), depth, jnp.int32)
    for rank in range(depth):
        leading = grids.elite_scores(fitness, cells, len(cells)) > -jnp.inf
        fitness, ranks = jnp.where(leading, -jnp.inf, fitness), jnp.where(leading, rank, ranks)
    return ranks


def _pack(everyone: Population, kept: Array, size: int) -> tuple[Population, Array]:
    """Gathers the individuals in the mask `kept` into `size` slots, with their old slots."""
    slots = jnp.nonzero(kept, size=size)[0]
    return kit.vacate(kit.rows(everyone, slots), jnp.arange(size) < kept.sum()), slots
