"""JAX's default generator, Threefry-2x32 (Salmon and others, 2011), to the bit."""

import math
from typing import Any

import jax
import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.scalars.values import Nodes, Rule, each, narrowed

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _threefry(first: Node, second: Node, counter: Any) -> tuple[Node, Node]:
    words = (first, second, first ^ second ^ _PARITY)
    a, b = first, second + counter
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            a += b
            b = (b.apply("shl", turn) | b.apply("lshr", 32 - turn)) ^ a
        a, b = a + words[(group + 1) % 3], b + words[(group + 2) % 3] + (group + 1)
    return a, b


def _hashed(keys: Nodes, counters: Any) -> Nodes:
    """Two words, on a new last axis, for each key and counter."""
    words = np.frompyfunc(_threefry, 3, 2)(keys[..., 0], keys[..., 1], counters)
    return np.stack([np.asarray(word, object) for word in words], -1)


def _counted(equation: Any, keys: Nodes) -> Nodes:
    if not jax.config.values.get("jax_threefry_partitionable", True):
        raise Unsupported("jax_threefry_partitionable is off")
    shape = equation.params["shape"]
    words = _hashed(keys[..., None, :], np.arange(math.prod(shape)))
    return words.reshape(*keys.shape[:-1], *shape, 2)


def _bits(equation: Any, keys: Nodes) -> Any:
    words, dtype = _counted(equation, keys), equation.outvars[0].aval.dtype
    if len(equation.outvars) > 1:
        raise Unsupported("it draws several streams of random bits at once")
    bits = each(lambda a, b: narrowed(a ^ b, dtype), words[..., 0], words[..., 1])
    return [bits] if equation.primitive.multiple_results else bits


RULES: dict[str, Rule] = {
    "random_split": _counted,
    "random_bits": _bits,
    "random_fold_in": lambda e, keys, data: _hashed(keys, data),
    "random_seed": lambda e, seeds: np.stack([each(lambda seed: seed & 0, seeds), seeds], -1),
    "random_clone": lambda e, keys: keys,
}
