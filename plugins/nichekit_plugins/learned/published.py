"""The model of `learned_lqd`: the transformer of Faldor, Lange and Cully (arXiv 2502.02190).

It has the sizes of their released model. That reads a fixed number of descriptors. To run it on a
task with another number, which they do not, fewer are padded with zeros and more are reduced to the
population's principal components.
"""

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.learned.attention import centre


class Published(linen.Module):
    layers: int
    heads: int
    features: int
    descriptors: int

    @linen.compact
    @jax.default_matmul_precision("highest")
    def __call__(self, fitness: Array, descriptors: Array) -> Array:
        alive = fitness > -jnp.inf
        points = _resize(centre(descriptors, alive), self.descriptors)
        columns = jnp.hstack([centre(fitness[:, None], alive), points])
        spread = jnp.sqrt((columns**2).sum(0) / jnp.maximum(alive.sum(), 1))
        tokens = linen.Dense(self.features, use_bias=False)(
            columns / jnp.where(spread > 0, spread, 1)
        )
        for _ in range(self.layers):
            attention = linen.MultiHeadDotProductAttention(self.heads)
            tokens += attention(linen.LayerNorm()(tokens), mask=alive[None, None])
            hidden = linen.gelu(linen.Dense(self.features)(linen.LayerNorm()(tokens)))
            tokens += linen.Dense(self.features)(hidden)
        return linen.Dense(1)(linen.LayerNorm()(tokens))[:, 0]


def _resize(points: Array, count: int) -> Array:
    """Gives centred points [n, D] `count` columns."""
    if points.shape[1] <= count:
        return jnp.pad(points, ((0, 0), (0, count - points.shape[1])))
    axes = jnp.linalg.eigh(points.T @ points)[1][:, ::-1][:, :count]
    signs = jnp.sign(axes[jnp.abs(axes).argmax(0), jnp.arange(count)])  # which eigh leaves open
    return points @ (axes * signs)
