"""`Program`: a loop that is checked against the machine's memory, and compiled once."""

import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from nichekit.engine.loop import Loop
from nichekit.engine.types import State
from nichekit.files import arrays
from nichekit.host import callbacks
from nichekit.machine import choices, compilation, limits
from nichekit.runs import purity

_FIRST_COLUMNS = ("qd_score", "coverage", "max_fitness")


class Program:
    """The compiled functions of a loop, which serve any seed and any length.

    Making one traces the loop, which finds any broken contract. Compiling waits until it is needed.
    `choices` holds what its components have chosen on this machine (see `machine/choices.py`).
    """

    def __init__(
        self, loop: Loop, stepwise: bool = False, earlier_choices: Mapping[str, str] | None = None
    ) -> None:
        """A `stepwise` program is called for one phase at a time, and evaluates nothing itself."""
        self.loop, self.choices = loop, dict(earlier_choices or {})
        self._donates = compilation.donates_state()
        self.sharding = NamedSharding(loop.mesh, PartitionSpec()) if loop.mesh else None
        options = compilation.options(loop, stepwise=stepwise)
        jit: Any = functools.partial(jax.jit, compiler_options=options)
        if self.sharding:
            jit = functools.partial(jit, in_shardings=self.sharding, out_shardings=self.sharding)
        self.jit = jit
        self.step = choices.kept_in(self.choices)(jit(lambda *arguments: loop.step(*arguments)))

        def start(seed: jax.Array) -> State:
            return loop.init(jax.random.key(seed))

        purity_check = purity.Check()
        with choices.kept_in(self.choices), callbacks.collecting_callers() as first_callers:
            self._traced = {"start": jit(start).trace(np.uint32(0))}
        self.shapes: State = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self._traced["start"].out_info
        )
        arrays.require_storable({"state": self.shapes})
        self._check_memory()
        with callbacks.collecting_callers() as callers:
            self._traced |= self._trace()
        self.callers = list(callers | first_callers)  # of the user's plain Python functions
        self._check_memory()
        purity_check.finish(self._traced, self._trace)
        self._compiled: dict[str, Callable[..., Any]] = {}

    def compile(self, seed: int | None = None) -> State | None:
        """Compiles the whole program. Given a seed, it also returns the first state."""
        state = None if seed is None else self.start(seed)  # which runs in the background
        with ThreadPoolExecutor() as threads:
            missing = [name for name in ("advance", "measure") if name not in self._compiled]
            work = {name: threads.submit(self._lower(name).compile) for name in missing}
        self._compiled |= {name: future.result() for name, future in work.items()}
        return state

    def score_columns(self) -> list[str]:
        """The logged columns that measure the outcome, and are not an algorithm's diagnostics."""
        loop, state = self.loop, self.shapes
        diagnostics = {"population_size", "invalid_evaluations", "feasible_survivors"}
        diagnostics.update(
            jax.eval_shape(loop.competition.report, state.competition, state.population),
            jax.eval_shape(loop.reproduction.report, state.reproduction),
            jax.eval_shape(loop.encoder.report, state.encoder) if loop.encoder else {},
        )
        logged = _in_order(tuple(self._traced["measure"].out_info))
        return [name for name in logged if name not in diagnostics]

    def start(self, seed: int) -> State:
        return self._function("start")(np.uint32(seed))

    def advance(self, state: State, count: int | jax.Array) -> State:
        """Runs `count` generations in one call, with no transfer to or from the host.

        On an accelerator the new state takes the old one's memory, so the old one is then gone.
        """
        if self._donates and self._calls_back:  # after a failed call, the run saves the old state
            state = jax.tree.map(jnp.copy, state)
        return self._function("advance")(state, np.int32(count) if type(count) is int else count)

    def row(self, state: State) -> dict[str, float]:
        """Measures the state, and returns its row of metrics.csv."""
        return as_row(state.generation, state.evaluations, self._function("measure")(state))

    @functools.cached_property
    def _calls_back(self) -> bool:
        return _has_callback(self._traced["advance"].jaxpr.jaxpr)

    def _trace(self) -> dict[str, Any]:
        """Traces the loop through new functions, so that JAX remembers nothing of the last time."""

        def advance(state: State, count: jax.Array) -> State:
            return jax.lax.fori_loop(0, count, lambda _, state: self.loop.step(state), state)

        def measure(state: State) -> dict[str, jax.Array]:
            return self.loop.measure(state)

        donating = self.jit(advance, donate_argnums=[0] if self._donates else [])
        with choices.kept_in(self.choices):
            return {
                "advance": donating.trace(self.shapes, np.int32(0)),
                "measure": self.jit(measure).trace(self.shapes),
            }

    def _lower(self, name: str) -> Any:
        with choices.kept_in(self.choices):
            return self._traced[name].lower()

    def _function(self, name: str) -> Callable[..., Any]:
        if name not in self._compiled:
            self._compiled[name] = self._lower(name).compile()
        return self._compiled[name]

    def _check_memory(self) -> None:
        # A generation holds the old state, the contestants and the new state. On top of those,
        # the largest operation needs its input and its output.
        state = sum(_bytes(leaf) for leaf in jax.tree.leaves(self.shapes))
        largest = max(_largest_array(traced.jaxpr.jaxpr) for traced in self._traced.values())
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
        size, batch = self.loop.population_size, self.loop.batch_size
        what = f"A population of {size:,}, in batches of {batch:,}, on this task"
        limits.device_memory(3 * state + 2 * largest, what, limit, jax.local_device_count())


def as_row(generation: Any, evaluations: Any, measured: Mapping[str, Any]) -> dict[str, float]:
    """Makes a row of metrics.csv. Floats are rounded to the digits that their type holds."""
    low, high = np.asarray(evaluations).tolist()
    row: dict[str, float] = {"generation": int(generation), "evaluations": low + (high << 32)}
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


def _has_callback(jaxpr: Any) -> bool:
    here = any("callback" in equation.primitive.name for equation in jaxpr.eqns)
    return here or any(map(_has_callback, jax.extend.core.subjaxprs(jaxpr)))


def _largest_array(jaxpr: Any) -> int:
    """The most bytes in any array that the program has to hold in memory.

    Elementwise results are left out, because XLA may fuse them into the reduction that follows.
    """
    held = ("scan", "while", "dot_general", "concatenate", "sort", "top_k", "random_bits")
    here = (_bytes(v.aval) for e in jaxpr.eqns if e.primitive.name in held for v in e.outvars)
    inner = (_largest_array(sub) for sub in jax.extend.core.subjaxprs(jaxpr))
    return max([0, *here, *inner])
