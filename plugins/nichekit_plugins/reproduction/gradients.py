"""CMA-ES over how to mix gradients, as in CMA-MEGA (Fontaine and Nikolaidis, 2021)."""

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

    A stream's first offspring is its search point, where JAX differentiates the task. Where no
    gradient gives a direction, random directions take their place.

    A task that JAX cannot differentiate gives each individual's gradients [1 + D, genes] as the
    extra `jacobians`. A point that has just moved has none yet, and takes the mean of those of the
    branches that it moved toward.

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
        first = jnp.minimum(sigma, _LONGEST_STEP * size**0.5 * np.exp(np.log(widths).mean()))
        outputs = 1 + context.population.descriptors.shape[1]
        state = streams.idle(FULL, *streams.sizes(context.batch_size, stream_size), outputs, first)
        points = jnp.zeros((len(state.spent), size))
        state = replace(state, noise=state.noise[:, 1:], points=points)
        if (given := context.population.extras.get("jacobians")) is None:
            return replace(state, evaluate=context.task.evaluate)
        require.shape("jacobians", given, (context.population_size, outputs, size))
        return replace(state, slopes=jnp.zeros((len(points), outputs, size)))

    def reproduce(state: Streams, key: Array, population: Population, count: int) -> Brood:
        (choose, vary, evaluate), like = jax.random.split(key, 3), population.genotypes
        fresh = streams.survivors(choose, population, len(state.spent))
        points = jnp.clip(jnp.where(state.spent[:, None], fresh, state.points), *box.sides(like))
        if state.slopes is not None:
            slots = parents.choose(choose, population, state.spent.shape, "uniform", 1)
            theirs = _finite(population.extras["jacobians"][slots])
            state = replace(
                state, slopes=jnp.where(state.spent[:, None, None], theirs, state.slopes)
            )
        state = streams.restarted(FULL, state, jnp.zeros_like(state.gaussians.mean))
        state = replace(state, points=points, noise=jax.random.normal(vary, state.noise.shape))
        if (found := state.slopes) is None:
            found = _gradients(
                lambda x: state.evaluate(evaluate, streams.as_genotypes(x, like)), points
            )
        scales = _scales(box.widths(like))
        directions = _directions(jax.random.fold_in(vary, 1), found * scales) * scales
        mixes = jax.vmap(FULL.sample)(state.gaussians, state.noise)
        branches = jnp.matmul(
            jnp.pad(mixes, ((0, 0), (1, 0), (0, 0))), directions, precision="highest"
        )
        rows = (points[:, None] + branches).reshape(-1, points.shape[1])[:count]
        return Brood(streams.as_genotypes(jnp.clip(rows, *box.sides(like)), like), state=state)

    def update(
        state: Streams, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> Streams:
        new, shares = streams.learned(
            FULL, state, offspring, sampled, "half", restart_when_stuck, 1
        )
        rows = streams.by_stream(genes.as_rows(offspring.genotypes), state, 1, 0.0)
        moves = (shares[..., None] * (rows - state.points[:, None])).sum(1)
        if state.slopes is not None:
            theirs, size = _finite(offspring.extras["jacobians"]), state.noise.shape[1] + 1
            exact = (offspring.alive & ~sampled)[::size, None, None]  # at the point itself
            here = jnp.where(exact, theirs[::size], state.slopes)
            change = (
                shares[..., None, None] * (streams.by_stream(theirs, state, 1, 0.0) - here[:, None])
            ).sum(1)
            new = replace(new, slopes=here + step * change)
        return replace(new, points=state.points + step * moves)

    return Reproduction(
        reproduce=reproduce,
        init=init,
        update=update,
        report=streams.report,
        limits=box.limits,
        name="cma_gradients",
    )


def _scales(widths: np.ndarray) -> Any:
    return widths / np.exp(np.log(widths).mean()) if np.isfinite(widths).all() else 1.0


def _gradients(evaluate: Callable[[Array], Any], points: Array) -> Array:
    """Of fitness and each descriptor [S, 1 + D, genes]. What is not finite counts as 0."""

    def outputs(x: Array) -> Array:
        return jnp.column_stack(evaluate(x)[:2])

    def forward() -> Array:
        def along(gene: Array) -> Array:
            change = jnp.zeros_like(points).at[:, gene].set(1)
            return jax.jvp(outputs, (points,), (change,))[1]

        return jax.lax.map(along, jnp.arange(points.shape[1])).transpose(1, 2, 0)

    try:
        found = jax.jacrev(lambda x: outputs(x).sum(0))(points).swapaxes(0, 1)
    except (TypeError, ValueError) as error:
        raise UserError(
            "It needs a task that JAX can differentiate, or else `jacobians`, from `tell` or as an "
            f"extra. {str(error).splitlines()[0]}"
        ) from error
    # Going backward, one output's infinite slope times another's zero is NaN in all of them.
    with contextlib.suppress(TypeError):  # a task with a backward rule of its own
        found = jax.lax.cond(jnp.isfinite(found).all(), lambda: found, forward)
    return _finite(found)


def _finite(gradients: Array) -> Array:
    return jnp.where(jnp.isfinite(gradients), gradients, 0.0)


def _directions(key: Array, gradients: Array) -> Array:
    """The gradients at length 1, or else 0. A stream whose gradients are all 0 gets random ones."""
    flat = ~gradients.any((1, 2), keepdims=True)
    gradients = jnp.where(flat, jax.random.normal(key, gradients.shape), gradients)
    largest = jnp.abs(gradients).max(2, keepdims=True)
    extreme = (largest > 1e15) | ((largest > 0) & (largest < 1e-6))
    gradients /= jnp.where(extreme, largest, 1)
    return gradients / (jnp.linalg.norm(gradients, axis=2, keepdims=True) + 1e-8)
