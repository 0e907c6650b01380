"""Many small arrays as one, since each array costs time on its way out of JAX."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Layout = tuple[tuple[str, str, tuple[int, ...]], ...]  # names, types and shapes


def packed(named: Mapping[str, Array]) -> dict[Layout, Array]:
    """Words of 32 bits, under a key that says what they hold."""
    wide = {
        name: x if x.dtype.itemsize >= 4 else x.astype(float if _is_float(x) else int)
        for name, x in named.items()
    }
    layout = tuple((name, x.dtype.name, x.shape) for name, x in wide.items())
    return {layout: jnp.concatenate([x.ravel().view(jnp.uint32) for x in wide.values()])}


def unpacked(parcel: Mapping[Layout, Array]) -> dict[str, Any]:
    ((layout, words),) = parcel.items()
    record = np.asarray(words).view(_record(layout))[0]
    return dict(zip(record.dtype.names, record, strict=True))


@functools.cache
def _record(layout: Layout) -> np.dtype:
    return np.dtype(list(layout))


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
