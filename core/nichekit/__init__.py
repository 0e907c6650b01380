"""Quality-Diversity as a genetic algorithm with one more step, a competition."""

from typing import TYPE_CHECKING

from nichekit.engine.errors import UserError
from nichekit.hooks.specs import hookimpl
from nichekit.lazy import lazy_attributes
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
    from nichekit.host.operators import host_operator
    from nichekit.host.tasks import host_task
    from nichekit.inputs.functions import function_task
    from nichekit.inputs.space import Space
    from nichekit.runs.api import run
    from nichekit.runs.loading import load
    from nichekit.runs.result import Result
    from nichekit_plugins.studies.api import Study, sweep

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
    "Space",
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

# These names need JAX, which `nichekit --help` must not wait for.
_HOMES = {
    "Loop": "nichekit.engine.loop",
    "Objects": "nichekit.files.objects",
    "Optimizer": "nichekit.ask_tell.optimizer",
    "Result": "nichekit.runs.result",
    "Space": "nichekit.inputs.space",
    "Trial": "nichekit.ask_tell.trials",
    "function_task": "nichekit.inputs.functions",
    "host_operator": "nichekit.host.operators",
    "host_task": "nichekit.host.tasks",
    "load": "nichekit.runs.loading",
    "run": "nichekit.runs.api",
    # A plugin provides these two, and nothing in the core uses them.
    "Study": "nichekit_plugins.studies.api",
    "sweep": "nichekit_plugins.studies.api",
}
__getattr__ = lazy_attributes(__name__, dict.fromkeys(__all__, "nichekit.engine.types") | _HOMES)


def __dir__() -> list[str]:
    return __all__
