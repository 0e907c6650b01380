"""Computes squared Euclidean distances in JAX, either exactly or as cheap lower bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

# Up to this many dimensions, subtracting coordinates is as quick as a matrix product.
FEW_DIMENSIONS = 8
# From this many on, the product outweighs all else, and is worth halving.
MANY_DIMENSIONS = 256
_BLOCK = 256
_CACHED_ELEMENTS = 2**16


def squared(a: Array, b: Array) -> Array:
    """Squared distances along the last axis, from differences, so nothing cancels."""
    if a.shape[-1] <= FEW_DIMENSIONS:
        return sum(((a[..., i] - b[..., i]) ** 2 for i in range(a.shape[-1])), jnp.zeros(()))
    return ((a - b) ** 2).sum(-1)


def squared_to_chosen(queries: Array, candidates: Array, chosen: Array) -> Array:
    """Squared distances [Q, m] from each query to its row of `chosen` candidates."""
    size = max(1, 4 * _CACHED_ELEMENTS // (chosen.shape[1] * queries.shape[1]))
    return jax.lax.map(
        lambda row: squared(candidates[row[1]], row[0]),
        (queries, chosen),
        batch_size=min(size, len(queries)),
    )


def lower_bounds(queries: Array, candidates: Array, usable: Array) -> Array:
    """A float32 matrix [M, Q] that is nowhere above the true squared distances.

    In many dimensions it is |x|^2 + |y|^2 - 2 x.y, less the worst rounding error of that sum.
    The error grows with the norms, so the points are first centred on the `usable` [M] ones.
    """
    dimensions = queries.shape[1]
    if dimensions <= FEW_DIMENSIONS:
        bounds = squared(candidates[:, None], queries[None])
    else:
        step = max(1, len(candidates) // 32)
        sample = usable[::step, None]
        centre = jnp.where(sample, candidates[::step], 0).sum(0) / jnp.maximum(sample.sum(), 1)
        if queries is candidates and dimensions >= MANY_DIMENSIONS:
            bounds = _symmetric_bounds(
                [candidates[i : i + _BLOCK] - centre for i in range(0, len(candidates), _BLOCK)]
            )
        else:
            bounds = _product_bounds(candidates - centre, queries - centre)
        bounds = jnp.where(bounds < jnp.inf, bounds, 0)  # an overflowed norm proves nothing
    return jnp.where(bounds > 0, bounds * (1 - 2.0**-19), 0).astype(jnp.float32)


def product(left: Array, right: Array) -> Array:
    """`left @ right.T`. By default a GPU would round the factors to 10 bits."""
    return jnp.einsum("md,qd->mq", left, right, precision=jax.lax.Precision.HIGHEST)


def _product_bounds(left: Array, right: Array) -> Array:
    """Lower bounds on the squared distances of all pairs, from |x|^2 + |y|^2 - 2 x.y."""
    dimensions = left.shape[1]
    shrink = 1 - (1.5 * dimensions + 8) * float(jnp.finfo(left.dtype).eps)
    rows, columns = (shrink * (side**2).sum(1, keepdims=True) for side in (left, right))
    if dimensions >= MANY_DIMENSIONS:
        return rows + columns.T - 2 * product(left, right)
    left = jnp.hstack([left, rows, jnp.ones_like(rows)])  # two columns cost less than a pass
    return product(left, jnp.hstack([-2 * right, jnp.ones_like(columns), columns]))


def _symmetric_bounds(blocks: list[Array]) -> Array:
    """`_product_bounds` between all the points, computed only on and under the diagonal."""
    lower = [[_product_bounds(a, b) for b in blocks[: i + 1]] for i, a in enumerate(blocks)]
    span = range(len(blocks))
    return jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in span] for i in span])


def squared_to_all(queries: Array, candidates: Array) -> Array:
    """Exact squared distances [Q, M], for a rule that needs every one of them."""
    return sum_over_axes(lambda a, b: (a - b) ** 2, queries, candidates)


def sum_over_axes(
    term: Callable[[Array, Array], Array], queries: Array, candidates: Array
) -> Array:
    """The sum over the axes of `term(query, candidate)`, for all pairs [Q, M].

    The axes are padded with zeros, so `term(0, 0)` must be 0.
    """
    width = min(queries.shape[1], 32)

    def slabs(points: Array) -> Array:
        padded = jnp.pad(points.T, ((0, -points.shape[1] % width), (0, 0)))
        return padded.reshape(-1, width, len(points))

    def add(total: Array, slab: tuple[Array, Array]) -> tuple[Array, None]:
        return sum((term(q[:, None], c) for q, c in zip(*slab, strict=True)), total), None

    zeros = jnp.zeros((len(queries), len(candidates)), queries.dtype)
    return jax.lax.scan(add, zeros, (slabs(queries), slabs(candidates)))[0]


def squared_where(query: Array, candidates: Array, wanted: Array) -> Array:
    """Squared distances [M] to the `wanted` candidates. The rest are +inf, and cost nothing."""

    def compute_some(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, remaining = carry
        indices = jax.lax.top_k(remaining.astype(jnp.float32), min(8, len(remaining)))[1]
        row = row.at[indices].set(squared(candidates[indices], query))
        return row, remaining.at[indices].set(False)

    start = jnp.full(len(candidates), jnp.inf, query.dtype)
    row, _ = jax.lax.while_loop(lambda carry: carry[1].any(), compute_some, (start, wanted))
    return jnp.where(wanted, row, jnp.inf)
