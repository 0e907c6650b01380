"""Regression by a Gaussian process with a Matérn 5/2 kernel and a length for each feature.

All shapes are fixed, so that it runs inside a compiled loop. A mask says which rows hold data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

_LEAST_NOISE = 2e-4  # of the variance. With less, 32 bits cannot factorise the kernel
_STEP, _MOMENTUM = 0.1, 0.7
_PRIOR_WIDTH = 1.0  # of the logarithms of the lengths, round their mean


class Kernel(NamedTuple):
    """The logarithms of the lengths [features] and of the noise's share of the variance."""

    log_lengths: Array
    log_noise: Array


class Data(NamedTuple):
    """`features` [n, F], `targets` [n, k] that share a kernel, and which rows are `known` [n]."""

    features: Array
    targets: Array
    known: Array


def first_kernel(features: int) -> Kernel:
    """It suits features whose standard deviations are about 1."""
    return Kernel(jnp.full(features, jnp.log(3 * features**0.5)), jnp.log(jnp.array(0.01)))


def improve(kernel: Kernel, data: Data, steps: int) -> Kernel:
    """Takes some steps toward the kernel under which the data are most likely."""

    def step(_: Array, carried: tuple[Kernel, Kernel]) -> tuple[Kernel, Kernel]:
        kernel, velocity = carried
        slopes = jax.tree.map(jnp.nan_to_num, jax.grad(_cost)(kernel, data))
        # A gentle slope is followed in proportion, and a steep one at a fixed pace.
        velocity = jax.tree.map(lambda v, g: _MOMENTUM * v - jnp.tanh(g / 3), velocity, slopes)
        moved = jax.tree.map(lambda x, v: x + _STEP * v, kernel, velocity)
        return Kernel(
            jnp.clip(moved.log_lengths, -2, 7), jnp.clip(moved.log_noise, -9, 2)
        ), velocity

    return jax.lax.fori_loop(0, steps, step, (kernel, jax.tree.map(jnp.zeros_like, kernel)))[0]


def predict(kernel: Kernel, data: Data, queries: Array) -> Array:
    """The posterior mean [m, k] at `queries` [m, F]. The prior's is 0."""
    weights = cho_solve((_factor(kernel, data), True), _known_targets(data))
    return _product(_matern(kernel, queries, data.features), weights)


def _cost(kernel: Kernel, data: Data) -> Array:
    """Minus the log posterior, with each target's variance set to its most likely value."""
    factor, targets = _factor(kernel, data), _known_targets(data)
    misfit = (targets * cho_solve((factor, True), targets)).sum(0)
    likelihood = 0.5 * data.known.sum() * jnp.log(misfit + 1e-6).mean()
    likelihood += jnp.log(jnp.diag(factor)).sum()
    unequal = kernel.log_lengths - kernel.log_lengths.mean()
    return likelihood + 0.5 * (unequal**2).sum() / _PRIOR_WIDTH**2


def _known_targets(data: Data) -> Array:
    return jnp.where(data.known[:, None], data.targets, 0)


def _factor(kernel: Kernel, data: Data) -> Array:
    """The Cholesky factor of the covariance. A row with no data has that of the identity."""
    covariance = _matern(kernel, data.features, data.features) * (data.known & data.known[:, None])
    diagonal = jnp.where(data.known, 1 + jnp.exp(kernel.log_noise) + _LEAST_NOISE, 1)
    return jnp.linalg.cholesky(jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal, covariance))


def _matern(kernel: Kernel, first: Array, second: Array) -> Array:
    first, second = (x * jnp.exp(-kernel.log_lengths) for x in (first, second))
    squared = (first**2).sum(1)[:, None] + (second**2).sum(1) - 2 * _product(first, second.T)
    scaled = jnp.sqrt(5 * jnp.maximum(squared, 1e-10))
    return (1 + scaled + scaled**2 / 3) * jnp.exp(-scaled)


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")
