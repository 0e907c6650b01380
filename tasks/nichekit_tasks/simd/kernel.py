"""A jaxpr as machine code that maps rows of 32-bit words to rows of 32-bit words."""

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
    """`fault` is None until the kernel has been checked, and then empty if it passed."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.name, self.width = f"nichekit_simd_{name}", len(graph.outputs)
        self.fault: str | None = "" if cache.has_passed(self.name) else None
        self._graph, self._lock = graph, threading.Lock()
        self._runners: dict[bool, Runner] = {}
        self._runner(bold=True)

    @staticmethod
    def of(closed: Any, always: bool = True) -> "Kernel":
        """The kernel of a closed jaxpr. Equal functions share one.

        Unless it is `always` wanted, one that would be clearly slower than XLA is `Unsupported`.
        """
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
        limited = jax.make_jaxpr(lambda limit, *operands: check.limited(closed, limit)(*operands))
        graph = scalars.read(limited(np.int32(0), *shapes))
        if not always and costs.xla_is_faster(closed, graph):
            raise Unsupported(costs.XLA_IS_FASTER)
        if (name := cache.digest(graph)) not in _kernels:
            _kernels[name] = Kernel(graph, name)
        return _kernels[name]

    def __call__(
        self, rows: np.ndarray, limit: int = check.NO_LIMIT, threads: int = 0
    ) -> np.ndarray:
        rows = np.hstack([np.full((len(rows), 1), limit, np.int32), rows])
        outputs, doubtful = self._runner(bold=True)(rows, threads)
        if doubtful.any():
            outputs[doubtful] = self._runner(bold=False)(rows[doubtful], threads)[0]
        return outputs

    def fill(self, operands: list[np.ndarray], results: list[np.ndarray]) -> None:
        results[0][:] = self(operands[0])

    def judge(self, rows: np.ndarray, limits: Sequence[int], theirs: Sequence[np.ndarray]) -> None:
        """Sets `fault` from what `check.reference` gave for these rows."""
        ours = []
        for limit in limits:
            parts = _split(self(rows, limit), [xla.shape[3:] for xla in theirs])
            ours.append(
                [_from_host_words(x, xla.dtype) for x, xla in zip(parts, theirs, strict=True)]
            )
        self.fault = check.mismatch(ours, theirs)
        if not self.fault:
            cache.keep_pass(self.name)

    def _runner(self, bold: bool) -> Runner:
        with self._lock:
            if bold not in self._runners:
                name = f"{self.name}-{'bold' if bold else 'careful'}"
                if not (code := cache.code(name)):
                    code = machine.compile_for(machine.host(), self._graph, bold)
                    cache.keep_code(name, code)
                self._runners[bold] = Runner(code)
            return self._runners[bold]


def pack(arrays: Sequence[Array]) -> Array:
    """The words [n, words] of arrays [n, ...], as `scalars.values` lays them out."""

    def words(x: Array) -> Array:
        x = jax.random.key_data(x) if is_key(x.dtype) else x
        if x.dtype.itemsize == 4:
            return lax.bitcast_convert_type(x, jnp.int32)
        return -x.astype(jnp.int32) if x.dtype == bool else x.astype(jnp.int32)

    return jnp.hstack([x.reshape(len(x), math.prod(x.shape[1:])) for x in map(words, arrays)])


def unpack(rows: Array, avals: Sequence[Any]) -> list[Array]:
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
