"""The operator `cma_gradients`, after CMA-MEGA (Fontaine and Nikolaidis, 2021).

Each stream has a search point. Its other offspring, the *branches*, add to that point a mix of the
gradients of the fitness and of each descriptor. CMA-ES searches for the coefficients of the mix.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, require
from nichekit_plugins.reproduction import genes, parents, streams
from nichekit_plugins.reproduction.covariance import FULL
from nichekit_plugins.reproduction.streams import Streams

_LONGEST_STEP = 0.1  # as a share of the diagonal of the bounds


def cma_gradients(
    sigma: float = 10.0,
    step: float = 1.0,
    stream_size: int = 36,
    bounds: tuple[Any, Any] | None = None,
    restart_when_stuck: bool = True,
) -> Reproduction:
    """Streams of CMA-ES over how to mix the gradients of fitness and of each descriptor.

    A stream's first offspring is its search point, where JAX differentiates the task. Its other
    offspring are branches: steps from that point along a mix of the gradients. Where no gradient
    gives a direction, random directions take their place.

    A task that JAX cannot differentiate must give each individual's gradients [1 + D, genes] as the
    extra `jacobians`. A search point that has just moved has none yet, so it takes the mean
    gradients of the branches that it moved toward.

    Args:
        sigma: The first step size of the coefficients. The gradients have length 1.
        step: How far the point moves toward the weighted mean of the better half of its branches.
        stream_size: About how many offspring each stream has, its point included.
        bounds: What genes are clipped to. If all are finite, each gene is measured by its width,
            and `sigma` is at most a tenth of the diagonal.
        restart_when_stuck: Whether a stream also restarts when none of its branches is accepted.
    """
    require.flag("restart_when_stuck", restart_when_stuck)
    require.positive("sigma", sigma)
    require.positive("step", step)
    require.integer("stream_size", stream_size, least=3)
    box = genes.Box(bounds)

    def init(key: Array, context: Context) -> Streams:
        assert context.population
        require.integer("batch_size", context.batch_size, least=3)
        size, widths = streams.gene_count(context), box.widths(context.population.genotypes)
        first_sigma = jnp.minimum(sigma, _LONGEST_STEP * size**0.5 * np.exp(np.log(widths).mean()))
        outputs = 1 + context.population.descriptors.shape[1]
        state = streams.initial(
            FULL, *streams.sizes(context.batch_size, stream_size), outputs, first_sigma
        )
        points = jnp.zeros((len(state.spent), size))
        state = replace(state, noise=state.noise[:, 1:], points=points)
        if (jacobians := context.population.extras.get("jacobians")) is None:
            return replace(state, evaluate=context.task.evaluate)
        require.shape("jacobians", jacobians, (context.population_size, outputs, size))
        return replace(state, slopes=jnp.zeros((len(points), outputs, size)))

    def reproduce(state: Streams, key: Array, population: Population, count: int) -> Brood:
        (restart_key, noise_key, task_key), like = jax.random.split(key, 3), population.genotypes
        restart_points = streams.draw_survivors(restart_key, population, len(state.spent))
        points = jnp.clip(
            jnp.where(state.spent[:, None], restart_points, state.points), *box.sides(like)
        )
        if state.slopes is not None:
            slots = parents.choose(restart_key, population, state.spent.shape, "uniform", 1)
            restart_gradients = _zero_if_not_finite(population.extras["jacobians"][slots])
            state = replace(
                state, slopes=jnp.where(state.spent[:, None, None], restart_gradients, state.slopes)
            )
        state = streams.restart_spent(FULL, state, jnp.zeros_like(state.gaussians.mean))
        state = replace(state, points=points, noise=jax.random.normal(noise_key, state.noise.shape))
        if (gradients := state.slopes) is None:
            gradients = _gradients(
                lambda x: state.evaluate(task_key, streams.as_genotypes(x, like)), points
            )
        scales = _gene_scales(box.widths(like))
        directions = _directions(jax.random.fold_in(noise_key, 1), gradients * scales) * scales
        coefficients = jax.vmap(FULL.sample)(state.gaussians, state.noise)
        branches = jnp.matmul(
            jnp.pad(coefficients, ((0, 0), (1, 0), (0, 0))), directions, precision="highest"
        )
        rows = (points[:, None] + branches).reshape(-1, points.shape[1])[:count]
        return Brood(streams.as_genotypes(jnp.clip(rows, *box.sides(like)), like), state=state)

    def update(
        state: Streams, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> Streams:
        updated, weights = streams.learn(
            FULL, state, offspring, sampled, "half", restart_when_stuck, 1
        )
        rows = streams.by_stream(genes.as_rows(offspring.genotypes), state, 1, 0.0)
        moves = (weights[..., None] * (rows - state.points[:, None])).sum(1)
        if state.slopes is not None:
            jacobians, size = (
                _zero_if_not_finite(offspring.extras["jacobians"]),
                state.noise.shape[1] + 1,
            )
            exact = (offspring.alive & ~sampled)[::size, None, None]  # at the point itself
            at_point = jnp.where(exact, jacobians[::size], state.slopes)
            change = (
                weights[..., None, None]
                * (streams.by_stream(jacobians, state, 1, 0.0) - at_point[:, None])
            ).sum(1)
            updated = replace(updated, slopes=at_point + step * change)
        return replace(updated, points=state.points + step * moves)

    return Reproduction(
        reproduce=reproduce,
        init=init,
        update=update,
        report=streams.report,
        limits=box.limits,
        name="cma_gradients",
    )


def _gene_scales(widths: np.ndarray) -> Any:
    """Each gene's width over the geometric mean of the widths, or 1 if any gene is unbounded."""
    return widths / np.exp(np.log(widths).mean()) if np.isfinite(widths).all() else 1.0


