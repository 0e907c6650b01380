"""Defines the default policy of the maze and the episode tasks, which is a Flax MLP."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit.kit import Tree


class Policy(linen.Module):
    """An MLP with ReLU in its hidden layers, and tanh on its output if `squashed`.

    Its parameters are named as in QDax's MLP, so genotypes pass between the two.
    """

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
        """Returns `count` freshly initialised genotypes, for observations of `inputs` numbers."""
        return jax.vmap(self.init)(jax.random.split(key, count), jnp.zeros((count, inputs)))
