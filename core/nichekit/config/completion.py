"""Fills in the settings of a run that follow from its task and its budget."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax

from nichekit.config import budget, experiment
from nichekit.config.experiment import Experiment
from nichekit.config.gin_files import Statement
from nichekit.config.gin_scope import Scope
from nichekit.engine import contracts, require
from nichekit.engine.errors import ComponentError, SettingError, describe
from nichekit.engine.loop import Loop
from nichekit.engine.types import Competition, Task
from nichekit.files import objects, run_layout
from nichekit.hooks.registry import Registry
from nichekit.inputs import designs, warm_start

_log = logging.getLogger("nichekit")
_INITIAL_FILE = "initial.npz"


class Completion:
    """Makes an `Experiment` of the `settings` that were given, and notes what it has added.

    Attributes:
        saved_as: The text of each setting that it chose, by key, for the run's config.
        files: The files that those name.
    """

    def __init__(self, scope: Scope, registry: Registry, settings: dict[str, Any]) -> None:
        self._scope, self._registry, self._settings = scope, registry, settings
        self.saved_as: dict[str, str] = {}
        self.files: dict[str, bytes] = {}

    def build(self, statements: Sequence[Statement], initial: Any) -> Experiment:
        """`initial` is a warm start that came from Python, if there is one."""
        settings = self._settings
        try:
            experiment.require_kind("task", task := settings["task"])
            self._add_components(task, statements)
            self._add_sizes(task)
            self._add_initial(task, initial)
            built = self._call_run()
            self._add_metric_and_archive(built.loop)
            if built.evaluations is None:
                return built
            return self._fit_to_budget(built, _requested_generations(statements))
        except SettingError as error:
            raise self._scope.locate("run", error) from None

    def _call_run(self) -> Experiment:
        try:
            return experiment.run(**self._settings)
        except SettingError:
            raise
        except Exception as error:
            raise ComponentError(f"In 'run': {describe(error)}") from error

    def _default(self, kind: str, **arguments: Any) -> tuple[Any, str]:
        """The default component of this kind, and how a config writes it."""
        name = self._registry.default(kind)
        return self._scope.call(name, **arguments), f"@{name}()"

    def _add_components(self, task: Task, statements: Sequence[Statement]) -> None:
        settings = self._settings
        if "competition" not in settings:
            chosen = (
                self._scaled_default(statements) if task.space else self._default("competition")
            )
            settings["competition"], self.saved_as["run.competition"] = chosen
        if "reproduction" not in settings:
            chosen = self._default("space_reproduction" if task.space else "reproduction")
            settings["reproduction"], self.saved_as["run.reproduction"] = chosen
        experiment.require_kind("competition", settings["competition"])
        rule = contracts.component(Competition, settings["competition"])
        if task.space and not rule.constrained:
            wrapped, _ = self._default("constraints", competition=rule)
            settings["competition"] = replace(wrapped, name=rule.name)

    def _scaled_default(self, statements: Sequence[Statement]) -> tuple[Any, str]:
        """A space's competition. Unless told otherwise, it wraps the usual default."""
        key = f"{self._registry.default('space_competition')}.competition"
        if any(statement.key == key for statement in statements):
            return self._default("space_competition")
        inner, self.saved_as[key] = self._default("competition")
        return self._default("space_competition", competition=inner)

    def _add_sizes(self, task: Task) -> None:
        settings = self._settings
        if (evaluations := settings.get("evaluations")) is not None:
            require.integer("evaluations", evaluations)
        elif not task.space:
            return
        require.count("repeats", repeats := settings.get("repeats", 1), least=1)
        for name, size in budget.sizes(evaluations or budget.ASSUMED, repeats).items():
            if name not in settings:
                settings[name], self.saved_as[f"run.{name}"] = size, repr(size)

    def _add_initial(self, task: Task, initial: Any) -> None:
        """Reads a warm start now, if it came from Python or has to be matched to a space."""
        if (
            task.space
            and (source := self._settings.get("initial") if initial is None else initial)
            is not None
        ):
            genotypes = warm_start.as_named(designs.read(source, task.space))
        elif initial is not None:
            genotypes = warm_start.read_genotypes(initial, task.host and task.host.table)
        else:
            return
        self._settings["initial"], self.saved_as["run.initial"] = genotypes, repr(_INITIAL_FILE)
        self.files[_INITIAL_FILE] = warm_start.as_archive(genotypes)

    def _add_metric_and_archive(self, loop: Loop) -> None:
        if self._settings.get("metrics") is None:
            metric, text = self._default(
                "unbounded_metric" if loop.task.bounds is None else "metric"
            )
            loop.metrics.append(metric)
            self.saved_as["run.metrics"] = f"[{text}]"
        if (wanted := self._settings.get("archive")) is None:
            # Where survivors are evaluated again, an archive would keep only their lucky samples.
            wanted = (
                loop.task.space or not loop.competition.keeps_best
            ) and not loop.sampling.merge
        if wanted and not any(metric.keeps_archive for metric in loop.metrics):
            loop.archive, _ = self._default("archive")

    def _fit_to_budget(self, built: Experiment, requested: Statement | None) -> Experiment:
        generations = budget.generations(built.loop, self._settings, _first_count(built))
        if requested and built.generations > generations:
            _log.warning(
                "The run ends after generation %d, not %d, as it may make only %d evaluations.",
                generations,
                built.generations,
                built.evaluations,
            )
        elif requested:
            generations = built.generations
        self.saved_as["run.generations"] = repr(generations)
        return replace(built, generations=generations)


def _requested_generations(statements: Sequence[Statement]) -> Statement | None:
    """What sets the length beside the budget. A default yields, and so does a stored length."""
    names = ("generations", "evaluations")
    ours = [s for s in statements if s.name == "run" and s.parameter in names]
    last = next((s for s in reversed(ours) if s.parameter == "generations"), None)
    if last is None or last.bundled:
        return None
    is_stored = re.search(rf"(^|[/\\]){re.escape(run_layout.CONFIG)}\b", last.where)
    budget_is_new = (
        last is not ours[-1] and ours[-1].where.rpartition(",")[0] != last.where.rpartition(",")[0]
    )
    return None if is_stored and budget_is_new else last


def _first_count(built: Experiment) -> int | None:
    """How many first genotypes the user gave, as a warm start or to a host task."""
    task = built.loop.task
    first = task.host and task.host.initializer.first
    if built.initial is not None:
        first = warm_start.for_task(built.initial, task)
    if first is None:
        return None
    return len(first if objects.is_objects(first) else jax.tree.leaves(first)[0])
