"""Reads config names, gin files and bindings into statements that remember where they came from.

Gin parses the text, but nothing is bound yet. Files are opened here because gin would resolve
`include` against the working directory and read only UTF-8.
"""

import tokenize
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gin import config_parser

from nichekit.engine.errors import UserError, from_command, suggest
from nichekit.files.text import read_text
from nichekit.hooks.registry import Entry, Registry
from nichekit.hooks.roles import ROLES, SINGLE_ROLES

ARGUMENT = "An argument"  # the `where` of a setting that was an argument of a Python call
# A config that binds all of these is taken for one that a run saved.
_IN_EVERY_STORED_CONFIG = {
    "run.checkpoint_seconds",
    "run.log_every",
    "run.reevaluate",
    "run.repeats",
}


@dataclass(frozen=True)
class Reference:
    """`@name`, `@name()` or `%name`, left unresolved."""

    text: str

    def __repr__(self) -> str:
        return self.text

    @property
    def name(self) -> str:
        return self.text[1:].removesuffix("()").rpartition("/")[2]


FROM_PYTHON = Reference("%given_from_python")  # stands for a Python object in a saved config


@dataclass(frozen=True, eq=False)
class PythonObject:
    """The value of a setting that gin cannot spell, such as a function."""

    value: Any


@dataclass(frozen=True)
class Statement:
    """A binding, a macro (no `parameter`) or an import (no `name`)."""

    text: str
    where: str
    bundled: bool = False  # if so, the user is not warned that nothing used it
    scope: str = ""
    name: str = ""
    parameter: str = ""
    value: Any = field(default=None, compare=False)
    folder: Path = Path()  # what a path in it is relative to

    @property
    def key(self) -> str:
        return self.text.partition(" = ")[0]

    def renamed(self, name: str) -> "Statement":
        """The same binding, for another configurable."""
        return replace(self, name=name, text=self.text.replace(self.name, name, 1))


class _Unresolved(config_parser.ParserDelegate):
    def configurable_reference(self, name: str, evaluate: bool) -> Reference:
        return Reference(f"@{name}()" if evaluate else f"@{name}")

    def macro(self, name: str) -> Reference:
        return Reference(f"%{name}")


def read(configs: Sequence[str], bindings: Sequence[str], registry: Registry) -> list[Statement]:
    """Reads the configs and then the bindings. Any Python files among them join the registry."""
    add_python_files(configs, registry)  # first, so that any config can name what they register
    statements: list[Statement] = []
    for config in configs:
        if config.endswith(".py"):
            statements += _choosing_statements(registry.add_file(Path(config)), config)
        else:
            statements += _read_config(config, None, registry, ())
    for binding in bindings:
        statements += _parse(binding, None, registry, ())
    return statements


def add_python_files(configs: Sequence[str], registry: Registry) -> None:
    """Loads those of the configs that are Python files as plugins."""
    for config in configs:
        if config.endswith(".py"):
            registry.add_file(Path(config))


def object_statement(parameter: str, value: Any) -> Statement:
    """The statement that sets `run.parameter` to a Python object."""
    text = f"run.{parameter} = {FROM_PYTHON}"
    return Statement(text, ARGUMENT, name="run", parameter=parameter, value=PythonObject(value))


def read_settings(path: Path) -> dict[str, Any]:
    """What a saved config.gin binds, by key. No plugin is needed and none is run."""
    return parse_settings(read_text(path), path)


def parse_settings(text: str, path: Path | None = None) -> dict[str, Any]:
    items = _parse_items(text, path)
    return {_key(i): i.value for i in items if isinstance(i, config_parser.BindingStatement)}


