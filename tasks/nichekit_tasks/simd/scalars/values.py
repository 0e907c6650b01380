"""Defines how arrays of JAX's types are held as NumPy arrays of 32-bit nodes.

A narrow integer is kept extended to 32 bits. A random key has one more axis, for its two words.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nichekit_tasks.simd.graph import Graph, Node
from nichekit_tasks.simd.operations import FLOAT, INT, Unsupported

Nodes = Any  # a NumPy array of nodes
Rule = Callable[..., Any]


def is_key(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def kind_of(dtype: Any) -> str:
    """Returns the kind of node, FLOAT or INT, that holds this type. Raises if there is none."""
    if dtype == np.float32:
        return FLOAT
    if str(dtype) == "key<fry>" or (
        isinstance(dtype, np.dtype) and dtype.kind in "biu" and dtype.itemsize <= 4
    ):
        return INT
    raise Unsupported(f"it uses the type {dtype}")


def shape_of(aval: Any) -> tuple[int, ...]:
    """Returns the shape of the array of nodes that holds this abstract value."""
    return (*aval.shape, 2) if is_key(aval.dtype) else tuple(aval.shape)


def map_elements(function: Callable[..., Any], *arrays: Any) -> Nodes:
    """Applies the function to the arrays element by element, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def constants(graph: Graph, array: Any) -> Nodes:
    """Returns an array of numbers as an array of constant nodes."""
    dtype = array.dtype
    kind, array = kind_of(dtype), np.asarray(jax.random.key_data(array) if is_key(dtype) else array)
    return map_elements(
        lambda x: graph.constant(kind, x), -array.astype(int) if dtype == np.bool_ else array
    )


def wrap_to_dtype(node: Node, dtype: np.dtype) -> Node:
    """Wraps an integer round to the range of its type."""
    spare = 32 - 8 * dtype.itemsize
    if dtype.kind not in "iu" or not spare:
        return node
    return node.apply("shl", spare).apply("ashr" if dtype.kind == "i" else "lshr", spare)
