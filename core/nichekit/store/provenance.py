"""`Provenance`: the settings, code and versions that determine a run, and how two runs differ."""

import functools
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.config import gin_files, packages
from nichekit.config.experiment import Experiment
from nichekit.config.snapshot import Snapshot
from nichekit.engine.loop import Loop
from nichekit.engine.types import Task
from nichekit.files import text
from nichekit.hooks.registry import Registry
from nichekit.hooks.roles import ROLES
from nichekit.store import migration, walker

_DECISIVE_ROLES = tuple(role for role in ROLES if role != "observers")
# These change how long a run is or what it writes, but not what it finds.
_HARMLESS = (
    "run.generations",
    "run.checkpoint_seconds",
    "run.corrected_samples",
    "run.reports",
    "run.evaluations",
)
_ADDED_SETTINGS = {"run.initial": None, "run.sampling": None}  # as configs that lack them ran
_installed_plugins = functools.cache(Registry)

Parts = Mapping[str, Mapping[str, Any]]  # by role: any of "settings", "code" and "packages"


class Difference(NamedTuple):
    """One way in which a run differs from another. As text, it completes "It was run with".

    Attributes:
        kind: `"setting"`, `"file"`, `"new file"`, `"code"` or `"package"`. Or `"unknown"`, for
            Python code that cannot be compared.
        roles: The roles that it may affect, such as `"task"`.
        name: The setting, file, role or package.
        then: Its value in the first run.
        now: Its value in the second.
    """

    kind: str
    roles: frozenset[str]
    name: str
    then: Any = None
    now: Any = None

    def __str__(self) -> str:
        return {
            "setting": f"{self.name} = {self.then}, not {self.now}",
            "file": f"another version of {self.name}",
            "new file": f"no file {self.name}",
            "code": f"other Python code or data in its {self.name}",
            "package": f"{self.name} {self.then}, not {self.now}",
            "unknown": f"Python code in its {self.name} that cannot be compared with today's",
        }[self.kind]


