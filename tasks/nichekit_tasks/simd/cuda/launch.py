"""Has XLA launch a kernel's PTX, through a custom call that is no part of its stable interface."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_tasks.simd.check import NO_LIMIT
from nichekit_tasks.simd.slots import FIRST_INPUT, GUARD

THREADS = 32  # to a block. It is one warp, so that a small batch spreads over the card
ENTRY = "individuals"
_TARGET = "__gpu$xla.gpu.ptx"
_NAN = np.float32("nan").view(np.int32)


class Code(NamedTuple):
    """A kernel, which serves any batch size, and how many words each of its threads writes."""

    ptx: str
    outputs: int
    results: int


def run(code: Code, rows: Array, limit: Any = NO_LIMIT, careful: Any = False) -> Array:
    """Returns the rows of outputs for these rows of words.

    Long loops stop after `limit` iterations. With `careful`, every row takes the second pass.
    """
    header = jnp.zeros(FIRST_INPUT + 1, jnp.int32).at[FIRST_INPUT].set(limit)
    header = header.at[GUARD].set(jnp.where(careful, _NAN, 0))
    inputs = jnp.hstack([jax.lax.broadcast(header, [len(rows)]), rows])
    # Spare threads repeat the last individual, since a loop might never end on other words.
    inputs = jnp.pad(inputs, ((0, -len(rows) % THREADS), (0, 0)), mode="edge")
    results = call_kernel(code, inputs.reshape(-1, THREADS, inputs.shape[1]).mT)
    outputs = results[:, : code.outputs].mT
    return outputs.reshape(len(inputs), code.outputs)[: len(rows)]


def call_kernel(code: Code, inputs: Array) -> Array:
    """Launches the kernel on inputs [blocks, words, THREADS], and returns its results likewise."""
    text = code.ptx.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    config = (
        f'{{name = "{ENTRY}", kernel_type = "ptx", kernel_data = "{text.expandtabs(1)}", '
        f"grid_x = {len(inputs)}, grid_y = 1, grid_z = 1, "
        f"block_x = {THREADS}, block_y = 1, block_z = 1, "
        "shared_mem_bytes = 0, output_indices = [1]}"  # the result is the second parameter
    )
    results = jax.ShapeDtypeStruct((len(inputs), code.results, THREADS), np.int32)
    call = jax.ffi.ffi_call(
        _TARGET, results, custom_call_api_version=1, legacy_backend_config=config
    )
    return call(inputs)
