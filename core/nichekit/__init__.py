"""Quality-Diversity as a genetic algorithm with one more step, a competition."""

import importlib
from typing import TYPE_CHECKING, Any

from nichekit.engine.errors import UserError
from nichekit.hooks.specs import hookimpl
from nichekit.machine import forks as _forks  # noqa: F401  It has to see every fork.

if TYPE_CHECKING:
    from nichekit.ask_tell.optimizer import Optimizer
    from nichekit.ask_tell.trials import Trial
    from nichekit.engine.loop import Loop
    from nichekit.engine.types import (
        Brood,
        Competition,
        Context,
        Encoder,
        Evaluation,
        Merged,
        Metric,
        Population,
        Reproduction,
        Sampling,
        State,
        Task,
        Transitions,
    )
    from nichekit.files.objects import Objects
    from nichekit.problems.functions import function_task
    from nichekit.problems.host_operators import host_operator
    from nichekit.problems.host_tasks import host_task
    from nichekit.runs.direct import run
    from nichekit.runs.loading import load
    from nichekit.runs.result import Result
    from nichekit.sweeps.direct import Study, sweep

__all__ = [
    "Brood",
    "Competition",
    "Context",
    "Encoder",
    "Evaluation",
    "Loop",
    "Merged",
    "Metric",
    "Objects",
    "Optimizer",
    "Population",
    "Reproduction",
    "Result",
    "Sampling",
    "State",
    "Study",
    "Task",
    "Transitions",
    "Trial",
    "UserError",
    "function_task",
    "hookimpl",
    "host_operator",
    "host_task",
    "load",
    "run",
    "sweep",
]

# These names need JAX, which `nichekit --help` must not wait for. The rest are types.
_MODULES = {
    "Loop": "engine.loop",
    "Optimizer": "ask_tell.optimizer",
    "Result": "runs.result",
    "Objects": "files.objects",
    "Trial": "ask_tell.trials",
    "host_operator": "problems.host_operators",
    "function_task": "problems.functions",
    "host_task": "problems.host_tasks",
    "load": "runs.loading",
    "run": "runs.direct",
    "sweep": "sweeps.direct",
    "Study": "sweeps.direct",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nichekit' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nichekit.{_MODULES.get(name, 'engine.types')}"), name)


def __dir__() -> list[str]:
    return __all__
