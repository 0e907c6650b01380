"""The archives of CMA-ME and CMA-MAE (Fontaine and Nikolaidis, 2023), as a competition.

Each cell has a threshold t. An offspring with fitness f > t is accepted, and f - t is its
improvement. The best that a cell accepts replaces its occupant, even a fitter one. If a cell
accepts k with mean m, t becomes (1 - rate)^k t + (1 - (1 - rate)^k) m.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, require
from nichekit.kit import Row
from nichekit_plugins.competition import archives
from nichekit_plugins.geometry import grids
from nichekit_plugins.geometry.layouts import Centroids, Layout, Shape

_OUTLYING = 10  # times as far below the median as the best is above it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Annealed(archives.Archive):
    thresholds: Array  # [C]


def annealed_grid(
    rate: float = 0.01,
    lowest: float | None = None,
    centroids: Centroids = "cvt",
    samples: int = 50_000,
    shape: Shape = None,
) -> Competition:
    """MAP-Elites whose cells' thresholds rise slowly. It notes each offspring's improvement.

    Args:
        rate: How fast thresholds rise. At 1, as in CMA-ME, a threshold is its occupant's fitness,
            and an empty cell accepts anybody, who is noted as `new`.
        lowest: Below a rate of 1, the first threshold. By default minus the task's offset, or
            less if that would shut out most of the first batch.
        centroids: As for `map_elites`.
        samples: Likewise.
        shape: Likewise.
    """
    require.number("rate", rate, most=1)
    if lowest is not None:
        require.number("lowest", lowest, least=-math.inf)
    layout = Layout(centroids, samples, shape, competes=True)
    elitist = not isinstance(rate, jax.core.Tracer) and rate == 1

    def init(key: Array, context: Context) -> _Annealed:
        size = context.population_size
        first = -math.inf if elitist else -context.task.fitness_offset if lowest is None else lowest
        grid = layout.archive(key, size, context)
        thresholds = jnp.full(len(grid.centroids), first, float)
        return _Annealed(*archives.fields(grid, context), thresholds)

    def compete(
        state: _Annealed, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _Annealed, dict[str, Array]]:
        count, offspring = len(state.thresholds), jnp.arange(len(fitness)) >= state.survivors
        cells, state = archives.cells_of(state, fitness, descriptors)
        before = jnp.asarray(state.thresholds)
        if elitist:
            before = grids.best_fitness(jnp.where(offspring, -jnp.inf, fitness), cells, count)
        elif lowest is None:
            before = lowered(before, fitness, state.survivors)
        accepted, new = offspring & (fitness > before[cells]), before[cells] == -jnp.inf
        taken = jnp.zeros(count, jnp.int32).at[cells].add(accepted)
        standing = jnp.where(accepted | ~offspring & (taken[cells] == 0), fitness, -jnp.inf)
        if elitist:
            after = grids.best_fitness(standing, cells, count)
        else:
            total = jnp.zeros_like(before).at[cells].add(jnp.where(accepted, fitness, 0))
            after = before + (1 - (1 - rate) ** taken) * (total / jnp.maximum(taken, 1) - before)
        notes = {
            "improvement": fitness - jnp.where(new, 0, before[cells]),
            "accepted": accepted,
            "new": new,
        }
        return grids.elite_scores(standing, cells, count), replace(state, thresholds=after), notes

    def advise(row: Row) -> str | None:
        if row["population_size"] or lowest is None:
            return None
        return f"No offspring is fitter than annealed_grid.lowest = {lowest}. Lower it."

    return Competition(
        advise=advise,
        compete=compete,
        init=init,
        keep=archives.keep,
        centroids=lambda state: state.grid.centroids,
        scale_free=True,
        name="annealed_grid",
    )


def lowered(floor: Array, fitness: Array, survivors: int) -> Array:
    """The lowest threshold, moved well below a first batch most of which would not pass it."""
    alive = fitness > -jnp.inf
    shut_out = 2 * (alive & (fitness <= floor.min())).sum() > alive.sum()
    return jax.lax.cond(
        shut_out & ~alive[:survivors].any(),
        lambda: jnp.full_like(floor, _below(fitness[survivors:])),
        lambda: floor,
    )


def _below(fitness: Array) -> Array:
    """A penalty far under the rest does not count, or it would dwarf every gain in fitness."""
    alive, best = fitness > -jnp.inf, fitness.max()
    middle = -jnp.sort(-fitness)[alive.sum() // 2]
    ordinary = (best == middle) | (fitness >= middle - _OUTLYING * (best - middle))
    worst = fitness.min(where=alive & ordinary, initial=jnp.inf)
    margin = jnp.maximum(best - worst, 1e-3 * jnp.abs(worst))
    return worst - jnp.where(margin > 0, margin, 1)
