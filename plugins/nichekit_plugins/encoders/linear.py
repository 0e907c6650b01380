"""The encoder `pca`: principal component analysis, as in the first AURORA."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, Encoder, require
from nichekit_plugins.encoders import training_data
from nichekit_plugins.encoders.training_data import Scaling


class _Basis(NamedTuple):
    scaling: Scaling
    centre: Array  # [T * F]
    axes: Array  # [size, T * F]
    loss: Array


def pca(size: int = 10, interval: int = 10) -> Encoder:
    """The observations' first principal components, or all of them if there are fewer."""
    require.integer("size", size)

    def init(key: Array, context: Context) -> _Basis:
        data = training_data.example(context)
        axes = jnp.eye(min(size, data.size, context.population_size), data.size)
        return _Basis(Scaling.identity(data), jnp.zeros(data.size), axes, jnp.zeros(()))

    def encode(basis: _Basis, observations: Array) -> Array:
        flat = basis.scaling.apply(observations).reshape(len(observations), -1)
        return jnp.matmul(flat - basis.centre, basis.axes.T, precision="highest")

    def train(old: _Basis, key: Array, observations: Array, alive: Array) -> _Basis:
        scaling = Scaling.fit(training_data.as_sequences(observations), alive)
        flat = scaling.apply(observations).reshape(len(observations), -1)
        centre = flat.mean(0, where=alive[:, None])
        centred = jnp.where(alive[:, None], flat - centre, 0)
        _, singular_values, axes = jnp.linalg.svd(centred, full_matrices=False)
        kept = len(old.axes)
        loss = (singular_values[kept:] ** 2).sum() / (alive.sum() * flat.shape[1])
        return _Basis(scaling, centre, axes[:kept], loss)

    return Encoder(
        init=init,
        encode=encode,
        due=training_data.growing_intervals(interval),
        train=train,
        report=lambda basis: {"reconstruction_loss": basis.loss},
        name="pca",
    )
