"""One CMA-ES, after Hansen's tutorial (arXiv 1604.00772), that can take any number of parents.

It samples through the Cholesky factor of its covariance (Krause et al., 2016), which costs far less
than an eigendecomposition. The separable kind (Ros and Hansen, 2008) keeps the diagonal alone, and
learns that (n + 2) / 3 times as fast.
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
    factor: Array  # likewise
    sigma_path: Array  # [n]
    covariance_path: Array  # [n]
    age: Array


def start(mean: Array, sigma: Array, factor: Array) -> Gaussian:
    zeros = jnp.zeros_like(mean)
    return Gaussian(mean, jnp.asarray(sigma, float), factor**2, factor, zeros, zeros, jnp.zeros(()))


def sample(own: Gaussian, noise: Array) -> Array:
    return own.mean + own.sigma * _shaped(own, noise)


def noise_of(own: Gaussian, points: Array) -> Array:
    shaped = (points - own.mean) / own.sigma
    if own.factor.ndim == 1:
        return shaped / own.factor
    return jax.scipy.linalg.solve_triangular(own.factor, shaped.T, lower=True).T


def adapted(own: Gaussian, noise: Array, shares: Array) -> Gaussian:
    """After selecting the samples of this `noise` [m, n] with these weights [m]."""
    n, effective = float(len(own.mean)), 1 / (shares**2).sum()
    c_path = (4 + effective / n) / (n + 4 + 2 * effective / n)
    c_sigma = (effective + 2) / (n + effective + 5)
    c_one = 2 / ((n + 1.3) ** 2 + effective)
    c_all = jnp.minimum(1 - c_one, 2 * (effective - 2 + 1 / effective) / ((n + 2) ** 2 + effective))
    if separable := own.factor.ndim == 1:
        c_one *= (n + 2) / 3
        c_all = jnp.minimum(1 - c_one, c_all * (n + 2) / 3)
    damping = (
        1 + 2 * jnp.maximum(0, jnp.sqrt(jnp.maximum(effective - 1, 0) / (n + 1)) - 1) + c_sigma
    )

    shaped = _shaped(own, noise)
    step = product(shares, shaped)
    sigma_path = (1 - c_sigma) * own.sigma_path
    sigma_path += jnp.sqrt(c_sigma * (2 - c_sigma) * effective) * product(shares, noise)
    length = (sigma_path**2).sum() / n
    steady = length / (1 - (1 - c_sigma) ** (2 * own.age + 2)) < 2 + 4 / (n + 1)
    path = (1 - c_path) * own.covariance_path + steady * jnp.sqrt(
        c_path * (2 - c_path) * effective
    ) * step
    kept = 1 - c_one * (1 - ~steady * c_path * (2 - c_path)) - c_all
    news = jnp.vstack([jnp.sqrt(c_one) * path, jnp.sqrt(c_all * shares)[:, None] * shaped])
    covariance = kept * own.covariance + ((news**2).sum(0) if separable else product(news.T, news))
    return Gaussian(
        mean=own.mean + own.sigma * step,
        sigma=own.sigma * jnp.exp(jnp.minimum(1, c_sigma / damping * (length - 1) / 2)),
        covariance=covariance,
        factor=jnp.sqrt(covariance) if separable else _cholesky(covariance),
        sigma_path=sigma_path,
        covariance_path=path,
        age=own.age + 1,
    )


def is_spent(own: Gaussian, scales: Array) -> Array:
    """Whether it has shrunk to nothing, or lost its shape to rounding, which gives NaN."""
    widths = _diagonal(own.factor) / scales
    sound = (widths.max() ** 2 < _MOST_CONDITION * widths.min() ** 2) & jnp.isfinite(own.sigma)
    return ~(sound & (own.sigma * widths.max() > LEAST_STEP))


def steps(own: Gaussian) -> Array:
    return own.sigma * jnp.sqrt(_diagonal(own.covariance))


def _shaped(own: Gaussian, noise: Array) -> Array:
    return noise * own.factor if own.factor.ndim == 1 else product(noise, own.factor.T)


def _diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else jnp.diagonal(matrix)


def _cholesky(covariance: Array) -> Array:
    return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)


SEPARABLE = Family(start, sample, noise_of, adapted, is_spent, steps)
FULL = SEPARABLE._replace(start=lambda mean, sigma, scales: start(mean, sigma, jnp.diag(scales)))