def _gradients(evaluate: Callable[[Array], Any], points: Array) -> Array:
    """The gradients of the fitness and of each descriptor, at each point [S, 1 + D, genes].

    An entry that is not finite counts as 0.
    """

    def outputs(x: Array) -> Array:
        return jnp.column_stack(evaluate(x)[:2])

    def forward() -> Array:
        def along(gene: Array) -> Array:
            change = jnp.zeros_like(points).at[:, gene].set(1)
            return jax.jvp(outputs, (points,), (change,))[1]

        return jax.lax.map(along, jnp.arange(points.shape[1])).transpose(1, 2, 0)

    try:
        gradients = jax.jacrev(lambda x: outputs(x).sum(0))(points).swapaxes(0, 1)
    except (TypeError, ValueError) as error:
        raise UserError(
            "It needs a task that JAX can differentiate, or else `jacobians`, from `tell` or as an "
            f"extra. {str(error).splitlines()[0]}"
        ) from error
    # Going backward, one output's infinite slope times another's zero is NaN in all of them.
    with contextlib.suppress(TypeError):  # a task with a backward rule of its own
        gradients = jax.lax.cond(jnp.isfinite(gradients).all(), lambda: gradients, forward)
    return _zero_if_not_finite(gradients)


def _zero_if_not_finite(gradients: Array) -> Array:
    return jnp.where(jnp.isfinite(gradients), gradients, 0.0)


def _directions(key: Array, gradients: Array) -> Array:
    """Scales each gradient that is not 0 to length 1. A stream with only zeros gets random ones."""
    flat = ~gradients.any((1, 2), keepdims=True)
    gradients = jnp.where(flat, jax.random.normal(key, gradients.shape), gradients)
    largest = jnp.abs(gradients).max(2, keepdims=True)
    extreme = (largest > 1e15) | ((largest > 0) & (largest < 1e-6))
    gradients /= jnp.where(extreme, largest, 1)
    return gradients / (jnp.linalg.norm(gradients, axis=2, keepdims=True) + 1e-8)
