"""Defines `Kernel`, a jaxpr compiled to machine code, and packs arrays into its input.

A kernel maps one row of 32-bit words for each individual to another such row.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nichekit_tasks.simd import cache, check, costs, machine, scalars
from nichekit_tasks.simd.graph import Graph
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.runner import Runner
from nichekit_tasks.simd.scalars.values import is_key, shape_of

_kernels: dict[str, "Kernel"] = {}


class Kernel:
    """The compiled code of one function, and the outcome of its check against XLA.

    `fault` is None until the kernel has been checked. It is then empty if the kernel passed, and
    else says what was wrong. `width` is the number of words in a row of outputs.
    """

    def __init__(self, graph: Graph, name: str) -> None:
        self.name, self.width = f"nichekit_simd_{name}", len(graph.outputs)
        self.fault: str | None = "" if cache.has_passed(self.name) else None
        self._graph, self._lock = graph, threading.Lock()
        self._runners: dict[bool, Runner] = {}
        self._runner(optimistic=True)

    @staticmethod
    def of(closed: Any, always: bool = True) -> "Kernel":
        """Returns the kernel of a closed jaxpr. Equal functions share one.

        Unless `always` is set, it raises `Unsupported` if XLA would be clearly faster.
        """
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
        limited = jax.make_jaxpr(
            lambda limit, *operands: check.with_loop_limit(closed, limit)(*operands)
        )
        graph = scalars.read(limited(np.int32(0), *shapes))
        if not always and costs.xla_is_faster(closed, graph):
            raise Unsupported(costs.XLA_IS_FASTER)
        if (name := cache.digest(graph)) not in _kernels:
            _kernels[name] = Kernel(graph, name)
        return _kernels[name]

    def __call__(
        self, rows: np.ndarray, limit: int = check.NO_LIMIT, threads: int = 0
    ) -> np.ndarray:
        """Returns the rows of outputs. Long loops stop after `limit` iterations.

        The optimistic code runs first. Any row for which its assumptions failed is computed again.
        """
        rows = np.hstack([np.full((len(rows), 1), limit, np.int32), rows])
        outputs, failed = self._runner(optimistic=True)(rows, threads)
        if failed.any():
            outputs[failed] = self._runner(optimistic=False)(rows[failed], threads)[0]
        return outputs

    def fill(self, operands: list[np.ndarray], results: list[np.ndarray]) -> None:
        """Runs the kernel for XLA's foreign call, which wants its results written in place."""
        results[0][:] = self(operands[0])

    def compare_with_xla(
        self, rows: np.ndarray, limits: Sequence[int], xla_outputs: Sequence[np.ndarray]
    ) -> None:
        """Runs these rows at each limit, and sets `fault` by comparing with `check.reference`'s."""
        ours = []
        for limit in limits:
            parts = _split(self(rows, limit), [xla.shape[3:] for xla in xla_outputs])
            ours.append(
                [_from_host_words(x, xla.dtype) for x, xla in zip(parts, xla_outputs, strict=True)]
            )
        self.fault = check.mismatch(ours, xla_outputs)
        if not self.fault:
            cache.save_pass(self.name)

    def _runner(self, optimistic: bool) -> Runner:
        """Returns the runner of the optimistic code or of the other, compiling it on first use."""
        with self._lock:
            if optimistic not in self._runners:
                name = f"{self.name}-{'bold' if optimistic else 'careful'}"
                if not (code := cache.load_code(name)):
                    code = machine.compile_for(machine.host(), self._graph, optimistic)
                    cache.save_code(name, code)
                self._runners[optimistic] = Runner(code)
            return self._runners[optimistic]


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


def _split(rows: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        rows[:, end - math.prod(shape) : end].reshape(len(rows), *shape)
        for shape, end in zip(shapes, ends, strict=True)
    ]


def _from_host_words(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return words.view(dtype) if dtype.itemsize == 4 else words.astype(dtype)
