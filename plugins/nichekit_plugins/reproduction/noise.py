"""Draws the same normal numbers as JAX, bit for bit, but more quickly on a CPU.

On a CPU, JAX runs its generator as a loop of five passes over the array. Here the rounds of that
cipher, Threefry-2x32 (Salmon et al., 2011), are written out, so that XLA fuses them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import random

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_LEAST_COUNT = 4096  # numbers, below which the longer compiling does not pay


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    default_config = jax.config.jax_threefry_partitionable and not jax.config.jax_enable_x64  # type: ignore
    large = _LEAST_COUNT <= math.prod(shape) < 2**32
    if not (default_config and large and str(jax.random.key_impl(key)) == "threefry2x32"):
        return jax.random.normal(key, shape)
    fused = jax.random.wrap_key_data(jax.random.key_data(key), impl=_FUSED)
    return jax.lax.platform_dependent(
        cpu=lambda: jax.random.normal(fused, shape), default=lambda: jax.random.normal(key, shape)
    )


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    """The random bits for a key, computed inside a branch that is always taken.

    The branch keeps XLA from fusing more work into the cipher, which would slow it.
    """
    always = (key[0] & ~key[0]) == 0
    return jax.lax.cond(always, lambda: _cipher(key, shape), lambda: jnp.zeros(shape, jnp.uint32))


def _cipher(key: Array, shape: tuple[int, ...]) -> Array:
    """32 random bits for each element of an array of this shape."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    x, y = words[0], jnp.arange(math.prod(shape), dtype=jnp.uint32) + words[1]
    for turn in range(5):
        for bits in _ROTATIONS[turn % 2]:
            x += y
            y = (y << bits | y >> (32 - bits)) ^ x
        x, y = x + words[(turn + 1) % 3], y + words[(turn + 2) % 3] + (turn + 1)
    return (x ^ y).reshape(shape)


_THREEFRY = random.threefry_prng_impl
_FUSED = random.define_prng_impl(
    key_shape=(2,),
    seed=_THREEFRY.seed,
    split=_THREEFRY.split,
    fold_in=_THREEFRY.fold_in,
    random_bits=_bits,
)
