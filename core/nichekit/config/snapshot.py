"""`Snapshot`: the config text and the files that are saved, so that a run can be built anywhere."""

import contextlib
import functools
import inspect
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nichekit.config import gin_files, packages
from nichekit.config.gin_files import Statement
from nichekit.engine.errors import UserError
from nichekit.files import run_layout, storage, text
from nichekit.hooks import local_files
from nichekit.hooks.registry import Registry
from nichekit.inputs import warm_start

_log = logging.getLogger("nichekit")
_INITIAL = "run.initial"


@dataclass(frozen=True)
class Snapshot:
    """A config with every setting in force, the files that it names, and the bindings not used."""

    config: str = ""
    files: Mapping[str, bytes] = field(default_factory=dict)
    unused: tuple[Statement, ...] = ()
    packages: frozenset[str] = frozenset()  # those that have plugins, or that the files import

    @classmethod
    def read(cls, folder: Path) -> "Snapshot":
        """Reads a saved config, and the files beside it that it needs. No plugin is run."""
        config = text.read_text(folder / run_layout.CONFIG)
        settings = gin_files.parse_settings(config, folder / run_layout.CONFIG)
        named = {value for value in settings.values() if isinstance(value, str)}
        paths = {
            path.name: path
            for path in folder.iterdir()
            if path.name in named and path.name not in run_layout.RESERVED and path.is_file()
        }
        for name in gin_files.included_files(config):
            with contextlib.suppress(UserError, SyntaxError):  # building it will say what is wrong
                paths |= local_files.needed_by(folder / name)
        return cls(config, {name: path.read_bytes() for name, path in sorted(paths.items())})

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """What the config binds, by key."""
        return gin_files.parse_settings(self.config)

    @property
    def python_roles(self) -> set[str]:
        """The roles whose components were Python objects, and so cannot be built from this."""
        return gin_files.python_roles(self.settings)

    @property
    def plugin_files(self) -> list[str]:
        """The names of the local Python files that the config loads as plugins."""
        return gin_files.included_files(self.config)

    def with_renamed(self, old: str, new: str) -> "Snapshot":
        files = {new if name == old else name: data for name, data in self.files.items()}
        return replace(self, config=self.config.replace(repr(old), repr(new)), files=files)

    def write(self, folder: Path) -> None:
        for name, data in self.files.items():
            with storage.writing(folder):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with storage.replacing(folder / name) as copy:
                copy.write(data)
        storage.write_text(folder / run_layout.CONFIG, self.config)

    def warn_of_unused(self) -> None:
        for statement in self.unused:
            _log.warning("%s: nothing in this run uses %s.", statement.where, statement.key)


def with_full_paths(statements: Sequence[Statement], registry: Registry) -> list[Statement]:
    """Makes the paths in the statements absolute.

    A parameter annotated with `Path` names a file, relative to the config that binds it.
    """

    def resolved(statement: Statement) -> Statement:
        full = (statement.folder / Path(statement.value).expanduser()).absolute()
        path = str(warm_start.file_of(full) if statement.key == _INITIAL else full)
        return replace(statement, value=path, text=f"{statement.key} = {path!r}")

    paths = set(_naming_files(statements, registry))
    return [resolved(statement) if statement in paths else statement for statement in statements]


def take(
    config: str, statements: Sequence[Statement], unused: Iterable[Statement], registry: Registry
) -> Snapshot:
    """Gathers the files that the config needs, and makes it name them as they will be saved."""
    files = [needed for file in registry.files for needed in local_files.needed_by(file).items()]
    for statement in _naming_files(statements, registry):
        if repr(statement.value) in config and (path := Path(statement.value)).is_file():
            name = f"initial{path.suffix}" if statement.key == _INITIAL else path.name
            config = config.replace(repr(statement.value), repr(name))
            files.append((name, path))
    files = list(dict.fromkeys(files))
    names = [*run_layout.RESERVED, *(name for name, _ in files)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"The run's folder would hold two files named {twice[0]}. Rename yours.")
    includes = "".join(f"include {file.name!r}\n\n" for file in registry.files)
    contents = {
        name: warm_start.copy_of(file) if name == "initial.npz" else file.read_bytes()
        for name, file in files
    }
    needed = {entry.package for entry in registry.entries.values()} | packages.imported_by(contents)
    return Snapshot(includes + config, contents, tuple(unused), frozenset(needed))


def _naming_files(statements: Sequence[Statement], registry: Registry) -> Iterator[Statement]:
    for statement in statements:
        if isinstance(statement.value, str) and statement.key == _INITIAL:
            yield statement
        elif isinstance(statement.value, str) and (entry := registry.entries.get(statement.name)):
            parameter = inspect.signature(entry.factory).parameters.get(statement.parameter)
            if parameter and re.search(r"\bPath\b", str(parameter.annotation)):  # it may be text
                yield statement
