"""The policy of the maze and the locomotion tasks: a Flax MLP, with ReLU inside and tanh out."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit.kit import Tree


class Policy(linen.Module):
    """Its parameters are named as in QDax's MLP, so genotypes pass between the two."""

    hidden: Sequence[int]
    actions: int
    squashed: bool = True

    @linen.compact
    def __call__(self, observation: Array) -> Array:
        values, init = observation, jax.nn.initializers.lecun_uniform()
        for size in self.hidden:
            values = linen.relu(linen.Dense(size, kernel_init=init, precision="highest")(values))
        values = linen.Dense(self.actions, kernel_init=init, precision="highest")(values)
        return jnp.tanh(values) if self.squashed else values

    @linen.nowrap
    def sample(self, key: Array, count: int, inputs: int) -> Tree:
        return jax.vmap(self.init)(jax.random.split(key, count), jnp.zeros((count, inputs)))
