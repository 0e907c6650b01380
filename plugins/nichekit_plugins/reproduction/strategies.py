"""The operator `cma`, which runs several evolution strategies over the genes, called streams.

With `annealed_grid` it makes CMA-ME (Fontaine et al., 2020) and CMA-MAE (Fontaine and Nikolaidis,
2023), or their variants for many genes (Tjanaka et al., 2023).
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, require
from nichekit_plugins.reproduction import covariance, genes, limited_memory, streams
from nichekit_plugins.reproduction.families import Family
from nichekit_plugins.reproduction.streams import Streams

_STRATEGIES = ("full", "separable", "limited", "openai")
_MOST_GENES = 5000
_MANY_DESCRIPTORS, _LIFETIME = 10, 100
_UNIFORM = 12**-0.5  # the deviation of a uniform gene, as a share of its width
_LEAST_SAMPLE, _MOST_UNEQUAL = 8, 10


def cma(
    sigma: Any = None,
    stream_size: int = 36,
    parents: str = "half",
    restart_when_stuck: bool = False,
    bounds: tuple[Any, Any] | None = None,
    strategy: str = "full",
    restart_every: int | str = 0,
    restart_below: float = 0.0,
    learning_rate: float = 0.5,
) -> Reproduction:
    """Streams of CMA-ES over the genes, which share the batch.

    Each stream is an independent evolution strategy. When it converges, it restarts from a random
    survivor.

    Args:
        sigma: A stream's first step size, or one for each gene. By default it is the spread of the
            first population's genes, and each gene gets its own spread if those differ over
            tenfold. If the first genotypes are all alike, it is 0.5, or less within narrow bounds.
        stream_size: About how many offspring each stream has.
        parents: Which offspring a stream learns from: the better `"half"`, or those that the
            competition `"accepted"`.
        restart_when_stuck: Whether a stream also restarts when none of its offspring is accepted.
        bounds: What genes are clipped to, as for the other operators. A stream learns from its
            offspring as they are after clipping.
        strategy: `"full"` is CMA-ES with a full covariance. The others need memory that is only
            linear in the genes: `"separable"` is separable CMA-ES, `"limited"` is LM-MA-ES, and
            `"openai"` is OpenAI's evolution strategy.
        restart_every: The most generations that a stream lasts, or 0 for no limit. `"auto"` is 100
            from 10 descriptors on, as in Discount Model Search, and no limit with fewer.
        restart_below: A stream also restarts when its steps shrink to this share of its first
            steps. The share is at most 0.5.
        learning_rate: Adam's learning rate under `"openai"`, in units of `sigma`.
    """
    if sigma is not None:
        for size in genes.flatten_numbers(sigma):
            require.positive("sigma", size)
    require.integer("stream_size", stream_size, least=2)
    require.choice("parents", parents, ("half", "accepted"))
    require.flag("restart_when_stuck", restart_when_stuck)
    require.choice("strategy", strategy, _STRATEGIES)
    if restart_every != "auto":
        require.count("restart_every", restart_every, least=0)
    require.number("restart_below", restart_below, most=0.5)
    require.positive("learning_rate", learning_rate)
    box = genes.Box(bounds)

    def family_for(rows: int, size: int) -> Family:
        if strategy == "openai":
            from nichekit_plugins.reproduction import openai_es  # which loads Optax

            return openai_es.family(learning_rate)
        if strategy == "limited":
            return limited_memory.family(rows, size)
        return covariance.FULL if strategy == "full" else covariance.SEPARABLE

    def init(key: Array, context: Context) -> Streams:
        if (size := streams.gene_count(context)) > _MOST_GENES and strategy == "full":
            raise UserError(
                f"A covariance of {size:,} genes is too large. The most is {_MOST_GENES:,}. "
                "Set strategy to 'separable', 'limited' or 'openai'."
            )
        assert context.population
        count, rows = streams.sizes(context.batch_size, stream_size)
        auto_lifetime = _LIFETIME if context.descriptor_size >= _MANY_DESCRIPTORS else 0
        state = replace(
            streams.initial(family_for(rows, size), count, rows, size, 0.0),
            lifetime=auto_lifetime if restart_every == "auto" else int(restart_every),
            least_step=restart_below,
        )
        if sigma is None:
            return state
        return _with_first_steps(
            state, box.steps("sigma", sigma, context.population.genotypes, 0.25)
        )

    def reproduce(state: Streams, key: Array, population: Population, count: int) -> Brood:
        (restart_key, noise_key), family = jax.random.split(key), family_for(*state.noise.shape[1:])
        low, high = box.sides(population.genotypes)
        state = _fit_first_steps(state, population, high - low, True)
        means = streams.draw_survivors(restart_key, population, len(state.spent))
        if bounded := np.isfinite([low, high]).any():  # a warm start may lie outside
            if strategy == "openai":  # whose mean is no average of offspring, and can step out
                inside = jnp.clip(state.gaussians.mean, low, high)
                state = replace(state, gaussians=state.gaussians._replace(mean=inside))
            strayed = _outside_bounds(family, state.gaussians, low, high)
            means, state = jnp.clip(means, low, high), replace(state, spent=state.spent | strayed)
        state = streams.restart_spent(family, state, means)
        noise = family.draw(noise_key, state.noise.shape)
        rows = jax.vmap(family.sample)(state.gaussians, noise)
        if bounded:
            inside = jnp.clip(rows, low, high)
            moved, rows = (inside != rows).any(2), inside
            noise = jax.vmap(family.repair_noise)(state.gaussians, noise, rows, moved)
        genotypes = streams.as_genotypes(rows.reshape(-1, len(low))[:count], population.genotypes)
        return Brood(genotypes, state=replace(state, noise=noise))

    def update(
        state: Streams, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> Streams:
        family = family_for(*state.noise.shape[1:])
        # A first batch may fall in one cell, and its survivor says nothing of the genes' spread.
        few, enough = population.alive.sum() < _LEAST_SAMPLE, offspring.alive.sum() >= _LEAST_SAMPLE
        state = _fit_first_steps(state, offspring, box.widths(population.genotypes), few & enough)
        return streams.learn(family, state, offspring, sampled, parents, restart_when_stuck, 0)[0]

    return Reproduction(
        reproduce=reproduce,
        init=init,
        update=update,
        report=streams.report,
        limits=box.limits,
        name="cma",
    )


def _outside_bounds(family: Family, gaussians: Any, low: np.ndarray, high: np.ndarray) -> Array:
    """Which streams [S] lie more than a step outside the bounds."""
    step = jax.vmap(family.steps)(gaussians)
    return (jnp.abs(gaussians.mean - jnp.clip(gaussians.mean, low, high)) > step).any(1)


def _with_first_steps(state: Streams, steps: Any) -> Streams:
    """Sets the streams' first step size, from one number or from one for each gene."""
    if not np.ndim(steps):
        return replace(state, first_sigma=jnp.asarray(steps, float))
    typical, log_scales = _factor_steps(jnp.asarray(steps, float))
    return replace(state, first_sigma=typical, added_log_scales=log_scales)


