"""Refuses or warns of the settings `run.*` that an `Optimizer` cannot follow."""

import logging
from collections.abc import Sequence

from nichekit.config.gin_files import Statement
from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.loop import Loop

_log = logging.getLogger("nichekit")
_ONLY_FOR_RUN = [
    "task",
    "generations",
    "evaluations",
    "observers",
    "initial",
    "reevaluate",
    "corrected_samples",
    "checkpoint_seconds",
    "reports",
]


def check(loop: Loop, statements: Sequence[Statement]) -> None:
    """A setting that would miscount the evaluations is refused. One that does nothing is named."""
    if loop.sampling.cost > 1 or (loop.sampling.merge and not loop.reevaluate):
        what = "run.repeats" if loop.repeats > 1 else contracts.label(loop.sampling)
        raise UserError(
            f"An Optimizer cannot use {what}, since you decide what is evaluated. "
            "Use nichekit.run with a host_task."
        )
    for statement in statements:
        is_for_run = statement.name == "run" and statement.parameter in _ONLY_FOR_RUN
        if is_for_run and not statement.bundled:
            _log.warning("%s: an Optimizer does not use %s.", statement.where, statement.key)
