"""The network of Discount Model Search: 128 and 128 ReLUs, and how it is trained."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_HIDDEN, _MINIBATCH, _MOST_EPOCHS, _ENOUGH = (128, 128), 32, 5, 0.05
_ADAM = optax.adam(1e-3)


class Network(NamedTuple):
    layers: list[tuple[Array, Array]]
    adam: Any


def start(key: Array, inputs: int) -> Network:
    """Weights and biases are uniform within 1 / sqrt(inputs), as in the authors' PyTorch."""
    layers = []
    for place, (a, b) in enumerate(itertools.pairwise((inputs, *_HIDDEN, 1))):
        both = jax.random.uniform(jax.random.fold_in(key, place), (a + 1, b), minval=-1) / a**0.5
        layers.append((both[:-1], both[-1]))
    return Network(layers, _ADAM.init(layers))


def predict(layers: list[tuple[Array, Array]], points: Array) -> Array:
    for weights, biases in layers[:-1]:
        points = jax.nn.relu(points @ weights + biases)
    return points @ layers[-1][0][:, 0] + layers[-1][1]


def trained(network: Network, key: Array, points: Array, targets: Array, used: Array) -> Network:
    """After epochs over the `used` [n] rows, until the mean squared error of one is small."""
    count, padding = used.sum(), -len(used) % _MINIBATCH

    def error(layers: Any, rows: Array, real: Array) -> Array:
        gaps = predict(layers, jnp.where(real[:, None], points[rows], 0)) - targets[rows]
        return (jnp.where(real, gaps, 0) ** 2).sum() / real.sum()

    def epoch(carry: tuple[Network, Array, Array]) -> tuple[Network, Array, Array]:
        shuffled = jax.random.uniform(jax.random.fold_in(key, carry[2]), used.shape)
        order = jnp.pad(jnp.argsort(jnp.where(used, shuffled, 2)), (0, padding))

        def step(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
            (layers, adam), places = carry[0], number * _MINIBATCH + jnp.arange(_MINIBATCH)
            loss, slopes = jax.value_and_grad(error)(layers, order[places], places < count)
            changes, adam = _ADAM.update(slopes, adam)
            total = carry[1] + loss * (places < count).sum()
            return Network(optax.apply_updates(layers, changes), adam), total

        own, total = jax.lax.fori_loop(0, -(-count // _MINIBATCH), step, (carry[0], jnp.zeros(())))
        return own, total / jnp.maximum(count, 1), carry[2] + 1

    first = network, jnp.full((), jnp.inf), jnp.int32(0)
    return jax.lax.while_loop(lambda c: (c[1] > _ENOUGH) & (c[2] < _MOST_EPOCHS), epoch, first)[0]
