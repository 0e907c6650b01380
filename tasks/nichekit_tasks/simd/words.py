"""Packs arrays into the rows of 32-bit words that a kernel takes, and unpacks those it gives."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nichekit_tasks.simd.scalars.values import is_key, shape_of


def pack(arrays: Sequence[Array]) -> Array:
    """Packs arrays [n, ...] into rows of words [n, words], as `scalars.values` lays them out."""

    def words(x: Array) -> Array:
        x = jax.random.key_data(x) if is_key(x.dtype) else x
        if x.dtype.itemsize == 4:
            return lax.bitcast_convert_type(x, jnp.int32)
        return -x.astype(jnp.int32) if x.dtype == bool else x.astype(jnp.int32)

    return jnp.hstack([x.reshape(len(x), math.prod(x.shape[1:])) for x in map(words, arrays)])


def unpack(rows: Array, avals: Sequence[Any]) -> list[Array]:
    """Reverses `pack`: it cuts rows [n, words] into a batched array for each of the `avals`."""

    def array(words: Array, dtype: Any) -> Array:
        if is_key(dtype):
            return jax.random.wrap_key_data(array(words, np.dtype("uint32")), impl="threefry2x32")
        return (
            lax.bitcast_convert_type(words, dtype) if dtype.itemsize == 4 else words.astype(dtype)
        )

    parts = _split(rows, [shape_of(aval) for aval in avals])
    return [array(part, aval.dtype) for part, aval in zip(parts, avals, strict=True)]


def unpack_like_reference(rows: np.ndarray, xla_outputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Cuts NumPy's rows into arrays of the shapes and types that `check.reference` has."""
    parts = _split(rows, [xla.shape[3:] for xla in xla_outputs])
    return [
        part.view(xla.dtype) if xla.dtype.itemsize == 4 else part.astype(xla.dtype)
        for part, xla in zip(parts, xla_outputs, strict=True)
    ]


def _split(rows: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        rows[:, end - math.prod(shape) : end].reshape(len(rows), *shape)
        for shape, end in zip(shapes, ends, strict=True)
    ]