def reachable(settings: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The setting `key`, and those of every component or macro that it refers to, at any depth."""
    reached: dict[str, Any] = {}
    waiting = [key]
    while waiting:
        if (key := waiting.pop(0)) in settings and key not in reached:
            reached[key] = settings[key]
            names = {reference.name for reference in references(settings[key])}
            waiting += [k for k in settings if k.rpartition("/")[2].rsplit(".", 1)[0] in names]
    return reached


def references(value: Any) -> Iterator[Reference]:
    """Every `@name` and `%name` in a value."""
    if isinstance(value, Reference):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from references(item)


def _choosing_statements(entries: list[Entry], where: str) -> Iterator[Statement]:
    """The bindings that select each of these components that is the only one of its kind."""
    for role in SINGLE_ROLES:
        names = [entry.name for entry in entries if entry.kind == role]
        if len(names) == 1:
            value = Reference(f"@{names[0]}()")
            yield Statement(f"run.{role} = {value}", where, True, "", "run", role, value)


def _read_config(
    name: str, beside: Path | None, registry: Registry, open_files: tuple[Path, ...]
) -> Iterator[Statement]:
    path = (beside or Path()) / Path(name).expanduser()
    if beside and not path.is_file():  # a file written on Windows
        path = beside / name.replace("\\", "/")
    stem = name.removesuffix(".gin")
    entry = registry.entries.get(name)
    is_name = name in registry.configs or entry
    if path.is_file() and not is_name:
        if path.suffix == ".py":
            registry.add_file(path)
            return
    elif stem in registry.configs:
        path = registry.configs[stem]
    elif entry and entry.kind in SINGLE_ROLES:
        yield from _choosing_statements([entry], name)
        return
    elif path.is_dir():
        raise UserError(f"{path} is a folder. To repeat a run, name its config.gin.")
    elif path.suffix or len(Path(name).parts) > 1:
        nearby = [file.name for file in path.parent.glob("*.gin")]
        hint = suggest(path.name, [*nearby, *registry.configs])
        raise UserError(f"The config file {path} does not exist. {hint}")
    else:
        known = {*registry.configs, *(n for role in SINGLE_ROLES for n in registry.names(role))}
        local = [file.name for file in path.parent.glob("*.gin")]
        raise UserError(f"There is no config named '{name}'. {suggest(name, [*known, *local])}")
    if path.resolve() in open_files:
        raise UserError(f"{path} includes itself.")
    statements = list(_parse(read_text(path), path, registry, (*open_files, path.resolve())))
    bound = {statement.key: statement.value for statement in statements}
    if bound.keys() >= _IN_EVERY_STORED_CONFIG:
        yield from former_defaults(bound, registry)
    yield from statements


def former_defaults(
    stored: Mapping[str, Any], registry: Registry, is_recent: bool = False
) -> list[Statement]:
    """The statements that give a stored config's components the defaults that they had then.

    If a config `is_recent`, a former default that it names was the user's own choice.
    """
    by_key: dict[str, Statement] = {}
    for statement in every_former_default(stored, registry):
        was_default = not is_recent and stored.get(statement.key) == statement.value
        if was_default or statement.key not in stored:
            by_key.setdefault(statement.key, statement)  # a config that lacks it has the oldest
    return list(by_key.values())


def every_former_default(settings: Mapping[str, Any], registry: Registry) -> Iterator[Statement]:
    """Each default that the components in these settings have ever had, oldest first."""
    used = components(settings)
    for answer in registry.manager.hook.nichekit_former_defaults():
        for defaults in [answer] if isinstance(answer, Mapping) else answer:
            for key, value in defaults.items():
                name, parameter = key.split(".")
                if name in used:
                    yield Statement(f"{key} = {value!r}", "", True, "", name, parameter, value)


def python_roles(settings: Mapping[str, Any]) -> set[str]:
    """The roles that a saved config could not spell, because they were Python objects."""
    return {role for role in ROLES if settings.get(f"run.{role}") == FROM_PYTHON}


def included_files(text: str) -> list[str]:
    """The names that a config includes. In a saved config, those are its local plugins."""
    items = _parse_items(text, None)
    return [item.filename for item in items if isinstance(item, config_parser.IncludeStatement)]


def components(bound: Mapping[str, Any]) -> set[str]:
    """The names of the components and macros that these settings refer to."""
    return {reference.name for reference in references(list(bound.values()))}


def _parse(
    text: str, path: Path | None, registry: Registry, open_files: tuple[Path, ...]
) -> Iterator[Statement]:
    bundled, folder = path in registry.configs.values(), path.parent if path else Path()
    for item in _parse_items(text, path):
        where = _describe_place(text, path, item.location.line_num)
        if isinstance(item, config_parser.IncludeStatement):
            try:
                yield from _read_config(item.filename, folder, registry, open_files)
            except UserError as error:
                raise UserError(f"{where}: {error}") from error.__cause__
        elif isinstance(item, config_parser.ImportStatement):
            yield Statement(item.format(), where)
        elif isinstance(item, config_parser.BindingStatement):
            scope, name, parameter, value, _ = item
            line = f"{_key(item)} = {value!r}"
            yield Statement(line, where, bundled, scope, name, parameter, value, folder)


def _parse_items(text: str, path: Path | None) -> list[Any]:
    try:
        return list(config_parser.ConfigParser(text.rstrip() + "\n", _Unresolved()))
    except (SyntaxError, tokenize.TokenError) as error:
        line = error.lineno if isinstance(error, SyntaxError) else error.args[1][0]
        problem = str(error.args[0]).splitlines()[0].rstrip(".")
        problem = "The value cannot be read" if "malformed node" in problem else problem
        raise UserError(
            f"{_describe_place(text, path, line)}: {problem}. Write name.parameter = value, with "
            "quotes round text and @name() for a component."
        ) from None
    except (TypeError, ValueError) as error:
        raise UserError(f"{path or _describe_place(text, None, None)}: {error}") from None


def _key(item: config_parser.BindingStatement) -> str:
    scope, name, parameter, *_ = item
    return (f"{scope}/" if scope else "") + name + (f".{parameter}" if parameter else "")


def _describe_place(text: str, path: Path | None, line: int | None) -> str:
    if path:
        return f"{path}, line {line}"
    return f"-b {text!r}" if from_command() else f"The binding {text!r}"