@dataclass(frozen=True, eq=False)
class Provenance:
    """What decided a run: its settings, its files, its Python code and its plugins' versions.

    Each fact belongs to a role: `"task"`, `"competition"`, `"reproduction"`, `"encoder"`,
    `"metrics"` or `"sampling"` for a component, `"seed"` for the seed, and `"run"` for the rest.
    """

    _config: str
    _files: Mapping[str, str]
    _parts: Parts
    _file_roles: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # Records before format 4 name a Python component's settings by their variable, not their path,
    # and list the installed plugins without saying which of them the run used.
    _by_variable: bool = False
    _installed: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, experiment: Experiment) -> "Provenance":
        """The provenance of what `RunSpec.build` returned. Take it before the run changes data."""
        assert experiment.registry
        registry, settings = experiment.registry, experiment.saved.settings
        parts = {"run": {"settings": {"JAX_ENABLE_X64": jax.config.values["jax_enable_x64"]}}}
        for role in _DECISIVE_ROLES:
            part: dict[str, Any] = {}
            if role in experiment.objects:
                part, modules = _describe(role, experiment.loop)
                used = [registry.packages[name] for name in modules & registry.packages.keys()]
            else:
                names = gin_files.components(gin_files.reachable(settings, f"run.{role}"))
                used = [registry.entries[name].package for name in names & registry.entries.keys()]
            # Every release goes on with the runs of earlier ones, so its own version is left out.
            if versions := packages.versions(sorted(set(used) - {"nichekit"})):
                part["packages"] = versions
            if part:
                parts[role] = part
        return of_snapshot(experiment.saved, {"provenance": parts})

    @classmethod
    def from_stored(
        cls, config: str, files: Mapping[str, str], record: Mapping[str, Any]
    ) -> "Provenance":
        """The provenance of a config's text, the `file_digests` and a run.json of any format."""
        if "provenance" in record:
            return cls(config, files, record["provenance"])
        python_roles = gin_files.python_roles(gin_files.parse_settings(config))
        parts = migration.provenance(record.get("objects", {}), record.get("code", {}))
        parts = {role: parts[role] for role in _DECISIVE_ROLES if role in python_roles}
        return cls(config, files, parts, _by_variable=True, _installed=record.get("versions", {}))

    @classmethod
    def from_folder(
        cls, path: Path, record: Mapping[str, Any], more_files: Collection[str] = ()
    ) -> "Provenance":
        """The provenance of a folder's config.gin, the files that it needs, and this record.

        `more_files` names others in the folder that count too, if they exist.
        """
        saved = Snapshot.read(path)
        more = {name: (path / name).read_bytes() for name in more_files if (path / name).exists()}
        return of_snapshot(replace(saved, files={**saved.files, **more}), record)

    @property
    def file_digests(self) -> dict[str, str]:
        """A digest of each file that the config needs, by its name."""
        return dict(self._files)

    @property
    def python_roles(self) -> set[str]:
        """The roles whose components came from Python, and so are not in the config."""
        return gin_files.python_roles(self.settings)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """What the config binds, by keys such as `"run.seed"`."""
        return gin_files.parse_settings(self._config)

    def to_record(self) -> dict[str, Any]:
        """The entry of run.json that holds what the config and its files cannot."""
        return {"provenance": self._parts}

    def summary(self, roles: Collection[str]) -> dict[str, str]:
        """The settings and the versions of files and plugins that these roles have, as text."""
        facts: dict[str, str] = {}
        for role in roles:
            facts |= self._gin_settings.get(role, {})
            for variable, values in self._python_settings(role, by_variable=True).items():
                facts[_label(role, variable)] = " and ".join(dict.fromkeys(map(_shown, values)))
            facts |= {f"version of {n}": v for n, v in self._python(role, "packages").items()}
        for name, digest in self._files.items():
            if self._roles_of_file(name) <= set(roles):
                facts[f"version of {name}"] = digest[:8]
        return facts

    def differences(
        self, now: "Provenance", roles: Collection[str] | None = None
    ) -> list[Difference]:
        """How `now` differs from this run, in these roles or in all.

        A setting that only one of the two has does not count, since a later version may add one.
        Nor do the length of a run and its observers.
        """
        by_name: dict[tuple[str, str], Difference] = {}
        for role in (*_DECISIVE_ROLES, "run", "seed") if roles is None else roles:
            for difference in self._differences_in(role, now):
                by_name.setdefault((difference.kind, difference.name), difference)
        files = self._file_differences(now)
        return [*by_name.values(), *(d for d in files if roles is None or d.roles & set(roles))]

    def _differences_in(self, role: str, now: "Provenance") -> Iterator[Difference]:
        difference = functools.partial(Difference, roles=frozenset([role]))
        old_texts, new_texts = (side._gin_settings.get(role, {}) for side in (self, now))
        for key in new_texts:
            if key in old_texts and self._decisive[key] != now._decisive[key]:
                yield difference("setting", name=key, then=old_texts[key], now=new_texts[key])
        by_variable = self._by_variable or now._by_variable
        before, after = (side._python_settings(role, by_variable) for side in (self, now))
        for path in after:
            if path in before and not _agree(before[path], after[path]):
                then_text, now_text = (" and ".join(map(_shown, x[path])) for x in (before, after))
                yield difference("setting", name=_label(role, path), then=then_text, now=now_text)
        codes = [side._parts.get(role, {}).get("code") for side in (self, now)]
        if all(codes) and (kind := _compare_code(*codes)):
            yield difference(kind, name=role)
        for package in self._python(role, "packages") | now._python(role, "packages"):
            old, new = (side._version(role, package) for side in (self, now))
            if old and new and old != new:
                yield difference("package", name=package, then=old, now=new)

    def _file_differences(self, now: "Provenance") -> Iterator[Difference]:
        for name, digest in now._files.items():
            roles = now._roles_of_file(name)
            if name in self._files:
                if self._files[name] != digest:
                    yield Difference("file", roles | self._roles_of_file(name), name)
            elif digest not in self._files.values():
                yield Difference("new file", roles, name)

    @functools.cached_property
    def _decisive(self) -> dict[str, Any]:
        """The config's settings, with those that it was too old to have."""
        former = gin_files.former_defaults(self.settings, _installed_plugins())
        return _ADDED_SETTINGS | {s.key: s.value for s in former} | self.settings

    @functools.cached_property
    def _gin_settings(self) -> dict[str, dict[str, str]]:
        """The config's settings as text, by the role that uses them."""
        settings = self._decisive
        by_role = {role: gin_files.reachable(settings, f"run.{role}") for role in (*ROLES, "seed")}
        assigned = {key for used in by_role.values() for key in used} | set(_HARMLESS)
        by_role["run"] = {key: value for key, value in settings.items() if key not in assigned}
        return {role: {k: repr(v) for k, v in used.items()} for role, used in by_role.items()}

    def _python(self, role: str, kind: str) -> dict[str, Any]:
        return dict(self._parts.get(role, {}).get(kind, {}))

    def _python_settings(self, role: str, by_variable: bool) -> dict[str, list[Any]]:
        """A Python component's values, by path or by variable. A variable may have several."""
        if self._by_variable:
            return self._python(role, "settings")
        values: dict[str, list[Any]] = {}
        for path, value in self._python(role, "settings").items():
            values.setdefault(_variable(path) if by_variable else path, []).append(value)
        return values

    def _version(self, role: str, package: str) -> str | None:
        return self._python(role, "packages").get(package) or self._installed.get(package)

    def _roles_of_file(self, name: str) -> frozenset[str]:
        """The roles that a plugin file registers for, or whose settings name a data file."""
        naming = {
            role
            for role, settings in self._gin_settings.items()
            if any(repr(name) in value for value in settings.values())
        }
        return frozenset(self._file_roles.get(name) or naming or {"run"})


