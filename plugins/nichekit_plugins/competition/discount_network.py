"""The network of Discount Model Search: 128 and 128 ReLUs, and how it is trained."""

import itertools
from collections.abc import Callable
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
        points = jax.nn.relu(jnp.matmul(points, weights, precision="highest") + biases)
    return (points * layers[-1][0][:, 0]).sum(1) + layers[-1][1]


def trained(network: Network, key: Array, points: Array, targets: Array, used: Array) -> Network:
    """After epochs over the `used` [n] rows, until the mean squared error of one is small."""
    count, padding = used.sum(), -len(used) % _MINIBATCH

    def error(layers: Any, rows: Array, real: Array) -> Array:
        gaps = predict(layers, jnp.where(real[:, None], points[rows], 0)) - targets[rows]
        return (jnp.where(real, gaps, 0) ** 2).sum() / real.sum()

    def epoch(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
        shuffled = jax.random.uniform(jax.random.fold_in(key, number), used.shape)
        order = jnp.pad(jnp.argsort(jnp.where(used, shuffled, 2)), (0, padding))

        def step(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
            (layers, adam), places = carry[0], number * _MINIBATCH + jnp.arange(_MINIBATCH)
            loss, slopes = jax.value_and_grad(error)(layers, order[places], places < count)
            changes, adam = _ADAM.update(slopes, adam)
            share = (places < count).sum() / count
            return Network(optax.apply_updates(layers, changes), adam), carry[1] + share * loss

        steps, first = len(order) // _MINIBATCH, (carry[0], jnp.zeros(()))
        return _repeated(steps, lambda number, _: number * _MINIBATCH < count, step, first)

    first = network, jnp.full((), jnp.inf, float)
    return _repeated(_MOST_EPOCHS, lambda _, carry: carry[1] > _ENOUGH, epoch, first)[0]


def _repeated(most: int, wanted: Callable[..., Array], step: Callable[..., Any], first: Any) -> Any:
    """A loop of a fixed length, so that a GPU need not ask the host whether to go on."""
    return jax.lax.fori_loop(
        0, most, lambda i, own: jax.lax.cond(wanted(i, own), step, lambda *_: own, i, own), first
    )
