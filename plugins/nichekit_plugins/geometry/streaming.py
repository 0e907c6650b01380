"""Nearest distances in few dimensions, from one pass that keeps k running minima per query.

Nothing larger than the result is ever held, and the work does not depend on the data.
"""

import jax
import jax.numpy as jnp
from jax import Array

# Handing work to threads costs more than a step of this loop. XLA keeps to one thread while a
# step has at most eight kernels, and each is no bigger than this.
_CANDIDATES, _QUERIES = 8, 320


def suits(dimensions: int, k: int) -> bool:
    """XLA computes each of the k minima apart, and a GPU would idle in so many small steps."""
    return dimensions <= 4 and k <= 5 and jax.default_backend() == "cpu"


def least_squared(queries: Array, candidates: Array, k: int, ranks: Array, limits: Array) -> Array:
    """Squared distances [Q, k] from query i to its nearest j with `ranks[j] < limits[i]`."""
    # Non-negative floats are in the order of their bits, and integers need no checks for NaN.
    whole = jnp.dtype(f"uint{8 * queries.dtype.itemsize}")
    points, ranks = _blocks(candidates, _CANDIDATES, 0), _blocks(ranks, _CANDIDATES, limits.max())
    size = min(len(queries), _QUERIES)
    far = jnp.full(size, jnp.inf, queries.dtype).view(whole)

    def search(own: tuple[list[Array], Array]) -> Array:
        columns, limit = own

        def meet(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            # The remainder changes nothing, but spares the kernel that would copy the counter.
            step, least = jax.lax.rem(carry[0] + 1, jnp.int32(len(points) + 1)), list(carry[1])
            for point, rank in zip(points[step], ranks[step], strict=True):
                squared = sum((column - x) ** 2 for column, x in zip(columns, point, strict=True))
                new = jnp.where(rank < limit, jnp.asarray(squared).view(whole), far)
                for place, old in enumerate(least):
                    least[place], new = jnp.minimum(old, new), jnp.maximum(old, new)
            return step, least

        start = jnp.int32(-1), [far] * k
        return jnp.stack(jax.lax.while_loop(lambda c: c[0] < len(points) - 1, meet, start)[1], 1)

    found = jax.lax.map(search, jax.tree.map(lambda x: _blocks(x, size, 0), ([*queries.T], limits)))
    return found.reshape(-1, k)[: len(queries)].view(queries.dtype)


def _blocks(array: Array, size: int, fill: Array | int) -> Array:
    padding = jnp.full((-len(array) % size, *array.shape[1:]), fill, array.dtype)
    return jnp.concatenate([array, padding]).reshape(-1, size, *array.shape[1:])