def _fit_first_steps(
    state: Streams, sample: Population, widths: np.ndarray, wanted: Any
) -> Streams:
    """Fits the streams' first steps to the `sample`, if `wanted` and if they are not yet set."""
    sigma, log_scales = jax.lax.cond(
        wanted & (state.first_sigma == 0),
        lambda: _steps_from_spread(sample, widths),
        lambda: (state.first_sigma, state.added_log_scales),
    )
    return replace(state, first_sigma=sigma, added_log_scales=log_scales)


def _factor_steps(steps: Array) -> tuple[Array, Array]:
    """Returns the geometric mean of the steps, and the logarithm of each step over that mean.

    A step that is 0 or infinite is left out of the mean, and its logarithm is 0.
    """
    known, logs = (steps > 0) & (steps < jnp.inf), jnp.log(steps)
    mean = jnp.where(known, logs, 0).sum() / jnp.maximum(known.sum(), 1)
    return jnp.exp(mean), jnp.where(known, logs - mean, 0)


def _steps_from_spread(population: Population, widths: np.ndarray) -> tuple[Array, Array]:
    """The first step size, and the logarithm of each gene's scale, from the population's spread.

    If the population is too small or too uniform to tell, the widths of the bounds are used.
    """
    rows, alive = genes.as_rows(population.genotypes), population.alive[:, None]
    variances, by_bounds = rows.var(0, where=alive), jnp.asarray(_UNIFORM * widths, float)
    varied = (alive & (rows != rows[alive.argmax()])).any(0)
    has_sample = (alive.sum() >= _LEAST_SAMPLE) & varied.any()
    steps = jnp.where(has_sample, jnp.where(varied, jnp.sqrt(variances), 0), by_bounds)
    typical, log_scales = _factor_steps(steps)
    unequal = jnp.ptp(log_scales) > np.log(_MOST_UNEQUAL)
    log_scales = jnp.minimum(log_scales, jnp.log(2 * by_bounds / typical))
    overall = jnp.where(varied.any(), jnp.sqrt(variances.mean()), jnp.minimum(0.5, by_bounds.min()))
    return jnp.where(unequal, typical, overall), jnp.where(unequal, log_scales, 0)
