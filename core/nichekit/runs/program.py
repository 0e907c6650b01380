"""A loop, checked against the machine's memory and compiled once for any seed and length."""

import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from nichekit.engine.loop import Loop
from nichekit.engine.types import State
from nichekit.machine import compilation, generators, limits
from nichekit.problems import calls
from nichekit.runs import purity

_FIRST_COLUMNS = ("qd_score", "coverage", "max_fitness")


class Program:
    """Making one traces the loop, which finds every broken contract. Compiling waits for use."""

    def __init__(self, loop: Loop) -> None:
        def start(seed: jax.Array) -> State:
            return loop.init(jax.random.key(seed))

        def trace() -> dict[str, Any]:
            """With new functions each time, of which JAX remembers nothing."""

            def advance(state: State, count: jax.Array) -> State:
                return jax.lax.fori_loop(0, count, lambda _, state: loop.step(state), state)

            def measure(state: State) -> dict[str, jax.Array]:
                return loop.measure(state)

            return {
                "advance": jit(advance).trace(self.shapes, np.int32(0)),
                "measure": jit(measure).trace(self.shapes),
            }

        self.loop = loop
        self.sharding = NamedSharding(loop.mesh, PartitionSpec()) if loop.mesh else None
        jit: Any = functools.partial(jax.jit, compiler_options=compilation.options(loop))
        if self.sharding:
            jit = functools.partial(jit, in_shardings=self.sharding, out_shardings=self.sharding)
        self.jit, self.step = jit, jit(lambda *given: loop.step(*given))
        watch = generators.Watch()
        self._traced = {"start": jit(start).trace(np.uint32(0))}
        self.shapes: State = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self._traced["start"].out_info
        )
        self._check_memory()
        with calls.announced() as callers:
            self._traced |= trace()
        self.callers = list(callers)  # of the user's own functions
        self._check_memory()
        purity.warn_of_frozen_values(self._traced, trace(), watch)
        self._compiled: dict[str, Callable[..., Any]] = {}

    def compile(self, seed: int | None = None) -> State | None:
        """Compiles all of it. Given a seed, it makes the first state meanwhile."""
        state = None if seed is None else self.start(seed)  # which runs in the background
        with ThreadPoolExecutor() as threads:
            missing = [name for name in ("advance", "measure") if name not in self._compiled]
            work = {name: threads.submit(self._traced[name].lower().compile) for name in missing}
        self._compiled |= {name: each.result() for name, each in work.items()}
        return state

    def scores(self) -> list[str]:
        """The columns that measure the outcome, as opposed to an algorithm's own diagnostics."""
        loop, state = self.loop, self.shapes
        own = jax.eval_shape(loop.competition.report, state.competition, state.population)
        learned = jax.eval_shape(loop.encoder.report, state.encoder) if loop.encoder else {}
        bred = jax.eval_shape(loop.reproduction.report, state.reproduction)
        diagnostics = {*own, *learned, *bred, "population_size", "invalid_evaluations"}
        return [
            n for n in _in_order(tuple(self._traced["measure"].out_info)) if n not in diagnostics
        ]

    def start(self, seed: int) -> State:
        return self._function("start")(np.uint32(seed))

    def advance(self, state: State, count: int | jax.Array) -> State:
        """`count` generations in one call, with no transfer to or from the host."""
        return self._function("advance")(state, np.int32(count) if type(count) is int else count)

    def row(self, state: State) -> dict[str, float]:
        return as_row(state, self._function("measure")(state))

    def _function(self, name: str) -> Callable[..., Any]:
        if name not in self._compiled:
            self._compiled[name] = self._traced[name].lower().compile()
        return self._compiled[name]

    def _check_memory(self) -> None:
        # A generation holds the old state, the contestants and the new state. On top of those,
        # the largest operation needs its input and its output.
        state = sum(_bytes(leaf) for leaf in jax.tree.leaves(self.shapes))
        largest = max(_largest_array(traced.jaxpr.jaxpr) for traced in self._traced.values())
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
        size, batch = self.loop.population_size, self.loop.batch_size
        what = f"A population of {size:,}, in batches of {batch:,}, on this task"
        limits.memory(3 * state + 2 * largest, what, limit)


def as_row(state: State, measured: Mapping[str, Any]) -> dict[str, float]:
    """A line of metrics.csv. Floats are rounded to the digits that their type holds."""
    low, high = np.asarray(state.evaluations).tolist()
    row: dict[str, float] = {"generation": int(state.generation), "evaluations": low + (high << 32)}
    for name in _in_order(tuple(measured)):
        value = (
            measured[name] if isinstance(measured[name], np.generic) else np.asarray(measured[name])
        )
        row[name] = int(value) if value.dtype.kind in "biu" else float(str(value))
    return row


@functools.cache
def _in_order(names: tuple[str, ...]) -> list[str]:
    return sorted(names, key=lambda name: (*_FIRST_COLUMNS, name).index(name))


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0


def _largest_array(jaxpr: Any) -> int:
    """The most bytes in any array that the program has to hold in memory.

    Elementwise results are left out, because XLA may fuse them into the reduction that follows.
    """
    held = ("scan", "while", "dot_general", "concatenate", "sort", "top_k", "random_bits")
    own = (_bytes(v.aval) for e in jaxpr.eqns if e.primitive.name in held for v in e.outvars)
    inner = (_largest_array(sub) for sub in jax.extend.core.subjaxprs(jaxpr))
    return max([0, *own, *inner])
