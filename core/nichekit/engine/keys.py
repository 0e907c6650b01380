"""Derives every random key of a run from the run's key and a generation's number."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine.types import State


class Use(enum.IntEnum):
    """What a key is for. The numbers are part of what a seed means, so they never change."""

    REPRODUCE = 0
    EVALUATE = 1
    REEVALUATE = 2
    ENCODE = 3
    COMPETE = 4
    UPDATE = 5
    MEASURE = 6
    CHOOSE = 7
    JUDGE = 8
    PARENTS = 9


def for_generation(run_key: Array, generation: Array | int, use: Use) -> Array:
    """The key for one use in a generation. Components get generation -1's keys in `init`."""
    key = jax.random.wrap_key_data(run_key)
    return jax.random.fold_in(jax.random.fold_in(key, generation + 1), use)


def for_next_generation(state: State, use: Use) -> Array:
    """The key for one use in the generation that follows `state`."""
    return for_generation(state.key, state.generation + 1, use)


def for_batch(run_key: Any, number: Any) -> Any:
    """The run key to use for batch `number` of a generation that has several batches.

    Batch 0 uses the run's key. Each later batch gets a derived key, so that it does not repeat
    batch 0's random numbers.
    """
    offset = jnp.uint32(2**31) + jnp.uint32(number)
    derived = jax.random.fold_in(jax.random.wrap_key_data(run_key), offset)
    return jnp.where(number > 0, jax.random.key_data(derived), run_key)
