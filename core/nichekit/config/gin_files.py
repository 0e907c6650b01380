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

ARGUMENT = "An argument"  # where a setting is from if it was one of a Python call
_ROLES = ("task", "competition", "reproduction", "encoder", "sampling")
_HARMLESS = ("run.generations", "run.checkpoint_seconds", "run.observers", "run.corrected_samples")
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


@dataclass(frozen=True)
class Statement:
    """A binding, a macro (no `parameter`) or an import (no `name`)."""

    text: str
    where: str
    bundled: bool = False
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
    """The statements of the configs and then the bindings. Python files join the registry."""
    for config in configs:
        if config.endswith(".py"):  # first, so that any config can name what they register
            registry.add_file(Path(config))
    statements: list[Statement] = []
    for config in configs:
        if config.endswith(".py"):
            statements += _choose(registry.add_file(Path(config)), config)
        else:
            statements += _read_config(config, None, registry, ())
    for binding in bindings:
        statements += _parse(binding, None, registry, ())
    return statements


def settings(path: Path) -> dict[str, Any]:
    """What a saved config.gin binds, by key. No plugin is needed and none is run."""
    return parse_settings(read_text(path), path)


def parse_settings(text: str, path: Path | None = None) -> dict[str, Any]:
    items = _items(text, path)
    return {_key(i): i.value for i in items if isinstance(i, config_parser.BindingStatement)}


def reachable(bound: Mapping[str, Any], keys: Sequence[str]) -> dict[str, str]:
    """These settings as text, and those of every component or macro that they refer to."""
    found: dict[str, str] = {}
    waiting = list(keys)
    while waiting:
        if (key := waiting.pop()) in bound and key not in found:
            found[key] = repr(bound[key])
            names = {reference.name for reference in references(bound[key])}
            waiting += [k for k in bound if k.rpartition("/")[2].rsplit(".", 1)[0] in names]
    return found


def references(value: Any) -> Iterator[Reference]:
    if isinstance(value, Reference):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from references(item)


def _choose(entries: list[Entry], where: str) -> Iterator[Statement]:
    """A name or a file with one component of a kind stands for the binding that selects it."""
    for role in _ROLES:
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
    elif entry and entry.kind in _ROLES:
        yield from _choose([entry], name)
        return
    elif path.is_dir():
        raise UserError(f"{path} is a folder. To repeat a run, name its config.gin.")
    elif path.suffix or len(Path(name).parts) > 1:
        nearby = [file.name for file in path.parent.glob("*.gin")]
        hint = suggest(path.name, [*nearby, *registry.configs])
        raise UserError(f"The config file {path} does not exist. {hint}")
    else:
        known = {*registry.configs, *(n for role in _ROLES for n in registry.names(role))}
        local = [file.name for file in path.parent.glob("*.gin")]
        raise UserError(f"There is no config named '{name}'. {suggest(name, [*known, *local])}")
    if path.resolve() in open_files:
        raise UserError(f"{path} includes itself.")
    statements = list(_parse(read_text(path), path, registry, (*open_files, path.resolve())))
    bound = {statement.key: statement.value for statement in statements}
    if bound.keys() >= _IN_EVERY_STORED_CONFIG:
        yield from former_defaults(bound, registry)
    yield from statements


def former_defaults(stored: Mapping[str, Any], registry: Registry) -> list[Statement]:
    """The changed defaults that a stored config has, or would have had if they had existed."""
    used, found = components(stored), []
    for defaults in registry.manager.hook.nichekit_former_defaults():
        for key, value in defaults.items():
            name, parameter = key.split(".")
            if name in used and stored.get(key, value) == value:
                found.append(Statement(f"{key} = {value!r}", "", True, "", name, parameter, value))
    return found


def differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """How two runs differ in what decides them. A key that one lacks does not count."""
    then, now = ({"run.sampling": None, **each} for each in (then, now))  # newer than format 2
    shared = (key for key in now if key in then and key not in _HARMLESS)
    return [f"{key} = {then[key]!r}, not {now[key]!r}" for key in shared if then[key] != now[key]]


def components(bound: Mapping[str, Any]) -> set[str]:
    return {reference.name for reference in references(list(bound.values()))}


def _parse(
    text: str, path: Path | None, registry: Registry, open_files: tuple[Path, ...]
) -> Iterator[Statement]:
    bundled, folder = path in registry.configs.values(), path.parent if path else Path()
    for item in _items(text, path):
        where = _place(text, path, item.location.line_num)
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


def _items(text: str, path: Path | None) -> list[Any]:
    try:
        return list(config_parser.ConfigParser(text.rstrip() + "\n", _Unresolved()))
    except (SyntaxError, tokenize.TokenError) as error:
        line = error.lineno if isinstance(error, SyntaxError) else error.args[1][0]
        problem = str(error.args[0]).splitlines()[0].rstrip(".")
        problem = "The value cannot be read" if "malformed node" in problem else problem
        raise UserError(
            f"{_place(text, path, line)}: {problem}. Write name.parameter = value, with quotes "
            "round text and @name() for a component."
        ) from None
    except (TypeError, ValueError) as error:
        raise UserError(f"{path or _place(text, None, None)}: {error}") from None


def _key(item: config_parser.BindingStatement) -> str:
    scope, name, parameter, *_ = item
    return (f"{scope}/" if scope else "") + name + (f".{parameter}" if parameter else "")


def _place(text: str, path: Path | None, line: int | None) -> str:
    if path:
        return f"{path}, line {line}"
    return f"-b {text!r}" if from_command() else f"The binding {text!r}"
