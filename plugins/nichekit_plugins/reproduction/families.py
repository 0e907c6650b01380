"""What a stream needs of its evolution strategy, and the parts that several of those share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.reproduction import noise as noises

LEAST_STEP = 1e-11


def best_weights(count: int, parents: Array, told: Array) -> Array:
    """Those of the best `parents` among `count`, from the best down. They sum to 1."""
    place = jnp.arange(1, count + 1)
    raw = jnp.where(place <= parents, jnp.log(parents + 0.5) - jnp.log(place), 0)
    return raw / raw.sum()


class Family(NamedTuple):
    """Functions of one stream's state `own`, which has a `mean` [n] and an `age`."""

    start: Callable[[Array, Array, Array], Any]  # from a mean, sigma, and each axis's scale [n]
    sample: Callable[[Any, Array], Array]  # standard normal noise [m, n] to points
    noise_of: Callable[[Any, Array], Array]  # the reverse
    adapted: Callable[[Any, Array, Array], Any]  # given noise from the best down, and its weights
    is_spent: Callable[[Any, Array], Array]  # given the scales
    steps: Callable[[Any], Array]  # about the deviation along each axis [n]
    draw: Callable[[Array, tuple[int, ...]], Array] = noises.normal  # for all streams [S, m, n]
    weights: Callable[[int, Array, Array], Array] = best_weights
    ranks_all: bool = False  # whether the worse half has weights too

    def repaired(self, own: Any, noise: Array, points: Array, moved: Array) -> Array:
        """The noise [m, n] that would have given the `points` that were `moved` [m] after sampling.

        Learning from those keeps the mean within the bounds. None may be much longer than true
        noise, or a repair along a narrow axis would blow the step up (Hansen, arXiv 1110.4181).
        """
        needed, n = self.noise_of(own, points), len(own.mean)
        longest = n**0.5 + 2 * n / (n + 2)
        needed *= jnp.minimum(1, longest / jnp.linalg.norm(needed, axis=1, keepdims=True))
        return jnp.where(moved[:, None], needed, noise)


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
