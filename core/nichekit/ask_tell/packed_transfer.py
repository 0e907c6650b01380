"""Packs many small arrays into one, since each array costs time on its way out of JAX."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Layout = tuple[tuple[str, str, tuple[int, ...]], ...]  # names, types and shapes


def pack(named: Mapping[str, Array]) -> dict[Layout, Array]:
    """Concatenates the arrays as 32-bit words. The static key says how to take them apart."""
    wide = {
        name: x if x.dtype.itemsize >= 4 else x.astype(float if _is_float(x) else int)
        for name, x in named.items()
    }
    layout = tuple((name, x.dtype.name, x.shape) for name, x in wide.items())
    return {layout: jnp.concatenate([x.ravel().view(jnp.uint32) for x in wide.values()])}


def unpack(packed: Mapping[Layout, Array]) -> dict[str, Any]:
    """Copies what `pack` made to NumPy, and returns its arrays by name."""
    ((layout, words),) = packed.items()
    record = np.asarray(words).view(_record_type(layout))[0]
    return dict(zip(record.dtype.names, record, strict=True))


@functools.cache
def _record_type(layout: Layout) -> np.dtype:
    return np.dtype(list(layout))


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
