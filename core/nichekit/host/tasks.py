"""`host_task`, which makes a task from a plain Python function that the compiled loop calls."""

import math
from collections.abc import Callable
from typing import Any

from nichekit.engine import require
from nichekit.engine.types import Task
from nichekit.host import calls
from nichekit.host.duplicates import POLICIES
from nichekit.host.evaluator import HostEvaluator
from nichekit.inputs.space import Space


def host_task(
    function: Callable[..., Any],
    init: Any,
    *,
    bounds: Any = None,
    fitness_offset: float = 0.0,
    workers: Any = None,
    timeout: float | None = None,
    threads: int = 0,
    batched: bool | int = False,
    duplicates: str = "warn",
) -> Task:
    """Makes a task from any Python function of one genotype, evaluated in other processes.

    An exception, a time-out or a dead worker makes that evaluation invalid. An `async def`
    function is awaited in this process, up to 64 calls at a time, or as many as `threads` says.

    Args:
        function: From a genotype to `(fitness, descriptor)`, or to those and a dict of extras. The
            descriptor may be a dict of named numbers. If the function has a parameter named `seed`,
            it gets a fresh integer there, and likewise a NumPy Generator as `rng`, unless
            `functools.partial` has set that.
        init: A `Space`. Or a number of genes, each drawn uniformly from 0..1. Or a function from a
            JAX key or a NumPy Generator to one genotype. Or generation 0 itself: an array with a
            row for each genotype, or `Objects`.
        bounds: The descriptor's `(low, high)`, or a dict of those by name. The QD score, coverage
            and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        workers: How many processes, by default one for each core. Or a Dask client, or its
            scheduler's address. With 0 it runs in this process, where a debugger can reach it.
        timeout: The seconds that one call may take. A worker that is loading the function may idle
            for 10 s and work for 600 s, or for `timeout` if that is longer.
        threads: How many calls run at once in this process, in place of workers. That suits a
            function that waits, as for a server.
        batched: True if the function takes a whole batch and returns a result for each row, or the
            most rows that it takes in one call. Objects and a space's designs come as a list.
        duplicates: What becomes of a genotype that the run has evaluated before. `"skip"` gives it
            the same result with no call. `"evaluate"` calls the function again, and so does
            `"warn"`, which also says so if that happens often.
    """
    require.number("fitness_offset", fitness_offset, least=-math.inf)
    require.choice("duplicates", duplicates, POLICIES)
    caller = calls.Caller(function, "evaluation", workers, threads, timeout, batched)
    host = HostEvaluator(caller, init, bounds, duplicates)
    return Task(
        init=host.initializer,
        evaluate=host.evaluate,
        bounds=bounds,
        fitness_offset=fitness_offset,
        hints={"host": host},
        space=init if isinstance(init, Space) else None,
    )
