"""The network of Discount Model Search, with two hidden layers of 128 ReLUs, and its training."""

import itertools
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

        @jax.jit(inline=True)  # traced once for both platforms
        def step(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
            (layers, adam), positions = carry[0], number * _MINIBATCH + jnp.arange(_MINIBATCH)
            loss, gradients = jax.value_and_grad(error)(layers, order[positions], positions < count)
            changes, adam = _ADAM.update(gradients, adam)
            share = (positions < count).sum() / count
            return Network(optax.apply_updates(layers, changes), adam), carry[1] + share * loss

        def step_if_any(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
            is_needed = number * _MINIBATCH < count
            return jax.lax.platform_dependent(
                cpu=lambda: jax.lax.cond(is_needed, step, lambda *_: carry, number, carry),
                # A GPU would have to ask the host which branch to take.
                default=lambda: optax.tree.where(is_needed, step(number, carry), carry),
            )

        initial = carry[0], jnp.zeros(())
        return jax.lax.fori_loop(0, len(order) // _MINIBATCH, step_if_any, initial)

    def epoch_if_needed(number: Array, carry: tuple[Network, Array]) -> tuple[Network, Array]:
        return jax.lax.cond(carry[1] > _TARGET_LOSS, epoch, lambda *_: carry, number, carry)

    initial = network, jnp.full((), jnp.inf, float)
    return jax.lax.fori_loop(0, _MOST_EPOCHS, epoch_if_needed, initial)[0]
