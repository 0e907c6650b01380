"""The network of Discount Model Search, with two hidden layers of 128 ReLUs, and its training."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_HIDDEN, _MINIBATCH, _MOST_EPOCHS, _TARGET_LOSS = (128, 128), 32, 5, 0.05
_ADAM = optax.adam(1e-3)


class Network(NamedTuple):
    layers: list[tuple[Array, Array]]
    adam: Any


def init(key: Array, inputs: int) -> Network:
    """A new network. As in the authors' PyTorch, parameters are uniform within 1 / sqrt(fan-in)."""
    layers = []
    for layer, (fan_in, fan_out) in enumerate(itertools.pairwise((inputs, *_HIDDEN, 1))):
        parameters = (
            jax.random.uniform(jax.random.fold_in(key, layer), (fan_in + 1, fan_out), minval=-1)
            / fan_in**0.5
        )
        layers.append((parameters[:-1], parameters[-1]))
    return Network(layers, _ADAM.init(layers))


def predict(layers: list[tuple[Array, Array]], points: Array) -> Array:
    for weights, biases in layers[:-1]:
        points = jax.nn.relu(jnp.matmul(points, weights, precision="highest") + biases)
    return (points * layers[-1][0][:, 0]).sum(1) + layers[-1][1]


def train(network: Network, key: Array, points: Array, targets: Array, used: Array) -> Network:
    """Trains on the rows in the mask `used` [n], until an epoch's mean squared error is small."""
    count, padding = used.sum(), -len(used) % _MINIBATCH

    def error(layers: Any, rows: Array, valid: Array) -> Array:
        gaps = predict(layers, jnp.where(valid[:, None], points[rows], 0)) - targets[rows]
        return (jnp.where(valid, gaps, 0) ** 2).sum() / valid.sum()

    def epoch(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
        shuffled = jax.random.uniform(jax.random.fold_in(key, number), used.shape)
        order = jnp.pad(jnp.argsort(jnp.where(used, shuffled, 2)), (0, padding))

        def step(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
            (layers, adam), positions = carry[0], number * _MINIBATCH + jnp.arange(_MINIBATCH)
            loss, gradients = jax.value_and_grad(error)(layers, order[positions], positions < count)
            changes, adam = _ADAM.update(gradients, adam)
            share = (positions < count).sum() / count
            return Network(optax.apply_updates(layers, changes), adam), carry[1] + share * loss

        steps, initial = len(order) // _MINIBATCH, (carry[0], jnp.zeros(()))
        return _bounded_while(steps, lambda number, _: number * _MINIBATCH < count, step, initial)

    initial = network, jnp.full((), jnp.inf, float)
    return _bounded_while(_MOST_EPOCHS, lambda _, carry: carry[1] > _TARGET_LOSS, epoch, initial)[0]


def _bounded_while(
    most: int, condition: Callable[..., Array], step: Callable[..., Any], initial: Any
) -> Any:
    """Applies `step` while `condition` holds, at most `most` times.

    The loop has a fixed length, so that a GPU need not ask the host whether to go on.
    """
    return jax.lax.fori_loop(
        0,
        most,
        lambda i, carry: jax.lax.cond(condition(i, carry), step, lambda *_: carry, i, carry),
        initial,
    )
