"""Sets up the process for a command: warnings, Matplotlib and JAX. A library call never does."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator

from nichekit.engine.errors import UserError


class _Warnings(logging.Handler):
    """Prints each warning once. A sweep loads the plugins many times."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) in self._shown:
            return
        self._shown.add(message)
        # Looked up each time, because the progress bar swaps the stream to print above itself.
        print(f"Warning: {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def warnings_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("nichekit"), _Warnings()
    logger.addHandler(handler)
    propagated, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagated


@contextlib.contextmanager
def no_screen() -> Iterator[None]:
    """Pictures go to files. A notebook's shell names a Matplotlib back end that may be absent."""
    before = os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        os.environ.update({"MPLBACKEND": before} if before else {})


def set_up_jax(distributed: str | None = None) -> None:
    """Turns on the persistent compilation cache, and joins the other processes if any."""
    import jax

    from nichekit.machine import compilation

    compilation.set_up_process()
    if distributed:  # its handler would swallow SIGTERM, on which a run saves and stops
        jax.config.update("jax_enable_preemption_service", False)
    if distributed == "auto":
        try:
            jax.distributed.initialize()
        except ValueError:
            raise UserError(
                "JAX found no cluster. Use --distributed ADDRESS,COUNT,INDEX."
            ) from None
    elif distributed:
        address, *numbers = distributed.split(",")
        valid = len(numbers) == 2 and all(map(str.isdigit, numbers)) and ":" in address
        if not valid or int(numbers[1]) >= int(numbers[0]):
            raise UserError(
                "--distributed takes HOST:PORT,COUNT,INDEX with INDEX below COUNT, "
                f"such as 127.0.0.1:7000,2,0, not {distributed!r}."
            )
        count, index = map(int, numbers)
        jax.distributed.initialize(
            address,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
