"""The `Registry`, which holds the components, configs and commands that plugins register."""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pluggy

from nichekit.engine import contracts
from nichekit.engine.errors import UserError, describe, suggest
from nichekit.hooks import discovery, local_files, specs
from nichekit.hooks.roles import ROLES, TYPES

HOOKS = [name for name in vars(specs) if name.startswith("nichekit_")]
_in_use = contextvars.ContextVar["Registry | None"]("registry", default=None)


@dataclass(frozen=True)
class Entry:
    """A named factory, and the package or file that registered it."""

    name: str
    kind: str
    factory: Callable[..., Any]
    package: str

    def build(self, *args: Any, **settings: Any) -> Any:
        built = self.factory(*args, **settings)
        kind = TYPES[self.kind]
        return contracts.component(kind, built, self.name) if kind else built


class Registry:
    """Every installed plugin, and any local Python files that are added to it.

    There is no global one. Each run has its own, so one run's local files never reach another.
    """

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("nichekit")
        self.manager.add_hookspecs(specs)
        self.entries: dict[str, Entry] = {}
        self.configs: dict[str, Path] = {}
        self.commands: dict[str, Any] = {}
        self.files: dict[Path, list[Entry]] = {}
        self._owners = {("name", "run"): "nichekit", ("name", "sweep"): "nichekit"}
        self.packages: dict[str, str] = {}  # of each installed plugin, by its top-level module
        for plugin in discovery.installed_plugins():
            try:
                self.add(plugin.module, plugin.package)
            except ImportError as error:  # from an import inside a hook
                discovery.warn_of_failed_import(plugin.entry_point, plugin.package, error)
            module_name = getattr(plugin.module, "__name__", type(plugin.module).__module__)
            self.packages[module_name.partition(".")[0]] = plugin.package

    def add(self, plugin: object, package: str) -> list[Entry]:
        """Registers a module or object that implements hooks, and returns its factories."""
        if self.manager.is_registered(plugin):
            return []
        self.check_hooks(plugin, package)
        try:
            self.manager.register(plugin, name=f"{package}:{id(plugin)}")
            self.manager.check_pending()
        except pluggy.PluginValidationError as error:
            raise UserError(f"The plugin {package} has a faulty hook. {error}") from None
        try:
            entries = [
                Entry(name, role.kind, factory, package)
                for role in ROLES.values()
                for name, factory in self._registered_by(plugin, role.hook, package)
            ]
            commands = dict(self._registered_by(plugin, "nichekit_commands", package))
            folders = self._call_hook(plugin, "nichekit_config_folders", package) or ()
        except ImportError:
            self.manager.unregister(plugin)
            raise
        for entry in entries:
            self._claim("name", entry.name, package)
            self.entries[entry.name] = entry
        for name, command in commands.items():
            self._claim("command", name, package)
            self.commands[name] = command
        for folder in [folders] if isinstance(folders, str | Path) else folders:
            for path in sorted(Path(folder).rglob("*.gin")):
                self._claim("config name", path.stem, package)
                self.configs[path.stem] = path
        return entries

    def add_file(self, path: Path) -> list[Entry]:
        """Runs a local Python file as a plugin, once, and returns its factories."""
        path = path.expanduser().resolve()
        if path not in self.files:
            try:
                module = local_files.run(path)
                if not any(name.startswith("nichekit_") for name in vars(module)):
                    raise UserError(
                        f"{path.name} implements no hook. Register a rule with `@nichekit.hookimpl`"
                        " on `def nichekit_competitions(): return {'my_rule': my_rule}`."
                    )
                self.files[path] = self.add(module, path.name)
            except UserError:
                raise
            except (Exception, SystemExit) as error:
                raise UserError(f"{path} cannot be loaded: {describe(error)}") from error
        return self.files[path]

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Makes `component` look for names here."""
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    def names(self, kind: str) -> list[str]:
        return [name for name, entry in self.entries.items() if entry.kind == kind]

    def find(self, kind: str, name: str) -> Entry:
        if name not in self.names(kind):
            raise UserError(f"There is no {kind} named '{name}'. {suggest(name, self.names(kind))}")
        return self.entries[name]

    def resolve(self, kind: str, choice: Any) -> Any:
        """Builds the component for a name, an uncalled factory, or None for the default."""
        choice = self.default(kind) if choice is None else choice
        entry = self.entry_for(kind, choice)
        return entry.build() if entry else choice

    def entry_for(self, kind: str, choice: Any) -> Entry | None:
        """The entry that a name or a factory stands for, or None for any other object."""
        if isinstance(choice, str):
            return self.find(kind, choice)
        return next(
            (e for e in self.entries.values() if e.factory is choice and e.kind == kind), None
        )

    def default(self, kind: str) -> str:
        """The name of the component that a run gets when it names none."""
        for names in self.manager.hook.nichekit_defaults():
            if kind in names:
                return names[kind]
        raise UserError(f"No plugin provides a default {kind}. Name one.")

    def call_first(self, hook: str, **arguments: Any) -> Any:
        """Calls a hook that one plugin answers, and raises if none does."""
        answer = getattr(self.manager.hook, hook)(**arguments)
        if answer is None:
            raise UserError(f"No installed plugin answers the hook {hook}. Reinstall nichekit.")
        return answer

    def each_implementation(self, hook: str) -> Iterator[Callable[..., list[Any]]]:
        """Yields the hook once for each plugin that implements it, in the order that they loaded.

        Each calls only that plugin, so that the caller can go on after one of them has failed.
        """
        for implementation in getattr(self.manager.hook, hook).get_hookimpls():
            others = self.manager.get_plugins() - {implementation.plugin}
            yield self.manager.subset_hook_caller(hook, others)

    def _claim(self, space: str, name: str, package: str) -> None:
        if owner := self._owners.get((space, name)):
            raise UserError(
                f"The plugin {package} claims the {space} '{name}', which {owner} has taken. "
                "Rename it, or uninstall one of them."
            )
        self._owners[space, name] = package

    def check_hooks(self, plugin: object, package: str) -> None:
        """Refuses the mistakes in a plugin's hooks that pluggy would pass over in silence."""
        for attribute in dir(plugin):
            function = inspect.getattr_static(plugin, attribute, None)
            if not inspect.isfunction(function):
                continue
            options = self.manager.parse_hookimpl_opts(plugin, attribute)
            if options is None and not attribute.startswith("nichekit_"):
                continue
            name = (options and options.get("specname")) or attribute
            fault = None
            if name not in HOOKS:
                if not (options and options.get("optionalhook")):
                    fault = f"implements '{name}', which is not a hook. {suggest(name, HOOKS)}"
            elif options is None:
                fault = f"defines '{name}' without `@nichekit.hookimpl` above it."
            elif function.__defaults__ or function.__kwdefaults__:
                fault = f"gives an argument of '{name}' a default, so it would never be passed."
            if fault:
                raise UserError(f"The plugin {package} {fault}")

    def _call_hook(self, plugin: object, hook: str, package: str) -> Any:
        others = self.manager.get_plugins() - {plugin}
        try:
            return next(iter(self.manager.subset_hook_caller(hook, others)()), None)
        except ImportError:
            raise
        except Exception as error:
            raise UserError(f"The plugin {package} failed in {hook}: {describe(error)}") from error

    def _registered_by(self, plugin: object, hook: str, package: str) -> Iterator[tuple[str, Any]]:
        result = self._call_hook(plugin, hook, package) or {}
        if not isinstance(result, Mapping) or not all(map(callable, result.values())):
            raise UserError(f"The plugin {package} must return {{name: function}} from {hook}.")
        for name, value in result.items():
            word = name.replace("-", "_") if hook == "nichekit_commands" else name
            if not (isinstance(word, str) and word.isidentifier() and word.isascii()):
                raise UserError(
                    f"The plugin {package} registers {name!r}, but a name may hold only "
                    "ASCII letters, digits and underscores."
                )
            yield name, value


def component(kind: str, given: Any) -> Any:
    """Builds a component from a registered name, or wraps a plain function as one.

    `kind` is a word such as `"competition"`. A component that is `given` is returned as it is.
    A factory that calls this while a run is built also finds what that run's Python files register.
    """
    if isinstance(given, TYPES[kind] or ()):
        return contracts.component(TYPES[kind], given)
    registry = _in_use.get() or Registry()
    return contracts.component(TYPES[kind], registry.resolve(kind, given))
