"""Binds statements in gin while one thing is built, and leaves the caller's own gin as it was."""

import contextlib
import functools
import inspect
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gin

from nichekit.config import packages, snapshot
from nichekit.config.gin_files import ARGUMENT, FROM_PYTHON, Statement, references
from nichekit.engine import contracts
from nichekit.engine.errors import ComponentError, SettingError, UserError, describe, suggest
from nichekit.hooks.registry import Registry
from nichekit.hooks.roles import Role

_GIN_GLOBALS = (
    "_REGISTRY",
    "_CONFIG",
    "_OPERATIVE_CONFIG",
    "_IMPORTS",
    "_SINGLETONS",
    "_CONFIG_IS_LOCKED",
    "_INTERACTIVE_MODE",
)
_lock = threading.RLock()


class _CalledError(BaseException):
    """Carries an error out through gin, which would rewrite the message of an `Exception`."""


class Scope:
    """Calls factories by name, with the statements in force."""

    def __init__(
        self, statements: Sequence[Statement], registry: Registry, roots: Mapping[str, Any]
    ) -> None:
        self._statements, self._registry = snapshot.with_full_paths(statements, registry), registry
        entries = registry.entries.items()
        self._factories = {name: entry.factory for name, entry in entries} | dict(roots)
        builders = {name: entry.build for name, entry in entries} | dict(roots)
        for name, build in builders.items():
            self._register(name, build)
        for statement in self._statements:
            try:
                self._bind(statement)
            except Exception as error:
                raise UserError(f"{statement.where}: {describe(error)}") from None

    def call(self, name: str, **arguments: Any) -> Any:
        """Calls the factory of this name with its settings, and returns what it built."""
        try:
            return gin.get_configurable(name)(**arguments)
        except _CalledError as carrier:
            raise carrier.args[0] from carrier.__cause__
        except Exception as error:  # from gin itself, or a configurable that is not a plugin's
            raise UserError(describe(error)) from error

    def resolve(self, role: Role, value: Any) -> Any:
        """Makes components of a role's Python objects. A name or an uncalled factory is built."""

        def resolve_one(item: Any) -> Any:
            if entry := self._registry.entry_for(role.kind, item):
                item = self.call(entry.name)
            return contracts.component(role.type, item) if role.type and item is not None else item

        return [resolve_one(item) for item in value] if role.is_list else resolve_one(value)

    def factory(self, name: str) -> Callable[..., Any]:
        """The factory of this name with its settings bound, to call after the scope has closed."""
        entry = self._registry.entries[name]
        bound: Any = functools.partial(entry.build, **gin.get_bindings(name))
        bound.__signature__ = inspect.signature(entry.factory)
        return bound

    def snapshot(self, saved_as: Mapping[str, str] = {}) -> snapshot.Snapshot:
        """What to save so that all that was built can be built again. Call it last.

        `saved_as` gives the text to save, by key, for the settings that did not pass through gin.
        """
        config = self._in_force()
        for key, value in saved_as.items():
            config = _with_setting(config, key, value)
        return snapshot.take(config, self._statements, self._unused(), self._registry)

    def locate(self, name: str, error: SettingError) -> UserError:
        """Returns the error with the file and line that set its parameter."""
        scope = gin.current_scope_str()
        bound = [
            statement
            for statement in self._statements
            if (statement.name, statement.parameter) == (name, error.parameter)
            and _within(scope, statement.scope)
        ]
        where = max(bound[::-1], key=lambda s: len(s.scope)).where if bound else ""
        if where == ARGUMENT:
            return UserError(str(error))
        return UserError(f"{where}: {name}.{error}" if where else f"{name}.{error}")

    def _in_force(self) -> str:
        """Every setting that has been read, defaults included, as a gin file."""
        lines = gin.operative_config_str(max_line_length=200).splitlines()
        text = "\n".join(line for line in lines if not line.startswith("#"))
        return re.sub(r"\n{3,}", "\n\n", text).strip() + "\n"

    def _unused(self) -> Iterator[Statement]:
        """The user's bindings that nothing read. Bundled files may set spare ones."""
        keys = re.findall(r"^(?:([\w/]+)/)?([\w.]+) = ", self._in_force(), re.MULTILINE)
        for statement in self._statements:
            suffix = f".{statement.key.rpartition('/')[2]}"
            used = any(
                _within(scope, statement.scope)
                and (suffix == f".{key}" or ("." in key and suffix.endswith(f".{key}")))
                for scope, key in keys
            )
            if statement.name and not statement.bundled and not used:
                yield statement

    def _register(self, name: str, build: Callable[..., Any]) -> None:
        factory = self._factories[name]

        @functools.wraps(factory, updated=())
        def call(*args: Any, **settings: Any) -> Any:
            try:
                _refuse_words_for_flags(factory, settings)
                return build(*args, **settings)
            except SettingError as error:
                raise _CalledError(self.locate(name, error)) from None
            except Exception as error:
                raise _CalledError(ComponentError(f"In '{name}': {describe(error)}")) from error

        call.__signature__ = inspect.signature(factory)  # type: ignore  # gin reads defaults here
        call.__module__ = None  # type: ignore  # so that gin knows it by the bare name
        with gin.config.interactive_mode():
            gin.external_configurable(call, name)

    def _bind(self, statement: Statement) -> None:
        macros = [s.key for s in self._statements if s.name and not s.parameter]
        if statement.parameter:
            known = inspect.signature(self._find(statement.name, statement)).parameters
            open_ended = any(p.kind is p.VAR_KEYWORD for p in known.values())
            if statement.parameter not in known and not open_ended:
                hint = suggest(statement.parameter, known)
                raise UserError(
                    f"{statement.name} has no parameter '{statement.parameter}'. {hint}"
                )
        for reference in references(statement.value):
            if reference == FROM_PYTHON:
                raise UserError(
                    f"The {statement.parameter} of this run came from Python. Go on from there: "
                    "nichekit.run(..., out=DIR, resume=True)."
                )
            if reference.text.startswith("@"):
                self._find(reference.name, statement)
                if statement.name == "run" and not reference.text.endswith("()"):
                    raise UserError(f"Write {reference}() with the brackets.")
            elif reference.text[1:] not in macros and not _is_constant(reference.text[1:]):
                raise UserError(f"There is no macro {reference}. {suggest(reference.name, macros)}")
        gin.parse_config(statement.text)

    def _find(self, name: str, statement: Statement) -> Callable[..., Any]:
        if name in self._factories:
            return self._factories[name]
        with contextlib.suppress(KeyError, ValueError):
            return gin.get_configurable(name)  # the user's own
        hint = suggest(name, self._factories)
        if missing := packages.missing_in(statement.folder):
            hint = f"It was run with packages that are not installed here: {', '.join(missing)}."
        elif commands := [c for c in self._registry.commands if c.startswith(f"{name}-")]:
            hint = f"These settings are for `nichekit {commands[0]}`."
        raise UserError(f"No installed plugin is named '{name}'. {hint}")


