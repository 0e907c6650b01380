"""Quality-Diversity as a genetic algorithm with one more step, a competition."""

import importlib
from typing import TYPE_CHECKING, Any

from nichekit.errors import UserError
from nichekit.hookspecs import hookimpl

if TYPE_CHECKING:
    from nichekit.lab.ask_tell import Optimizer
    from nichekit.lab.direct import function_task, run
    from nichekit.lab.result import Result, load
    from nichekit.loop import Loop
    from nichekit.types import (
        Competition,
        Context,
        Encoder,
        Evaluation,
        Metric,
        Population,
        Reproduction,
        State,
        Task,
    )

__all__ = [
    "Competition",
    "Context",
    "Encoder",
    "Evaluation",
    "Loop",
    "Metric",
    "Optimizer",
    "Population",
    "Reproduction",
    "Result",
    "State",
    "Task",
    "UserError",
    "function_task",
    "hookimpl",
    "load",
    "run",
]

# These names need JAX, which `nichekit --help` must not wait for. The rest are in `types`.
_MODULES = {
    "Loop": "loop",
    "Optimizer": "lab.ask_tell",
    "Result": "lab.result",
    "function_task": "lab.direct",
    "load": "lab.result",
    "run": "lab.direct",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nichekit' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nichekit.{_MODULES.get(name, 'types')}"), name)


def __dir__() -> list[str]:
    return __all__
