"""The model of `learned_attention`: a transformer over the population.

It follows Faldor, Lange and Cully (arXiv 2502.02190). Their model embeds each standardised
descriptor, which ties the weights to one D. Here descriptors enter through their distances alone:
as a bias of each head's attention, and as a value.
"""

import jax
import jax.numpy as jnp
from flax import linen
from jax import Array

from nichekit_plugins.geometry import distances


class Attention(linen.Module):
    layers: int
    heads: int
    features: int

    @linen.compact
    @jax.default_matmul_precision("highest")
    def __call__(self, fitness: Array, descriptors: Array) -> Array:
        alive = fitness > -jnp.inf
        merit, points = _standardise(fitness[:, None], alive), _standardise(descriptors, alive)
        log_gaps = 0.5 * jnp.log(distances.squared_to_all(points, points) + 1e-6)
        fitter = (fitness > fitness[:, None]) & alive
        others = alive & ~jnp.eye(len(alive), dtype=bool)
        rank = fitter.sum(1, keepdims=True) / jnp.maximum(alive.sum(), 1)
        spread = jnp.linalg.norm(points, axis=1, keepdims=True)
        tokens = linen.Dense(self.features)(jnp.hstack([merit, rank, spread]))
        for _ in range(self.layers):
            tokens += _Heads(self.heads)(linen.LayerNorm()(tokens), log_gaps, fitter, others)
            hidden = linen.gelu(linen.Dense(self.features)(linen.LayerNorm()(tokens)))
            tokens += linen.Dense(self.features)(hidden)
        return linen.Dense(1, use_bias=False)(tokens)[:, 0]


class _Heads(linen.Module):
    count: int

    @linen.compact
    def __call__(self, tokens: Array, log_gaps: Array, fitter: Array, others: Array) -> Array:
        size = tokens.shape[1] // self.count
        query, key, value = linen.DenseGeneral((3, self.count, size))(tokens).transpose(1, 2, 0, 3)
        # From the start, some heads look far and some near, and half of them at the fitter.
        near = self.param("near", lambda _: jnp.linspace(0, 6, self.count))[:, None, None]
        up = self.param("up", lambda _: 6.0 * (jnp.arange(self.count) % 2))[:, None, None]
        logits = query @ key.mT / size**0.5 - near * log_gaps + up * fitter
        shares = jax.nn.softmax(logits, where=others)
        read = jnp.concatenate([shares @ value, (shares * log_gaps).sum(-1, keepdims=True)], -1)
        return linen.DenseGeneral(tokens.shape[1], axis=(1, 2))(read.transpose(1, 0, 2))


def centre(values: Array, alive: Array) -> Array:
    """Centres `values` [n, D] on the living. The rows of empty slots become 0."""
    living, count = alive[:, None], jnp.maximum(alive.sum(), 1)
    # Taking one individual away first is exact, so a large offset loses nothing in the mean.
    values = jnp.where(living, values - values[alive.argmax()], 0)
    return jnp.where(living, values - values.sum(0) / count, 0)


def _standardise(values: Array, alive: Array) -> Array:
    """Centres `values` [n, D] on the living, and scales them to a mean square norm of 1."""
    values = centre(values, alive)
    size = jnp.sqrt((values**2).sum() / jnp.maximum(alive.sum(), 1))
    return values / jnp.where(size > 0, size, 1)
