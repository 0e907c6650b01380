"""Defines `Kernel`, a jaxpr compiled to machine code for a CPU.

A kernel maps one row of 32-bit words for each individual to another such row.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from nichekit_tasks.simd import cache, check, costs, machine, scalars, words
from nichekit_tasks.simd.graph import Graph
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.runner import Runner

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
    def of(
        closed: Any, least_speedups: Mapping[int, float] | None = None, batch: int = costs.BATCH
    ) -> "Kernel":
        """Returns the kernel of a closed jaxpr. Equal functions share one.

        It raises `Unsupported` if the engine would not reach the `least_speedups` of `costs.py`.
        """
        graph = graph_of(closed)
        if least_speedups and costs.xla_is_faster(closed, graph, least_speedups, batch):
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
        ours = [words.unpack_like_reference(self(rows, limit), xla_outputs) for limit in limits]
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


def graph_of(closed: Any) -> Graph:
    """Reads a closed jaxpr. The graph's first input is the limit on its long loops."""
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
    limited = jax.make_jaxpr(
        lambda limit, *operands: check.with_loop_limit(closed, limit)(*operands)
    )
    return scalars.read(limited(np.int32(0), *shapes))
