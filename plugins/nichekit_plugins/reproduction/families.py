"""The interface, `Family`, that each kind of evolution strategy gives to `streams`.

It also holds the parts that several of the strategies share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.reproduction import noise as noises

LEAST_STEP = 1e-11


def best_weights(count: int, parents: Array, evaluated: Array) -> Array:
    """CMA-ES's weights [count], from the best sample down. The first `parents` of them sum to 1."""
    ranks = jnp.arange(1, count + 1)
    raw = jnp.where(ranks <= parents, jnp.log(parents + 0.5) - jnp.log(ranks), 0)
    return raw / raw.sum()


class Family(NamedTuple):
    """A kind of evolution strategy, as functions of one stream's state.

    Every such state has a `mean` [n] and an `age`.
    """

    # A new state, from a mean, a sigma and each axis's scale [n].
    start: Callable[[Array, Array, Array], Any]
    # The points [m, n] that standard normal noise [m, n] gives.
    sample: Callable[[Any, Array], Array]
    # The inverse of `sample`.
    noise_of: Callable[[Any, Array], Array]
    # The next state, from the samples' noise, sorted from the best down, and their weights.
    adapt: Callable[[Any, Array, Array], Any]
    # Whether the stream has converged or broken down, given each axis's scale.
    needs_restart: Callable[[Any, Array], Array]
    # The approximate standard deviation along each axis [n].
    steps: Callable[[Any], Array]
    # The noise [S, m, n] of all the streams.
    draw: Callable[[Array, tuple[int, ...]], Array] = noises.normal
    # The weights of `count` samples, given how many are parents and how many were evaluated.
    weights: Callable[[int, Array, Array], Array] = best_weights
    # Whether the worse half of the samples has weights too.
    ranks_all: bool = False

    def repair_noise(self, state: Any, noise: Array, points: Array, moved: Array) -> Array:
        """Replaces the noise [m, n] of each point that was `moved` [m] after it was sampled.

        The new noise is what would have given the moved point, and learning from it keeps the mean
        within the bounds. It may not be much longer than true noise, or a repair along a narrow
        axis would blow the step up (Hansen, arXiv 1110.4181).
        """
        needed, n = self.noise_of(state, points), len(state.mean)
        longest = n**0.5 + 2 * n / (n + 2)
        needed *= jnp.minimum(1, longest / jnp.linalg.norm(needed, axis=1, keepdims=True))
        return jnp.where(moved[:, None], needed, noise)


def product(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not a GPU's default."""
    return jnp.matmul(a, b, precision="highest")
