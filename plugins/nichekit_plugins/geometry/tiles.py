"""Finds the exact k nearest neighbours in JAX alone, from one tile of pairs at a time.

Lower bounds on all distances give each query a shortlist, whose distances are then computed
exactly. The first bound left out proves that the shortlist was enough. The few queries without that
proof are searched again, among every candidate that their bounds cannot rule out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_plugins.geometry import distances

TILE = 2048  # the side of the largest matrix held
_GROUP, _SPARE = 16, 3
_LONGEST_SHORTLIST = 24
_NO_KEY = np.int32(0x7FFFFFFF)


class Neighbours(NamedTuple):
    """Each query's neighbours, the nearest first, and of equally near ones the lower index first.

    A missing neighbour is infinitely far away.
    """

    squared: Array  # [Q, k]
    indices: Array  # [Q, k]


def nearest(queries: Array, candidates: Array, ranks: Array, limits: Array, k: int) -> Neighbours:
    """Does what `neighbours.nearest` does, for Euclidean distance."""
    if max(len(queries), len(candidates)) <= TILE:
        return _within_tile(queries, candidates, k, ranks, limits)
    tiles, tile_ranks = _split_into_tiles(candidates, 0), _split_into_tiles(ranks, limits.max())
    starts = jnp.arange(len(tiles), dtype=jnp.int32) * tiles.shape[1]

    def search(query_tile: tuple[Array, Array]) -> Neighbours:
        def visit(best: Neighbours, tile: tuple[Array, ...]) -> tuple[Neighbours, None]:
            points, rank, start = tile

            def merge_tile() -> Neighbours:
                new = _within_tile(query_tile[0], points, k, rank, query_tile[1])
                squared = jnp.hstack([best.squared, new.squared])
                return _first_k(squared, jnp.hstack([best.indices, new.indices + start]), k)

            return jax.lax.cond((rank < query_tile[1].max()).any(), merge_tile, lambda: best), None

        shape = (len(query_tile[0]), k)
        empty = Neighbours(jnp.full(shape, jnp.inf, queries.dtype), jnp.zeros(shape, jnp.int32))
        return jax.lax.scan(visit, empty, (tiles, tile_ranks, starts))[0]

    near = jax.lax.map(
        search, (_split_into_tiles(queries, 0), _split_into_tiles(limits, ranks.min()))
    )
    return jax.tree.map(lambda x: x.reshape(-1, k)[: len(queries)], near)


def smallest(row: Array, k: int) -> Neighbours:
    """The k least entries along the last axis of `row`, however short it is."""
    padding = [(0, 0)] * (row.ndim - 1) + [(0, max(0, k - row.shape[-1]))]
    values, indices = jax.lax.top_k(-jnp.pad(row, padding, constant_values=jnp.inf), k)
    return Neighbours(-values, jnp.minimum(indices, row.shape[-1] - 1))


def keys_of(bounds: Array, low_bits: int) -> Array:
    """Packs each bound [M, Q] into an integer, with its candidate's index in the lowest bits.

    That can only lower the bound, and one integer minimum then finds both the value and its index.
    """
    index = jnp.arange(len(bounds), dtype=jnp.int32)[:, None]
    return (jax.lax.bitcast_convert_type(bounds, jnp.int32) & ~low_bits) | index


def _split_into_tiles(array: Array, fill: Array | int) -> Array:
    """`array` as equal tiles along a new first axis, the last one padded with `fill`."""
    count = -(-len(array) // TILE)
    size = -(-len(array) // count)
    padding = jnp.full((count * size - len(array), *array.shape[1:]), fill, array.dtype)
    return jnp.concatenate([array, padding]).reshape(count, size, *array.shape[1:])


def _within_tile(
    queries: Array, candidates: Array, k: int, ranks: Array, limits: Array
) -> Neighbours:
    """The search of `nearest`, for queries and candidates that fit in one tile."""

    def from_all_pairs() -> Neighbours:
        squared = distances.squared_to_all(queries, candidates)
        return smallest(jnp.where(ranks < limits[:, None], squared, jnp.inf), k)

    if (
        k >= min(_LONGEST_SHORTLIST, len(candidates))
        or queries.shape[1] <= distances.FEW_DIMENSIONS
    ):
        return from_all_pairs()
    bounds = distances.lower_bounds(queries, candidates, ranks < limits.max())

    low_bits = (1 << (len(candidates) - 1).bit_length()) - 1
    keys = jnp.where(ranks[:, None] < limits, keys_of(bounds, low_bits), _NO_KEY)
    least = _least_keys(keys, min(k + _SPARE, len(keys) + 1)).T
    listed, left_out = least[:, :-1], least[:, -1]
    indices = jnp.minimum(listed & low_bits, len(candidates) - 1)
    exact = distances.squared_to_chosen(queries, candidates, indices)
    near = _first_k(jnp.where(listed == _NO_KEY, jnp.inf, exact), indices, k)

    next_bound = jax.lax.bitcast_convert_type(left_out & ~low_bits, jnp.float32)
    last, last_index = near.squared[:, -1], near.indices[:, -1]
    proven = (last < next_bound) | ((last == next_bound) & (last_index < (left_out & low_bits)))

    def search_again(carry: tuple[Neighbours, Array]) -> tuple[Neighbours, Array]:
        near, doubtful = carry
        i = doubtful.argmax()
        possible = (ranks < limits[i]) & (bounds[:, i] <= last[i])
        better = smallest(distances.squared_where(queries[i], candidates, possible), k)
        return jax.tree.map(lambda x, y: x.at[i].set(y), near, better), doubtful.at[i].set(False)

    doubtful = ~proven & (left_out != _NO_KEY)
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.while_loop(lambda c: c[1].any(), search_again, (near, doubtful))[0],
        # A GPU would have to ask the host after each pass of that loop.
        default=lambda: jax.lax.cond(doubtful.any(), from_all_pairs, lambda: near),
    )


def _least_keys(keys: Array, count: int) -> Array:
    """The `count` least keys [count, Q] of each column of `keys` [M, Q], in order."""
    parts = jnp.split(
        jnp.pad(keys, ((0, -len(keys) % _GROUP), (0, 0)), constant_values=_NO_KEY), _GROUP
    )

    # A sort or `top_k` costs ten times as much on a CPU.
    def next_least(previous: Array, _: None) -> tuple[Array, Array]:
        later = (jnp.where(part > previous, part, _NO_KEY) for part in parts)
        least = functools.reduce(jnp.minimum, later).min(0)
        return least, least

    return jax.lax.scan(next_least, jnp.full(keys.shape[1], -1, jnp.int32), length=count)[1]


def _first_k(squared: Array, indices: Array, k: int) -> Neighbours:
    """The first k of each short row, by distance and then index."""
    if squared.shape[1] > 2 * _LONGEST_SHORTLIST:
        squared, indices = jax.lax.sort((squared, indices), num_keys=2)
        return Neighbours(squared[:, :k], indices[:, :k])
    d, j = squared.T, indices.T
    before = (d[:, None] < d) | ((d[:, None] == d) & (j[:, None] < j))
    placed = before.sum(0, dtype=jnp.int32)[:, None] == jnp.arange(k)[:, None]
    first = functools.reduce(jnp.minimum, map(jnp.where, placed, d, [jnp.inf] * len(d)))
    return Neighbours(first.T, functools.reduce(jnp.maximum, map(jnp.multiply, placed, j)).T)
