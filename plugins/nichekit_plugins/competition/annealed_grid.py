"""The archives of CMA-ME and CMA-MAE (Fontaine and Nikolaidis, 2023), as a competition.

Each cell has a threshold t. An offspring with fitness f > t is accepted, and f - t is its
improvement. The best offspring that a cell accepts replaces its occupant, even a fitter one. If a
cell accepts k offspring of mean fitness m, t becomes (1 - rate)^k t + (1 - (1 - rate)^k) m.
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

# A fitness is an outlier if it is this many times as far below the median as the best is above it.
_OUTLYING = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AnnealedArchive(archives.Archive):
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
        rate: How fast the thresholds rise. At 1, as in CMA-ME, a cell's threshold is its occupant's
            fitness, and an empty cell accepts any offspring, which is then noted as `new`.
        lowest: The threshold that every cell starts with, if the rate is below 1. By default it is
            minus the task's offset, or less if that would shut out most of the first batch.
        centroids: The kind of grid, or its centroids, as for `map_elites`.
        samples: The number of random points that a CVT is made from.
        shape: The bins of a regular grid along each axis.
    """
    require.number("rate", rate, most=1)
    if lowest is not None:
        require.number("lowest", lowest, least=-math.inf)
    layout = Layout(centroids, samples, shape, competes=True)
    elitist = not isinstance(rate, jax.core.Tracer) and rate == 1

    def init(key: Array, context: Context) -> _AnnealedArchive:
        size = context.population_size
        if elitist:
            first_threshold = -math.inf
        else:
            first_threshold = -context.task.fitness_offset if lowest is None else lowest
        grid = layout.competition_grid(key, size, context)
        thresholds = jnp.full(len(grid.centroids), first_threshold, float)
        return _AnnealedArchive(*archives.initial_fields(grid, context), thresholds)

    def compete(
        state: _AnnealedArchive, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _AnnealedArchive, dict[str, Array]]:
        count, is_offspring = len(state.thresholds), jnp.arange(len(fitness)) >= state.survivors
        cells, state = archives.cells_of(state, fitness, descriptors)
        old_thresholds = jnp.asarray(state.thresholds)
        if elitist:
            old_thresholds = grids.best_fitness(
                jnp.where(is_offspring, -jnp.inf, fitness), cells, count
            )
        elif lowest is None:
            old_thresholds = lower_for_first_batch(old_thresholds, fitness, state.survivors)
        accepted, new = (
            is_offspring & (fitness > old_thresholds[cells]),
            old_thresholds[cells] == -jnp.inf,
        )
        accepted_counts = jnp.zeros(count, jnp.int32).at[cells].add(accepted)
        eligible_fitness = jnp.where(
            accepted | ~is_offspring & (accepted_counts[cells] == 0), fitness, -jnp.inf
        )
        if elitist:
            new_thresholds = grids.best_fitness(eligible_fitness, cells, count)
        else:
            total = jnp.zeros_like(old_thresholds).at[cells].add(jnp.where(accepted, fitness, 0))
            new_thresholds = old_thresholds + (1 - (1 - rate) ** accepted_counts) * (
                total / jnp.maximum(accepted_counts, 1) - old_thresholds
            )
        notes = {
            "improvement": fitness - jnp.where(new, 0, old_thresholds[cells]),
            "accepted": accepted,
            "new": new,
        }
        return (
            grids.elite_scores(eligible_fitness, cells, count),
            replace(state, thresholds=new_thresholds),
            notes,
        )

    def advise(row: Row) -> str | None:
        if row["population_size"] or lowest is None:
            return None
        return f"No offspring is fitter than annealed_grid.lowest = {lowest}. Lower it."

    return Competition(
        keeps_best=False,
        advise=advise,
        compete=compete,
        init=init,
        keep=archives.keep,
        centroids=lambda state: state.grid.centroids,
        scale_free=True,
        name="annealed_grid",
    )


def lower_for_first_batch(floor: Array, fitness: Array, survivors: int) -> Array:
    """Returns `floor`, or a far lower threshold if most of the first batch would not pass it.

    A batch counts as the first while none of the `survivors` leading slots is alive.
    """
    alive = fitness > -jnp.inf
    shut_out = 2 * (alive & (fitness <= floor.min())).sum() > alive.sum()
    return jax.lax.cond(
        shut_out & ~alive[:survivors].any(),
        lambda: jnp.full_like(floor, _threshold_below(fitness[survivors:])),
        lambda: floor,
    )


def _threshold_below(fitness: Array) -> Array:
    """A threshold that lies below the batch's worst fitness by the batch's range of fitness.

    A penalty far under the rest does not count, or it would dwarf every gain in fitness.
    """
    alive, best = fitness > -jnp.inf, fitness.max()
    median = -jnp.sort(-fitness)[alive.sum() // 2]
    ordinary = (best == median) | (fitness >= median - _OUTLYING * (best - median))
    worst = fitness.min(where=alive & ordinary, initial=jnp.inf)
    margin = jnp.maximum(best - worst, 1e-3 * jnp.abs(worst))
    return worst - jnp.where(margin > 0, margin, 1)
