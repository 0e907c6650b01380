"""Runs a compiled program's Python callbacks on the thread that called the program.

XLA would run them on threads of its own, and turn their exceptions into its own. The user's code
would then lose whatever belongs to its thread, such as signals and `torch.no_grad()`, and Ctrl-C
would not arrive as `KeyboardInterrupt`.
"""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_POLL = 0.05  # seconds
# JAX's context managers hold for one thread, and the program may still have to be traced.
_JAX_CONTEXTS = (
    *("enable_x64", "default_device", "default_matmul_precision", "default_prng_impl"),
    *("threefry_partitionable", "numpy_dtype_promotion", "numpy_rank_promotion", "debug_nans"),
)


class Relay:
    """One call of a compiled program. It waits on a second thread, while this one serves it."""

    def __init__(self) -> None:
        self._jobs = queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]()
        self._has_ended = False

    def run(self, program: Callable[[], T]) -> T:
        """Returns what the program returns, or raises what it or one of its callbacks raised."""
        outcome, known = Future[T](), [name for name in _JAX_CONTEXTS if hasattr(jax, name)]
        settings = {name: getattr(jax.config, f"jax_{name}") for name in known}

        def call_program() -> None:
            try:
                with contextlib.ExitStack() as stack:
                    for name, value in settings.items():
                        if getattr(jax.config, f"jax_{name}") != value:
                            stack.enter_context(getattr(jax, name)(value))
                    if not self._has_ended:
                        outcome.set_result(jax.block_until_ready(program()))
            except BaseException as error:
                outcome.set_exception(error)
            finally:
                self._jobs.put(None)

        thread = threading.Thread(
            target=contextvars.copy_context().run, args=[call_program], daemon=True
        )
        try:
            thread.start()
            while job := self._jobs.get():
                function, answer = job
                answer.set_result(function())
        finally:
            self._has_ended = True
            if thread.ident:
                thread.join()
        return outcome.result()

    def call(self, function: Callable[[], T], placeholder: Callable[[], T]) -> T:
        """Has the serving thread call the function. After an error there, gives a placeholder."""
        answer = Future[T]()
        self._jobs.put((function, answer))
        while not self._has_ended:
            with contextlib.suppress(TimeoutError):
                return answer.result(_POLL)
        return placeholder()
