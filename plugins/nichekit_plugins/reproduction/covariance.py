"""One CMA-ES, after Hansen's tutorial (arXiv 1604.00772), that can take any number of parents.

It samples through the Cholesky factor of its covariance (Krause et al., 2016), which costs far less
than an eigendecomposition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MOST_CONDITION, _LEAST_STEP = 1e14, 1e-11


class Gaussian(NamedTuple):
    mean: Array  # [n]
    sigma: Array
    covariance: Array  # [n, n]
    factor: Array  # [n, n]
    sigma_path: Array  # [n]
    covariance_path: Array  # [n]
    age: Array


def start(mean: Array, sigma: Array, scales: Array) -> Gaussian:
    """Its steps along each axis are `sigma` times `scales` [n]."""
    factor, zeros = jnp.diag(scales), jnp.zeros_like(mean)
    return Gaussian(mean, jnp.asarray(sigma, float), factor**2, factor, zeros, zeros, jnp.zeros(()))


def sample(own: Gaussian, noise: Array) -> Array:
    """The points [m, n] for standard normal `noise` [m, n]."""
    return own.mean + own.sigma * _product(noise, own.factor.T)


def repaired(own: Gaussian, noise: Array, points: Array, moved: Array) -> Array:
    """The noise [m, n] that would have given the `points` that were `moved` [m] after sampling.

    Learning from those keeps the mean within the bounds. None may be much longer than true noise,
    or one repair along a narrow axis would blow the step size up (Hansen, arXiv 1110.4181).
    """
    steps = (points - own.mean) / own.sigma
    needed = jax.scipy.linalg.solve_triangular(own.factor, steps.T, lower=True).T
    n = len(own.mean)
    longest = n**0.5 + 2 * n / (n + 2)
    needed *= jnp.minimum(1, longest / jnp.linalg.norm(needed, axis=1, keepdims=True))
    return jnp.where(moved[:, None], needed, noise)


def weights(count: int, parents: Array) -> Array:
    """Those of the best `parents` among `count`, from the best down. They sum to 1."""
    place = jnp.arange(1, count + 1)
    raw = jnp.where(place <= parents, jnp.log(parents + 0.5) - jnp.log(place), 0)
    return raw / raw.sum()


def adapted(own: Gaussian, noise: Array, shares: Array) -> Gaussian:
    """After selecting the samples of this `noise` [m, n] with these weights [m]."""
    n, effective = len(own.mean), 1 / (shares**2).sum()
    c_path = (4 + effective / n) / (n + 4 + 2 * effective / n)
    c_sigma = (effective + 2) / (n + effective + 5)
    c_one = 2 / ((n + 1.3) ** 2 + effective)
    c_all = jnp.minimum(1 - c_one, 2 * (effective - 2 + 1 / effective) / ((n + 2) ** 2 + effective))
    damping = (
        1 + 2 * jnp.maximum(0, jnp.sqrt(jnp.maximum(effective - 1, 0) / (n + 1)) - 1) + c_sigma
    )

    steps = _product(noise, own.factor.T)
    step = _product(shares, steps)
    sigma_path = (1 - c_sigma) * own.sigma_path
    sigma_path += jnp.sqrt(c_sigma * (2 - c_sigma) * effective) * _product(shares, noise)
    length = (sigma_path**2).sum() / n
    steady = length / (1 - (1 - c_sigma) ** (2 * own.age + 2)) < 2 + 4 / (n + 1)
    path = (1 - c_path) * own.covariance_path + steady * jnp.sqrt(
        c_path * (2 - c_path) * effective
    ) * step
    kept = 1 - c_one * (1 - ~steady * c_path * (2 - c_path)) - c_all
    news = jnp.vstack([jnp.sqrt(c_one) * path, jnp.sqrt(c_all * shares)[:, None] * steps])
    covariance = kept * own.covariance + _product(news.T, news)
    return Gaussian(
        mean=own.mean + own.sigma * step,
        sigma=own.sigma * jnp.exp(jnp.minimum(1, c_sigma / damping * (length - 1) / 2)),
        covariance=covariance,
        factor=jax.lax.linalg.cholesky(covariance, symmetrize_input=False),
        sigma_path=sigma_path,
        covariance_path=path,
        age=own.age + 1,
    )


def is_spent(own: Gaussian, scales: Array) -> Array:
    """Whether it has shrunk to nothing, or lost its shape to rounding, which gives NaN."""
    widths = jnp.diagonal(own.factor) / scales
    sound = (widths.max() ** 2 < _MOST_CONDITION * widths.min() ** 2) & jnp.isfinite(own.sigma)
    return ~(sound & (own.sigma * widths.max() > _LEAST_STEP))


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
