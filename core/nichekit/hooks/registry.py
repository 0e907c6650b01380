"""Finds plugins and holds what they register. A registry belongs to whoever loaded it."""

import importlib.metadata
import inspect
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pluggy

from nichekit.engine import contracts, types
from nichekit.engine.errors import UserError, describe, suggest
from nichekit.hooks import local_files, specs

_log = logging.getLogger("nichekit")

KINDS = {
    "task": types.Task,
    "competition": types.Competition,
    "reproduction": types.Reproduction,
    "encoder": types.Encoder,
    "metric": types.Metric,
    "sampling": types.Sampling,
    "observer": None,
}
HOOKS = [name for name in vars(specs) if name.startswith("nichekit_")]


@dataclass(frozen=True)
class Entry:
    """A named factory, and the package or file that registered it."""

    name: str
    kind: str
    factory: Callable[..., Any]
    package: str

    def build(self, *args: Any, **settings: Any) -> Any:
        made = self.factory(*args, **settings)
        kind = KINDS[self.kind]
        return contracts.component(kind, made, self.name) if kind else made


class Registry:
    """Every installed plugin, and any local Python files added to it."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("nichekit")
        self.manager.add_hookspecs(specs)
        self.entries: dict[str, Entry] = {}
        self.configs: dict[str, Path] = {}
        self.commands: dict[str, Any] = {}
        self.files: dict[Path, list[Entry]] = {}
        self._owners = {("name", "run"): "nichekit", ("name", "sweep"): "nichekit"}
        # pluggy's own loader would skip a second entry point of the same name in silence.
        found = [
            (point.dist.name if point.dist else point.module, point)
            for point in importlib.metadata.entry_points(group="nichekit")
        ]
        for package, point in sorted(
            found, key=lambda pair: (pair[0] != "nichekit", pair[0], pair[1].name)
        ):
            try:
                plugin = point.load()
            except (Exception, SystemExit) as error:
                _warn_unloadable(f"'{point.name}' of {package}", error)
                continue
            try:
                self.add(plugin, package)
            except ImportError as error:  # from an import inside a hook
                _warn_unloadable(f"'{point.name}' of {package}", error)

    def add(self, plugin: object, package: str) -> list[Entry]:
        """Registers a module or object that implements hooks, and returns its factories."""
        if self.manager.is_registered(plugin):
            return []
        self._check_hooks(plugin, package)
        try:
            self.manager.register(plugin, name=f"{package}:{id(plugin)}")
            self.manager.check_pending()
        except pluggy.PluginValidationError as error:
            raise UserError(f"The plugin {package} has a faulty hook. {error}") from None
        try:
            entries = [
                Entry(name, kind, factory, package)
                for kind in KINDS
                for name, factory in self._named(plugin, f"nichekit_{kind}s", package)
            ]
            commands = dict(self._named(plugin, "nichekit_commands", package))
            folders = self._call(plugin, "nichekit_config_folders", package) or ()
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

    def names(self, kind: str) -> list[str]:
        return [name for name, entry in self.entries.items() if entry.kind == kind]

    def find(self, kind: str, name: str) -> Entry:
        if name not in self.names(kind):
            raise UserError(f"There is no {kind} named '{name}'. {suggest(name, self.names(kind))}")
        return self.entries[name]

    def resolve(self, kind: str, given: Any) -> Any:
        """The component for a name, for None, or for a factory that the user forgot to call."""
        given = self.default(kind) if given is None else given
        entry = self.entry_for(kind, given)
        return entry.build() if entry else given

    def entry_for(self, kind: str, given: Any) -> Entry | None:
        """The entry that a name or a factory stands for. Any other object has none."""
        if isinstance(given, str):
            return self.find(kind, given)
        return next(
            (e for e in self.entries.values() if e.factory is given and e.kind == kind), None
        )

    def default(self, kind: str) -> str:
        """The name of the component that a run gets when it names none."""
        for names in self.manager.hook.nichekit_defaults():
            if kind in names:
                return names[kind]
        raise UserError(f"No plugin provides a default {kind}. Name one.")

    def observe_with(self, observers: Sequence[object]) -> Callable[..., Any]:
        """The observer hook of one run: all plugins as they were loaded, then these objects.

        Its `population` is a function, which is called only if one of them asks for that.
        """
        manager = pluggy.PluginManager("nichekit")
        manager.add_hookspecs(specs)
        observers = [
            each if hasattr(each, "nichekit_observe") or not callable(each) else _observer(each)
            for each in observers
        ]
        for observer in observers:
            self._check_hooks(observer, type(observer).__name__)
            if not hasattr(observer, "nichekit_observe"):
                raise UserError(f"The observer {observer!r:.60} has no `nichekit_observe`.")
        plugins = [plugin for _, plugin in self.manager.list_name_plugin()]
        for plugin in [*plugins, *observers][::-1]:  # pluggy calls the last one first
            manager.register(plugin, name=str(id(plugin)))
        hook = manager.hook.nichekit_observe
        asked = any("population" in each.argnames for each in hook.get_hookimpls())
        return lambda population, **rest: hook(population=population() if asked else None, **rest)

    def _claim(self, space: str, name: str, package: str) -> None:
        if owner := self._owners.get((space, name)):
            raise UserError(
                f"The plugin {package} claims the {space} '{name}', which {owner} has taken. "
                "Rename it, or uninstall one of them."
            )
        self._owners[space, name] = package

    def _check_hooks(self, plugin: object, package: str) -> None:
        """Catches the mistakes that pluggy would pass over."""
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

    def _call(self, plugin: object, hook: str, package: str) -> Any:
        others = self.manager.get_plugins() - {plugin}
        try:
            return next(iter(self.manager.subset_hook_caller(hook, others)()), None)
        except ImportError:
            raise
        except Exception as error:
            raise UserError(f"The plugin {package} failed in {hook}: {describe(error)}") from error

    def _named(self, plugin: object, hook: str, package: str) -> Iterator[tuple[str, Any]]:
        result = self._call(plugin, hook, package) or {}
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
    """The `"competition"`, or other kind of component, for a registered name or a function."""
    made = given if isinstance(given, KINDS[kind] or ()) else Registry().resolve(kind, given)
    return contracts.component(KINDS[kind], made)


def _observer(function: Callable[..., Any]) -> object:
    """A plain function takes the row, and may name `folder`, `final` and `population`."""
    named = [] if inspect.isbuiltin(function) else list(inspect.signature(function).parameters)[1:]

    def call(row: Any, **more: Any) -> None:
        function(row, **{name: more[name] for name in named if name in more})

    class Observer:
        @specs.hookimpl
        def nichekit_observe(self, row: Any, folder: Any, final: Any) -> None:
            call(row, folder=folder, final=final)

    class Watcher:
        @specs.hookimpl
        def nichekit_observe(self, row: Any, folder: Any, final: Any, population: Any) -> None:
            call(row, folder=folder, final=final, population=population)

    return Watcher() if "population" in named else Observer()


def _warn_unloadable(plugin: str, error: BaseException) -> None:
    _log.warning("The plugin %s failed to import and is left out: %s", plugin, describe(error))
