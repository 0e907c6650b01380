"""One instance of CMA-ES, after Hansen's tutorial (arXiv 1604.00772), for any number of parents.

It samples through the Cholesky factor of its covariance (Krause et al., 2016), which costs far less
than an eigendecomposition. The separable kind (Ros and Hansen, 2008) keeps the diagonal alone, and
learns that (n + 2) / 3 times as fast. `Family` says what each function here does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit_plugins.reproduction.families import LEAST_STEP, Family, product

_MOST_CONDITION = 1e14


class Gaussian(NamedTuple):
    mean: Array  # [n]
    sigma: Array
    covariance: Array  # [n, n], or its diagonal
    factor: Array  # the Cholesky factor of the covariance [n, n], or its diagonal
    sigma_path: Array  # [n]
    covariance_path: Array  # [n]
    age: Array


def start(mean: Array, sigma: Array, factor: Array) -> Gaussian:
    zeros = jnp.zeros_like(mean)
    return Gaussian(mean, jnp.asarray(sigma, float), factor**2, factor, zeros, zeros, jnp.zeros(()))


def sample(state: Gaussian, noise: Array) -> Array:
    return state.mean + state.sigma * _apply_factor(state, noise)


def noise_of(state: Gaussian, points: Array) -> Array:
    shaped = (points - state.mean) / state.sigma
    if state.factor.ndim == 1:
        return shaped / state.factor
    return jax.scipy.linalg.solve_triangular(state.factor, shaped.T, lower=True).T


def adapt(state: Gaussian, noise: Array, weights: Array) -> Gaussian:
    """One update of CMA-ES, from the selected samples' `noise` [m, n] and their `weights` [m]."""
    n, effective = float(len(state.mean)), 1 / (weights**2).sum()
    c_path = (4 + effective / n) / (n + 4 + 2 * effective / n)
    c_sigma = (effective + 2) / (n + effective + 5)
    c_one = 2 / ((n + 1.3) ** 2 + effective)
    c_all = jnp.minimum(1 - c_one, 2 * (effective - 2 + 1 / effective) / ((n + 2) ** 2 + effective))
    if separable := state.factor.ndim == 1:
        c_one *= (n + 2) / 3
        c_all = jnp.minimum(1 - c_one, c_all * (n + 2) / 3)
    damping = (
        1 + 2 * jnp.maximum(0, jnp.sqrt(jnp.maximum(effective - 1, 0) / (n + 1)) - 1) + c_sigma
    )

    shaped = _apply_factor(state, noise)
    step = product(weights, shaped)
    sigma_path = (1 - c_sigma) * state.sigma_path
    sigma_path += jnp.sqrt(c_sigma * (2 - c_sigma) * effective) * product(weights, noise)
    length = (sigma_path**2).sum() / n
    steady = length / (1 - (1 - c_sigma) ** (2 * state.age + 2)) < 2 + 4 / (n + 1)
    path = (1 - c_path) * state.covariance_path + steady * jnp.sqrt(
        c_path * (2 - c_path) * effective
    ) * step
    decay = 1 - c_one * (1 - ~steady * c_path * (2 - c_path)) - c_all
    update_rows = jnp.vstack([jnp.sqrt(c_one) * path, jnp.sqrt(c_all * weights)[:, None] * shaped])
    covariance = decay * state.covariance + (
        (update_rows**2).sum(0) if separable else product(update_rows.T, update_rows)
    )
    return Gaussian(
        mean=state.mean + state.sigma * step,
        sigma=state.sigma * jnp.exp(jnp.minimum(1, c_sigma / damping * (length - 1) / 2)),
        covariance=covariance,
        factor=jnp.sqrt(covariance) if separable else _cholesky(covariance),
        sigma_path=sigma_path,
        covariance_path=path,
        age=state.age + 1,
    )


def needs_restart(state: Gaussian, scales: Array) -> Array:
    """Whether the Gaussian has shrunk to nothing, or lost its shape to rounding (giving NaN)."""
    widths = _diagonal(state.factor) / scales
    well_formed = (widths.max() ** 2 < _MOST_CONDITION * widths.min() ** 2) & jnp.isfinite(
        state.sigma
    )
    return ~(well_formed & (state.sigma * widths.max() > LEAST_STEP))


def steps(state: Gaussian) -> Array:
    return state.sigma * jnp.sqrt(_diagonal(state.covariance))


def _apply_factor(state: Gaussian, noise: Array) -> Array:
    return noise * state.factor if state.factor.ndim == 1 else product(noise, state.factor.T)


def _diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else jnp.diagonal(matrix)


def _cholesky(covariance: Array) -> Array:
    return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)


SEPARABLE = Family(start, sample, noise_of, adapt, needs_restart, steps)
FULL = SEPARABLE._replace(start=lambda mean, sigma, scales: start(mean, sigma, jnp.diag(scales)))
