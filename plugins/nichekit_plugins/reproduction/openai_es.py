"""One instance of OpenAI's evolution strategy (Salimans et al., 2017).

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


class OpenAIState(NamedTuple):
    mean: Array  # [n]
    steps: Array  # [n]
    adam: Any
    age: Array


def family(learning_rate: float) -> Family:
    """OpenAI's strategy. The `learning_rate` is in units of each gene's step size."""

    def adapt(state: OpenAIState, noise: Array, weights: Array) -> OpenAIState:
        move, adam = _ADAM.update(product(weights, noise), state.adam)
        return OpenAIState(
            state.mean + learning_rate * state.steps * move, state.steps, adam, state.age + 1
        )

    return Family(
        start=lambda mean, sigma, scales: OpenAIState(
            mean, sigma * scales, _ADAM.init(mean), jnp.zeros(())
        ),
        sample=lambda state, noise: state.mean + state.steps * noise,
        noise_of=lambda state, points: (points - state.mean) / state.steps,
        adapt=adapt,
        needs_restart=lambda state, scales: ~jnp.isfinite(state.mean).all(),
        steps=lambda state: state.steps,
        draw=_mirrored_noise,
        weights=_centred_ranks,
        ranks_all=True,
    )


def _mirrored_noise(key: Array, shape: tuple[int, ...]) -> Array:
    """Noise in pairs of opposite sign. A pair is adjacent, so that a short stream has pairs too."""
    streams, rows, genes = shape
    half = noises.normal(key, (streams, -(-rows // 2), genes))
    return jnp.stack([half, -half], 2).reshape(streams, -1, genes)[:, :rows]


def _centred_ranks(count: int, parents: Array, evaluated: Array) -> Array:
    ranks = jnp.arange(count)
    return jnp.where(ranks < evaluated, 0.5 - ranks / jnp.maximum(evaluated - 1, 1), 0)