@contextlib.contextmanager
def bound(
    statements: Sequence[Statement], registry: Registry, roots: Mapping[str, Callable[..., Any]]
) -> Iterator[Scope]:
    """Opens a scope in which the registry's factories and the `roots` have these settings."""
    with _isolated_gin(), registry.in_use():
        yield Scope(statements, registry, roots)


@contextlib.contextmanager
def _isolated_gin() -> Iterator[None]:
    """Sets the caller's bindings, lock and scope aside, but keeps their configurables in view.

    Gin offers no way to do that, so this swaps its module's variables, as they are in gin 0.5.
    """
    state = vars(gin.config)
    with _lock:
        callers = {name: state[name] for name in (*_GIN_GLOBALS, "_INVERSE_REGISTRY")}
        state.update({name: type(value)() for name, value in callers.items()})
        state["_INVERSE_REGISTRY"].update(callers["_INVERSE_REGISTRY"])
        for name, entry in callers["_REGISTRY"].items():
            state["_REGISTRY"][name] = entry
        try:
            with gin.config_scope(None):
                yield
        finally:
            # A module that was first imported meanwhile will not register its functions again.
            for name, entry in state["_REGISTRY"].items():
                if entry.module and name not in callers["_REGISTRY"]:
                    callers["_REGISTRY"][name] = callers["_INVERSE_REGISTRY"][entry.wrapped] = entry
            state.update(callers)


def _refuse_words_for_flags(factory: Callable[..., Any], settings: Mapping[str, Any]) -> None:
    """A text such as "no" counts as true, so it is refused where the default is True or False."""
    for name, value in settings.items():
        if isinstance(value, str) and value.lower() in ("false", "no", "off", "0"):
            parameter = inspect.signature(factory).parameters.get(name)
            if parameter and isinstance(parameter.default, bool):
                raise SettingError(name, f"must be True or False, not {value!r}.")


def _with_setting(config: str, key: str, value: str) -> str:
    """Replaces a setting in a config's text, with any lines that it runs on to, or appends it."""
    line, pattern = f"{key} = {value}\n", rf"^{re.escape(key)} = .*\n(?: .*\n)*"
    config, count = re.subn(pattern, lambda _: line, config, flags=re.M)
    return config if count else config + line


def _within(scope: str, outer: str) -> bool:
    return not outer or f"{scope}/".startswith(f"{outer}/")


def _is_constant(name: str) -> bool:
    try:
        gin.query_parameter(name)
    except (KeyError, ValueError):
        return False
    return True
