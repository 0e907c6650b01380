"""`RunSpec`, the one description of a run, whichever way it was asked for."""

import enum
import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from nichekit.config import building, experiment, gin_files
from nichekit.config.gin_files import Statement
from nichekit.engine.errors import UserError, suggest
from nichekit.files import run_layout
from nichekit.hooks.registry import Registry
from nichekit.hooks.roles import ROLES, SINGLE_ROLES


class Default(int):
    """An argument's default, which can be told from the same number given by the user."""


class _Rank(enum.IntEnum):
    """The order of precedence. A higher rank wins, and within a rank the later layer does."""

    DEFAULT = enum.auto()
    STORED = enum.auto()
    CONFIG = enum.auto()
    COMPONENT = enum.auto()
    BINDING = enum.auto()
    ARGUMENT = enum.auto()
    OVERRIDE = enum.auto()


class _Layer(NamedTuple):
    """One source of settings. It is read only once the run's plugins have been loaded."""

    rank: _Rank
    read: Callable[[Registry], Sequence[Statement]]
    configs: Sequence[str] = ()  # those that it reads, of which some may be Python files


@dataclass(frozen=True, eq=False)
class RunSpec:
    """Everything that was said about a run, from which it can be built.

    The command, `run`, `sweep`, `Optimizer` and `load` all make one. Where two sources set the same
    thing, the later of these wins: defaults, the stored run, configs, components given as
    arguments, bindings, other arguments, and overrides. A component has the same rank whether it is
    given by name or as an object. A spec never changes: its methods return new ones.
    """

    _layers: tuple[_Layer, ...] = ()
    _ignored: frozenset[str] = frozenset()

    @classmethod
    def from_command(cls, configs: Sequence[str], bindings: Sequence[str] = ()) -> "RunSpec":
        """The run of `nichekit run CONFIG... -b BINDING...`."""
        return cls().with_configs(*configs)._with_bindings(_Rank.BINDING, bindings)

    @classmethod
    def from_arguments(
        cls,
        arguments: Mapping[str, Any],
        bindings: Sequence[str] = (),
        defaults: Mapping[str, Any] = {},
    ) -> "RunSpec":
        """The run of a Python call, whose `arguments` are named like the settings `run.*`.

        One that is None counts as not given. The `defaults` yield to anything else.
        """
        known = inspect.signature(experiment.run).parameters
        spec = cls()._with_bindings(_Rank.BINDING, as_lines(bindings))
        for name, value in defaults.items():
            spec = spec._with(_Rank.DEFAULT, functools.partial(_read_default, name, value))
        if unknown := sorted(arguments.keys() - known.keys()):
            raise UserError(f"There is no parameter '{unknown[0]}'. {suggest(unknown[0], known)}")
        for role in ROLES:  # in a fixed order, since a later one's config overrides an earlier's
            if arguments.get(role) is not None:
                spec = spec.with_component(role, arguments[role])
        for name, value in arguments.items():
            if name not in ROLES and value is not None:
                spec = spec._with(_Rank.ARGUMENT, functools.partial(_read_argument, name, value))
        return spec

    @classmethod
    def from_folder(cls, path: Path) -> "RunSpec":
        """The run that a folder's config.gin describes."""
        return cls().on_top_of(path)

    def on_top_of(self, path: Path) -> "RunSpec":
        """This run, with the settings of a folder's config.gin wherever it has none of its own."""
        config = str(path.expanduser() / run_layout.CONFIG)
        return self._with(_Rank.STORED, functools.partial(gin_files.read, [config], ()))

    def with_defaults_of(self, path: Path, is_recent: bool = False) -> "RunSpec":
        """This run, with the defaults that a folder's config.gin was made under.

        If that `is_recent`, and so had today's defaults, only what it does not name can differ.
        """
        stored = gin_files.read_settings(path.expanduser() / run_layout.CONFIG)
        former = functools.partial(gin_files.former_defaults, stored, is_recent=is_recent)
        spec = self._with(_Rank.DEFAULT, former)
        for name in ("population_size", "batch_size") if stored.get("run.evaluations") else ():
            size = stored[f"run.{name}"]  # which a larger budget must not change
            spec = spec._with(_Rank.DEFAULT, functools.partial(_read_default, name, size))
        return spec

    def with_configs(self, *configs: str) -> "RunSpec":
        """Adds configs, which override the earlier ones."""
        return self._with(_Rank.CONFIG, functools.partial(gin_files.read, configs, ()), configs)

    def with_component(self, role: str, choice: Any) -> "RunSpec":
        """Fills a role, such as `"competition"`, with an object or with what some configs choose.

        Any other settings of those configs rank as a config's do.
        """
        listed = list(choice) if isinstance(choice, list | tuple) else [choice]
        if not all(isinstance(item, str | os.PathLike) for item in listed):
            value = listed if ROLES[role].is_list else choice
            return self._with(_Rank.COMPONENT, functools.partial(_read_object, role, value))
        names = [os.fspath(item) for item in listed]
        if ROLES[role].is_list:
            return self._with(_Rank.COMPONENT, functools.partial(_read_names, role, names))
        spec = self._with(_Rank.CONFIG, functools.partial(_read_configs, role, names), names)
        return spec._with(_Rank.COMPONENT, functools.partial(_read_choice, role, names))

    def override(self, *bindings: str, **objects: Any) -> "RunSpec":
        """Adds bindings, and Python objects by role, that win over everything else."""
        spec = self._with_bindings(_Rank.OVERRIDE, bindings)
        for role, value in objects.items():
            spec = spec._with(_Rank.OVERRIDE, functools.partial(_read_object, role, value))
        return spec

    def without(self, *names: str) -> "RunSpec":
        """Leaves out every setting `name.*` for these names."""
        return replace(self, _ignored=self._ignored | set(names))

    def statements(self) -> list[Statement]:
        """Reads every setting, from the lowest precedence to the highest.

        Each has a `name`, a `parameter` and a `value`, says `where` it was set, and has the
        `folder` that a path in it is relative to.
        """
        return self._read(self._registry())

    def role_of(self, config: str) -> str:
        """The first role that a config would fill in this run, such as `"task"`, or `""`."""
        keys = {statement.key for statement in gin_files.read([config], (), self._registry())}
        return next((role for role in SINGLE_ROLES if f"run.{role}" in keys), "")

    def local_names(self) -> set[str]:
        """The names of the components that the Python files among the configs register."""
        return {entry.name for entries in self._registry().files.values() for entry in entries}

    def build(self) -> experiment.Experiment:
        """Checks every name and value, and builds the components. Nothing is compiled.

        The result has the `loop`, the `seed`, the Python `objects` by role, and `saved`, which
        holds the `config` text, the `unused` statements and a method to `write` it to a folder.
        """
        registry = self._registry()
        return building.build(self._read(registry), registry)

    def build_settings(self, *names: str) -> dict[str, Any]:
        """Builds only these settings, such as `"task"`, and returns those that are set, by name."""
        registry = self._registry()
        return building.build_settings(self._read(registry), registry, names)

    def _with(self, rank: _Rank, read: Any, configs: Sequence[str] = ()) -> "RunSpec":
        return replace(self, _layers=(*self._layers, _Layer(rank, read, configs)))

    def _with_bindings(self, rank: _Rank, lines: Sequence[str]) -> "RunSpec":
        return self._with(rank, functools.partial(gin_files.read, (), tuple(lines)))

    def _registry(self) -> Registry:
        """Loads the plugins. Python files come first, so that any config can name their parts."""
        registry = Registry()
        for layer in self._layers:
            gin_files.add_python_files(layer.configs, registry)
        return registry

    def _read(self, registry: Registry) -> list[Statement]:
        layers = sorted(self._layers, key=lambda layer: layer.rank)
        statements = [statement for layer in layers for statement in layer.read(registry)]
        return [statement for statement in statements if statement.name not in self._ignored]


