"""Translates JAX's default random generator, Threefry-2x32, with the same result to the bit.

The generator is that of Salmon and others (2011).
"""

import math
from typing import Any

import jax
import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.scalars.values import Nodes, Rule, map_elements, wrap_to_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _threefry(first: Node, second: Node, counter: Any) -> tuple[Node, Node]:
    words = (first, second, first ^ second ^ _PARITY)
    a, b = first, second + counter
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            a += b
            b = (b.apply("shl", rotation) | b.apply("lshr", 32 - rotation)) ^ a
        a, b = a + words[(group + 1) % 3], b + words[(group + 2) % 3] + (group + 1)
    return a, b


def _hash(keys: Nodes, counters: Any) -> Nodes:
    """Returns two random words, on a new last axis, for each key and counter."""
    words = np.frompyfunc(_threefry, 3, 2)(keys[..., 0], keys[..., 1], counters)
    return np.stack([np.asarray(word, object) for word in words], -1)


def _hash_counters(equation: Any, keys: Nodes) -> Nodes:
    """Hashes each key with the counters 0, 1, ..., one for each element of the equation's shape."""
    if not jax.config.values.get("jax_threefry_partitionable", True):
        raise Unsupported("jax_threefry_partitionable is off")
    shape = equation.params["shape"]
    words = _hash(keys[..., None, :], np.arange(math.prod(shape)))
    return words.reshape(*keys.shape[:-1], *shape, 2)


def _bits(equation: Any, keys: Nodes) -> Any:
    words, dtype = _hash_counters(equation, keys), equation.outvars[0].aval.dtype
    if len(equation.outvars) > 1:
        raise Unsupported("it draws several streams of random bits at once")
    bits = map_elements(lambda a, b: wrap_to_dtype(a ^ b, dtype), words[..., 0], words[..., 1])
    return [bits] if equation.primitive.multiple_results else bits


RULES: dict[str, Rule] = {
    "random_split": _hash_counters,
    "random_bits": _bits,
    "random_fold_in": lambda e, keys, data: _hash(keys, data),
    "random_seed": lambda e, seeds: np.stack(
        [map_elements(lambda seed: seed & 0, seeds), seeds], -1
    ),
    "random_clone": lambda e, keys: keys,
}
