"""Connects compiled code to the user's Python, and keeps what a run knows of those calls."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.host import pools
from nichekit.host.calls import Caller, CallRecord, ResultCache
from nichekit.host.relay import Relay

T = TypeVar("T")
_callers_in_trace = contextvars.ContextVar[dict[Caller, None]]("callers")


class HostCalls(CallRecord):
    """The calls that the programs of one search make. Call such a program through `run`."""

    def __init__(self, cache: ResultCache | None = None) -> None:
        super().__init__(cache or ResultCache())
        self.relay: Relay | None = None

    @contextlib.contextmanager
    def attached(
        self, callers: Sequence[Caller], count_signals: Callable[[], int] = pools.no_signals
    ) -> Iterator[None]:
        """Within this context, the callers serve this search, and watch for requests to stop."""
        with contextlib.ExitStack() as stack:
            for caller in callers:
                stack.enter_context(caller.serving(self, count_signals))
            stack.callback(setattr, self, "callers", self.callers)
            self.callers = list(callers)
            yield

    def run(self, program: Callable[[], T]) -> T:
        """Calls a compiled program. Its callbacks run on this thread, and may raise."""
        if not self.callers:
            return program()

        def traced_as_ours() -> T:  # the program may not have been traced yet
            with collecting_callers():
                return program()

        try:
            self.relay = Relay()
            return self.relay.run(traced_as_ours)
        finally:
            self.relay = None

    def run_until_it_fits(self, build: Callable[[], T], use: Callable[[T], Any], built: T) -> Any:
        """Returns `use(built)`. If a result needs a wider schema, it builds anew and repeats that.

        The calls that were already made are found in the cache.
        """
        outgrown: list[Any] = []
        while True:
            self.outgrown = {}
            result = use(built)
            if not self.outgrown:
                return result
            if any(schema is earlier for schema in self.outgrown.values() for earlier in outgrown):
                raise UserError(
                    "An extra has changed its type, and a `jax.jit` round the task keeps the old."
                )
            for task, compiled in self.outgrown.items():
                built = task.build_widened(compiled, build)
                if task.schema is not compiled:
                    outgrown.append(compiled)


def call_host(caller: Caller, function: Callable[..., Any], shapes: Tree, *arguments: Tree) -> Tree:
    """Calls `function(record, *arguments)` with NumPy arrays, from traced code or from plain code.

    It must return arrays of these `shapes`. The `record` is the search's `CallRecord`, or None if
    no search has made the call.
    """
    if not is_traced(arguments):
        result = function(None, *jax.tree.map(np.asarray, arguments))
        return jax.tree.map(jnp.asarray, result)
    callers = _callers_in_trace.get(None)
    if callers is not None:
        callers[caller] = None
    callback = functools.partial(_serve, caller if callers is not None else None, function, shapes)
    return jax.pure_callback(callback, shapes, *arguments, vmap_method="sequential")


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def collecting_callers() -> Iterator[dict[Caller, None]]:
    """Collects the callers in whatever is traced within this context, however they are wrapped."""
    token = _callers_in_trace.set({})
    try:
        yield _callers_in_trace.get()
    finally:
        _callers_in_trace.reset(token)


def _serve(
    caller: Caller | None, function: Callable[..., Any], shapes: Tree, *arguments: Tree
) -> Tree:
    arguments, search = jax.tree.map(np.asarray, arguments), caller and caller.search
    if not (relay := getattr(search, "relay", None)):
        return function(None, *arguments)
    return relay.call(
        lambda: function(search, *arguments),
        lambda: jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes),
    )
