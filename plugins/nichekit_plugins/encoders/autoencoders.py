"""The encoders `lstm_autoencoder` and `mlp_autoencoder`.

Both are trained with Adam on the survivors' observations. Each training continues from the last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Encoder, require
from nichekit.kit import Tree
from nichekit_plugins.encoders import training_data
from nichekit_plugins.encoders.training_data import Scaling


class _Learner(NamedTuple):
    weights: Tree
    optimiser: Tree
    scaling: Scaling
    loss: Array  # the mean squared error over the living after the last training


def lstm_autoencoder(
    size: int = 10,
    interval: int = 10,
    steps: int = 300,
    batch_size: int = 64,
    learning_rate: float = 0.01,
) -> Encoder:
    """The paper's LSTM sequence-to-sequence autoencoder. Each training takes `steps` batches."""
    from nichekit_plugins.encoders.networks import Lstm

    require.integer("size", size)
    return _autoencoder(Lstm(size), interval, steps, batch_size, learning_rate, "lstm_autoencoder")


def mlp_autoencoder(
    size: int = 10,
    hidden: Sequence[int] = (64,),
    interval: int = 10,
    steps: int = 300,
    batch_size: int = 64,
    learning_rate: float = 0.003,
) -> Encoder:
    """An MLP autoencoder of the flattened observations. Each training takes `steps` batches."""
    from nichekit_plugins.encoders.networks import Mlp

    require.integer("size", size)
    require.layers("hidden", hidden)
    network = Mlp(size, tuple(hidden))
    return _autoencoder(network, interval, steps, batch_size, learning_rate, "mlp_autoencoder")


def _autoencoder(
    network: Any, interval: int, steps: int, batch_size: int, learning_rate: float, name: str
) -> Encoder:
    """The encoder that trains this Flax `network` to reconstruct the observations."""
    import optax

    require.count("steps", steps)
    require.integer("batch_size", batch_size)
    require.positive("learning_rate", learning_rate)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(learning_rate))

    def apply(weights: Tree, data: Array) -> tuple[Array, Array]:
        with jax.default_matmul_precision("highest"):  # a GPU's default keeps only 10 bits
            return network.apply(weights, data)

    def errors(weights: Tree, data: Array) -> Array:
        return ((apply(weights, data)[1] - data) ** 2).mean((1, 2))

    def init(key: Array, context: Context) -> _Learner:
        data = training_data.example(context)
        weights = network.init(key, data)
        return _Learner(weights, adam.init(weights), Scaling.identity(data), jnp.zeros(()))

    def encode(learner: _Learner, observations: Array) -> Array:
        # Nothing reads the decoder's output, so the compiler drops it.
        return apply(learner.weights, learner.scaling.apply(observations))[0]

    def train(old: _Learner, key: Array, observations: Array, alive: Array) -> _Learner:
        scaling = Scaling.fit(training_data.as_sequences(observations), alive)
        data, living = scaling.apply(observations), jnp.nonzero(alive, size=len(alive))[0]

        def descend(carry: tuple[Tree, Tree], batch: Array) -> tuple[tuple[Tree, Tree], None]:
            weights, optimiser = carry
            gradient = jax.grad(lambda weights: errors(weights, data[batch]).mean())(weights)
            change, optimiser = adam.update(gradient, optimiser)
            return (optax.apply_updates(weights, change), optimiser), None

        batches = living[jax.random.randint(key, (steps, batch_size), 0, alive.sum())]
        (weights, optimiser), _ = jax.lax.scan(descend, (old.weights, old.optimiser), batches)
        return _Learner(weights, optimiser, scaling, errors(weights, data).mean(where=alive))

    return Encoder(
        init=init,
        encode=encode,
        due=training_data.growing_intervals(interval),
        train=train,
        report=lambda learner: {"reconstruction_loss": learner.loss},
        name=name,
    )
