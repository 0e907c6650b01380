"""The Flax networks of the autoencoders. Each encodes and rebuilds sequences [n, T, F]."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array


class Lstm(linen.Module):
    """A sequence-to-sequence autoencoder.

    The code is the encoder's last output, and it is the decoder's only input.
    """

    size: int

    @linen.compact
    def __call__(self, data: Array) -> tuple[Array, Array]:
        """The codes [n, size], and the sequences rebuilt from them."""
        steps = data.transpose(1, 2, 0)  # with the batch last, a CPU vectorises over it
        code = _Recurrence(self.size)(steps)[-1]
        outputs = _Recurrence(self.size)(jnp.broadcast_to(code, (len(steps), *code.shape)))
        return code.T, linen.Dense(data.shape[-1])(outputs.transpose(2, 0, 1))


class _Recurrence(linen.Module):
    """An LSTM layer from inputs [T, F, n] to outputs [T, size, n], with one product a step."""

    size: int

    @linen.compact
    def __call__(self, inputs: Array) -> Array:
        gates, init = 4 * self.size, jax.nn.initializers
        feed = self.param("feed", init.lecun_normal(-1, -2), (gates, inputs.shape[1]))
        recur = self.param("recur", init.orthogonal(), (gates, self.size))
        # The forget gate starts open, so that early steps reach the code.
        bias = self.param("bias", lambda _: jnp.zeros((gates, 1)).at[: self.size].set(1))
        weights = jnp.hstack([feed, recur])

        def advance(
            carry: tuple[Array, Array], step_input: Array
        ) -> tuple[tuple[Array, Array], Array]:
            cell, output = carry
            forget, write, read, content = jnp.split(
                weights @ jnp.vstack([step_input, output]) + bias, 4
            )
            cell = linen.sigmoid(forget) * cell + linen.sigmoid(write) * jnp.tanh(content)
            output = linen.sigmoid(read) * jnp.tanh(cell)
            return (cell, output), output

        zeros = jnp.zeros((self.size, inputs.shape[-1]), inputs.dtype)
        return jax.lax.scan(advance, (zeros, zeros), inputs)[1]


class Mlp(linen.Module):
    size: int
    hidden: Sequence[int]

    @linen.compact
    def __call__(self, data: Array) -> tuple[Array, Array]:
        """The codes [n, size], and the sequences rebuilt from them."""
        flat = data.reshape(len(data), -1)
        code = _layers(flat, self.hidden, self.size)
        return code, _layers(code, self.hidden[::-1], flat.shape[1]).reshape(data.shape)


def _layers(values: Array, hidden: Sequence[int], outputs: int) -> Array:
    for size in hidden:
        values = linen.relu(linen.Dense(size)(values))
    return linen.Dense(outputs)(values)
