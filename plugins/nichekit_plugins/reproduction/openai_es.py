"""One of OpenAI's evolution strategies (Salimans et al., 2017).

Mirrored samples, weighted by their centred ranks, estimate a gradient, which Adam climbs. The
samples' spread never changes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from nichekit_plugins.reproduction import noise as noises
from nichekit_plugins.reproduction.families import Family, product

_ADAM = optax.scale_by_adam()


class Climber(NamedTuple):
    mean: Array  # [n]
    steps: Array  # [n]
    adam: Any
    age: Array


def family(learning_rate: float) -> Family:
    """The rate is in units of each gene's step size."""

    def adapted(own: Climber, noise: Array, shares: Array) -> Climber:
        move, adam = _ADAM.update(product(shares, noise), own.adam)
        return Climber(own.mean + learning_rate * own.steps * move, own.steps, adam, own.age + 1)

    return Family(
        start=lambda mean, sigma, scales: Climber(
            mean, sigma * scales, _ADAM.init(mean), jnp.zeros(())
        ),
        sample=lambda own, noise: own.mean + own.steps * noise,
        noise_of=lambda own, points: (points - own.mean) / own.steps,
        adapted=adapted,
        is_spent=lambda own, scales: ~jnp.isfinite(own.mean).all(),
        steps=lambda own: own.steps,
        draw=_mirrored,
        weights=_centred_ranks,
        ranks_all=True,
    )


def _mirrored(key: Array, shape: tuple[int, ...]) -> Array:
    """Each pair is side by side, so that a short stream has pairs too."""
    streams, rows, genes = shape
    half = noises.normal(key, (streams, -(-rows // 2), genes))
    return jnp.stack([half, -half], 2).reshape(streams, -1, genes)[:, :rows]


def _centred_ranks(count: int, parents: Array, told: Array) -> Array:
    place = jnp.arange(count)
    return jnp.where(place < told, 0.5 - place / jnp.maximum(told - 1, 1), 0)