def _read_configs(role: str, configs: Sequence[str], registry: Registry) -> list[Statement]:
    """Reads the configs that were given for a role. An unknown name is called by that role."""
    for name in configs:
        if name.isidentifier() and name not in registry.configs and name not in registry.entries:
            hint = suggest(name, {*registry.names(role), *registry.configs})
            raise UserError(f"There is no {role} named '{name}'. {hint}")
    return gin_files.read(configs, (), registry)


def _read_choice(role: str, configs: Sequence[str], registry: Registry) -> list[Statement]:
    """The statement by which the configs fill the role.

    Those for the task may be any that a run has in common, since a sweep may vary the task.
    """
    chosen = [s for s in gin_files.read(configs, (), registry) if s.key == f"run.{role}"]
    if configs and not chosen and role != "task":
        hint = suggest(configs[0], registry.names(role))
        raise UserError(f"There is no {role} in {', '.join(configs)}. {hint}")
    return [replace(statement, bundled=True) for statement in chosen[-1:]]


def _read_names(role: str, names: Sequence[str], registry: Registry) -> list[Statement]:
    calls = [f"@{registry.find(ROLES[role].kind, name).name}()" for name in names]
    return gin_files.read((), [f"run.{role} = [{', '.join(calls)}]"], registry)


def _read_object(role: str, value: Any, registry: Registry) -> list[Statement]:
    if role == "task" and callable(value) and not registry.entry_for("task", value):
        raise UserError(
            "`task` is a function. Wrap it in nichekit.function_task or nichekit.host_task."
        )
    return [gin_files.object_statement(role, value)]


def _read_argument(name: str, value: Any, registry: Registry) -> list[Statement]:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if name == "initial" and not isinstance(value, str):
        return [gin_files.object_statement(name, value)]
    if hasattr(value, "tolist"):
        value = value.tolist()
    try:
        (statement,) = gin_files.read((), [f"run.{name} = {value!r}"], registry)
    except UserError:
        raise UserError(f"`{name}` cannot be {value!r:.60}.") from None
    return [replace(statement, where=gin_files.ARGUMENT)]


def _read_default(name: str, value: Any, registry: Registry) -> list[Statement]:
    return [replace(statement, bundled=True) for statement in _read_argument(name, value, registry)]


def as_lines(bindings: Any) -> Sequence[str]:
    """Checks the argument `bindings`, which may be a single text."""
    lines = [bindings] if isinstance(bindings, str) else bindings
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise UserError(
            f"`bindings` must be a list of texts, such as ['dns.k=5'], not {lines!r:.60}."
        )
    return lines
