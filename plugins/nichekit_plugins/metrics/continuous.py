"""The continuous QD score (Kent et al., 2022), which needs no grid.

For a target descriptor and a penalty in 0..1, an individual is worth its fitness, scaled to 0..1,
less the penalty times its distance to the target, as a share of the bounds' diagonal. The score
is the worth of the best individual, averaged over random targets and evenly spaced penalties.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Metric, Population, UserError, require
from nichekit_plugins.geometry import distance_kinds


class _Scale(NamedTuple):
    targets: Array  # [T, D]
    diagonal: Array
    fitness_range: Array  # [2]


def continuous_qd_score(
    targets: int = 1000, penalties: int = 5, fitness_range: tuple[float, float] | None = None
) -> Metric:
    """`continuous_qd_score`: how well the population serves random target descriptors.

    `targets` is how many are drawn, and `penalties` is how many weights on distance are tried.
    `fitness_range` is the worst and the best possible fitness, by default the task's.
    """
    require.integer("targets", targets)
    require.integer("penalties", penalties, least=2)
    if fitness_range is not None:
        require.interval("fitness_range", fitness_range)

    def init(key: Array, context: Context) -> _Scale:
        span = fitness_range or context.task.hints.get("fitness_range")
        if context.bounds is None:
            raise UserError("Targets are drawn within the descriptors' bounds, and there are none.")
        if span is None:
            raise UserError(
                "This task does not know its worst and best fitness. Set `fitness_range`."
            )
        low, high = context.bounds
        points = jax.random.uniform(key, (targets, len(low)), minval=low, maxval=high)
        return _Scale(points, jnp.linalg.norm(high - low), jnp.asarray(span, float))

    def measure(scale: _Scale, population: Population) -> dict[str, Array]:
        worst, best = scale.fitness_range
        merit = (population.fitness - worst) / (best - worst)

        def best_worth(squared: Array) -> Array:
            gaps = jnp.sqrt(squared) / scale.diagonal
            weights = jnp.linspace(0, 1, penalties)
            return jax.lax.map(lambda weight: (merit - weight * gaps).max(1), weights).mean(0)

        worth = distance_kinds.map_blocks(
            best_worth, distance_kinds.EUCLIDEAN, scale.targets, population.descriptors
        )
        return {"continuous_qd_score": jnp.where(population.alive.any(), worth.mean(), 0)}

    return Metric(measure=measure, init=init, name="continuous_qd_score")
