"""Builds an `Experiment`, or some of its settings, from statements in their order of precedence."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nichekit.config import experiment, gin_scope
from nichekit.config.completion import Completion
from nichekit.config.experiment import Experiment
from nichekit.config.gin_files import FROM_PYTHON, PythonObject, Statement
from nichekit.engine.errors import UserError
from nichekit.hooks.registry import Registry
from nichekit.hooks.roles import ROLES
from nichekit.machine import forks

_log = logging.getLogger("nichekit")


def build(statements: Sequence[Statement], registry: Registry) -> Experiment:
    """Checks every name and value, and builds the components. Nothing is compiled."""
    forks.refuse_if_forked()
    if any(statement.name == "sweep" for statement in statements):
        raise UserError("These configs describe a study of many runs. Use `nichekit sweep`.")
    chosen = _last_values(statements)
    for_gin, objects = _split_off_objects(statements)
    initial = objects.pop("initial", None)
    as_dict = functools.wraps(experiment.run)(lambda **settings: settings)
    with gin_scope.bound(for_gin, registry, {"run": as_dict}) as scope:
        if chosen.get("task") is None:
            tasks = ", ".join(sorted(registry.names("task")))
            raise UserError(f"No config chooses a task. Add one of: {tasks}.")
        components = {role: scope.resolve(ROLES[role], value) for role, value in objects.items()}
        completion = Completion(scope, registry, scope.call("run", **components))
        built = completion.build(statements, initial)
        saved = scope.snapshot(
            {f"run.{role}": repr(FROM_PYTHON) for role in objects} | completion.saved_as
        )
    task = getattr(chosen["task"], "name", "task")
    if built.loop.encoder and saved.settings.get(f"{task}.observations") == 0:
        raise UserError(
            f"An encoder learns from observations, and {task} returns none. "
            f"Add a binding such as {task}.observations=10."
        )
    title = f"{task}-{built.loop.competition.name}"
    saved = replace(saved, files={**saved.files, **completion.files})
    return replace(built, title=title, saved=saved, objects=objects, registry=registry)


def build_settings(
    statements: Sequence[Statement], registry: Registry, names: Sequence[str]
) -> dict[str, Any]:
    """Builds only these settings of `run`, such as the task, and returns those that are set."""
    forks.refuse_if_forked()
    wanted = [s for s in statements if s.name != "run" or s.parameter in names]
    for_gin, objects = _split_off_objects(wanted)
    with gin_scope.bound(for_gin, registry, {"run": lambda **settings: settings}) as scope:
        components = {role: scope.resolve(ROLES[role], value) for role, value in objects.items()}
        return scope.call("run", **components)


def _last_values(statements: Sequence[Statement]) -> dict[str, Any]:
    """The value that wins for each of the run's own settings."""
    return {s.parameter: s.value for s in statements if s.name == "run"}


def _split_off_objects(statements: Sequence[Statement]) -> tuple[list[Statement], dict[str, Any]]:
    """Returns the statements for gin, and the Python objects that win, which gin cannot hold."""
    winners = {s.parameter: s for s in statements if s.name == "run"}
    objects = {
        name: winner.value.value
        for name, winner in winners.items()
        if isinstance(winner.value, PythonObject)
    }
    for_gin = []
    for statement in statements:
        if statement.name == "run":
            winner = winners[statement.parameter]
            if statement.parameter in objects:
                continue
            if isinstance(statement.value, PythonObject):
                if not winner.bundled:  # a sweep's alternative is meant to replace it
                    message = "%s overrides the argument `%s`, which is not used."
                    _log.warning(message, winner.where, statement.parameter)
                continue
            if statement.value == FROM_PYTHON and statement is not winner:
                continue
        for_gin.append(statement)
    return for_gin, objects
