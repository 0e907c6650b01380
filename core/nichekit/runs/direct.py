"""A run from Python, with no gin and no folder."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nichekit.config import experiment
from nichekit.engine import contracts
from nichekit.engine.errors import UserError, suggest
from nichekit.engine.loop import Loop
from nichekit.engine.types import Task
from nichekit.hooks.registry import Registry
from nichekit.runs import result
from nichekit.runs.driver import Driver


def run(
    task: Task | str,
    competition: Any = None,
    reproduction: Any = None,
    *,
    generations: int = 1000,
    seed: int = 0,
    log_every: int = 10,
    metrics: Sequence[Any] | None = None,
    encoder: Any = None,
    **options: Any,
) -> result.Result:
    """Runs a search and returns its result.

    Each component is a registered name, or what a factory returned, or a plain function.

    Args:
        task: The problem.
        competition: By default `"dns"`.
        reproduction: By default `"iso_line"`.
        generations: How many follow the first, random one.
        seed: The same seed gives the same result.
        log_every: The generations between two rows of metrics.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` for a task with no bounds.
        encoder: Learns the descriptors that compete.
        **options: For `Loop`: `population_size`, `batch_size`, `repeats`, `reevaluate`, `devices`.
    """
    known = {*inspect.signature(Loop).parameters, *inspect.signature(run).parameters} - {"options"}
    for name in options.keys() - known:
        raise UserError(f"run() has no parameter '{name}'. {suggest(name, known)}")
    registry = Registry()
    options |= {"seed": seed, "generations": generations, "log_every": log_every}
    task = registry.resolve("task", task)
    if callable(task):
        raise UserError("`task` is a function. Wrap it: nichekit.function_task(function, genes).")
    task = contracts.component(Task, task)
    parts = components(registry, task.bounds, competition, reproduction, metrics)
    encoder = encoder and registry.resolve("encoder", encoder)
    built = experiment.run(task, encoder=encoder, **parts, **options)
    driver = Driver(replace(built, observe=registry.observe_with(())))
    driver.finish()
    return driver.result()


def components(
    registry: Registry, bounds: Any, competition: Any, reproduction: Any, metrics: Any
) -> dict[str, Any]:
    metrics = experiment.default_metric(bounds, registry) if metrics is None else metrics
    listed = metrics if isinstance(metrics, list | tuple) else [metrics]
    return {
        "competition": registry.resolve("competition", competition),
        "reproduction": registry.resolve("reproduction", reproduction),
        "metrics": [registry.resolve("metric", metric) for metric in listed],
    }