def of_snapshot(saved: Snapshot, record: Mapping[str, Any]) -> Provenance:
    """The provenance of a config whose files are at hand, and of its run.json."""
    contents = {
        name: text.decode_source(data, Path(name)).encode() if name.endswith(".py") else data
        for name, data in saved.files.items()  # so that encodings and line ends do not count
    }
    digests = {name: walker.short_digest(data) for name, data in contents.items()}
    sources = {name: data.decode() for name, data in contents.items() if name.endswith(".py")}
    stored = Provenance.from_stored(saved.config, digests, record)
    return replace(stored, _file_roles=_registered_roles(sources))


def of_components(loop: Loop, run_settings: Mapping[str, Any]) -> Provenance:
    """The settings of every component, whether it came by name or not, for an `Optimizer`."""
    parts = {"run": {"settings": dict(run_settings)}}
    for role in ("task", "competition", "reproduction", "encoder", "metrics"):
        parts[role] = {"settings": _describe(role, loop)[0]["settings"]}
    return Provenance("", {}, parts)


def of_old_optimizer(arguments: Mapping[str, Any]) -> Provenance:
    """What an `Optimizer` before format 4 saved of its arguments."""
    return Provenance("", {}, migration.provenance(arguments, {}), _by_variable=True)


def task_settings(task: Task) -> dict[str, Any]:
    """What a task declares of itself: its hint `settings`, its bounds and its offset."""
    declared = task.hints.get("settings")
    named = declared.items() if isinstance(declared, dict) else ()
    settings = {name: walker.as_json(value) for name, value in named if walker.is_data(value)}
    bounds = None if task.bounds is None else [np.asarray(x, float).tolist() for x in task.bounds]
    if task.space:  # the order of its parameters changes nothing but that of a table's columns
        settings |= {f"parameter {n}": task.space.notation(n) for n in task.space.names}
    if task.descriptor_names:
        settings["descriptors"] = list(task.descriptor_names)
    return settings | {"bounds": bounds, "fitness_offset": float(task.fitness_offset)}


def task_limits(stored: Provenance) -> tuple[Any, float]:
    """The bounds and the fitness offset of a stored run's task from Python."""
    settings = stored._python_settings("task", by_variable=True)
    (bounds,), (offset,) = settings["bounds"], settings["fitness_offset"]
    return bounds and tuple(bounds), offset


def _describe(role: str, loop: Loop) -> tuple[dict[str, Any], set[str]]:
    """The record of a role's Python components, and the modules that their functions are from."""
    component = getattr(loop, role)
    try:
        settings, digest, modules = walker.describe(component)
    except Exception:  # such as a list that holds itself. It must not keep a run from starting
        settings, digest, modules = {}, "", set()
    if role == "task":
        settings = task_settings(component)
    else:
        count = len(component) if ROLES[role].is_list else int(component is not None)
        name = {"/name": settings["/name"]} if "/name" in settings else {}  # the plainest, so first
        settings = {"count": count} | name | settings
    # Bytecode changes with Python's version, and the paths through our own code with ours.
    version = packages.versions(["nichekit"]).get("nichekit")
    made_by = f"nichekit {version}, Python {sys.version_info.major}.{sys.version_info.minor}"
    return {"settings": settings, "code": {"digest": digest, "made_by": made_by}}, modules


def _compare_code(then: Any, now: Any) -> str:
    """The kind of difference between two digests of code, or `""` if they are the same."""
    if not (then["digest"] and now["digest"]):
        return "unknown"
    if then["digest"] == now["digest"]:
        return ""
    return "code" if then["made_by"] == now["made_by"] else "unknown"


def _registered_roles(sources: Mapping[str, str]) -> dict[str, frozenset[str]]:
    """The roles that each Python file may affect, found from its text, since that runs nothing.

    A module with no hooks may be imported by any of the files, for any purpose.
    """
    by_hook = {role.hook: name for name, role in ROLES.items()}
    roles = {
        name: frozenset(
            by_hook.get(hook, "run") for hook in re.findall(r"def (nichekit_\w+)", code)
        )
        for name, code in sources.items()
    }
    of_any_file = frozenset({"run"}).union(*roles.values())
    return {name: registered or of_any_file for name, registered in roles.items()}


def _agree(then: list[Any], now: list[Any]) -> bool:
    """Whether two lists of a variable's values can be the same run's. Old records lack some."""
    return all(value in now for value in then) or all(value in then for value in now)


def _variable(path: str) -> str:
    """The last variable in a path: `k` in `/compete/k`, and `sigma` in `/parts[0]/sigma[1]`."""
    return re.sub(r"\[.*?\]", "", path).rpartition("/")[2]


def _label(role: str, path: str) -> str:
    if role == "run":
        return path
    possessive = "metrics'" if role == "metrics" else f"{role}'s"
    return f"{possessive} {_variable(path)}"


def _shown(value: Any) -> str:
    return value if isinstance(value, str) and value[:1] in ("[", "{") else repr(value)
