"""What is saved so that a config can be built again anywhere: its text, and the files it names."""

import inspect
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from nichekit.config.gin_files import Statement
from nichekit.engine.errors import UserError
from nichekit.files import storage
from nichekit.hooks import local_files
from nichekit.hooks.registry import Registry

_log = logging.getLogger("nichekit")
_INITIAL = "run.initial"
_OUR_FILES = (
    "config.gin",
    "run.json",
    "metrics.csv",
    "population.npz",
    "corrected.npz",
    "report.html",
    "explore.html",
    "history",
    "checkpoint",
)


@dataclass(frozen=True)
class Snapshot:
    """`config`, beside the `files`, rebuilds what was built."""

    config: str = ""
    files: Mapping[str, bytes] = field(default_factory=dict)
    unused: tuple[Statement, ...] = ()
    packages: frozenset[str] = frozenset()  # those that have plugins

    def with_renamed(self, old: str, new: str) -> "Snapshot":
        files = {new if name == old else name: data for name, data in self.files.items()}
        return replace(self, config=self.config.replace(repr(old), repr(new)), files=files)

    def write(self, folder: Path) -> None:
        for name, data in self.files.items():
            with storage.writing(folder):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with storage.replacing(folder / name) as copy:
                copy.write(data)
        storage.write_text(folder / "config.gin", self.config)

    def warn_of_unused(self) -> None:
        for statement in self.unused:
            _log.warning("%s: nothing in this run uses %s.", statement.where, statement.key)


def with_full_paths(statements: Sequence[Statement], registry: Registry) -> list[Statement]:
    """A parameter annotated with `Path` names a file, relative to the config that binds it."""

    def resolved(statement: Statement) -> Statement:
        full = (statement.folder / Path(statement.value).expanduser()).absolute()
        path = str(full / "population.npz" if statement.key == _INITIAL and full.is_dir() else full)
        return replace(statement, value=path, text=f"{statement.key} = {path!r}")

    paths = set(_paths(statements, registry))
    return [resolved(statement) if statement in paths else statement for statement in statements]


def take(
    config: str, statements: Sequence[Statement], unused: Iterable[Statement], registry: Registry
) -> Snapshot:
    files = [needed for file in registry.files for needed in local_files.needed_by(file).items()]
    for statement in _paths(statements, registry):
        if repr(statement.value) in config and (path := Path(statement.value)).is_file():
            name = f"initial{path.suffix}" if statement.key == _INITIAL else path.name
            config = config.replace(repr(statement.value), repr(name))
            files.append((name, path))
    files = list(dict.fromkeys(files))
    names = [*_OUR_FILES, *(name for name, _ in files)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"The run's folder would hold two files named {twice[0]}. Rename yours.")
    includes = "".join(f"include {file.name!r}\n\n" for file in registry.files)
    packages = frozenset(entry.package for entry in registry.entries.values())
    return Snapshot(
        includes + config,
        {name: file.read_bytes() for name, file in files},
        tuple(unused),
        packages,
    )


def _paths(statements: Sequence[Statement], registry: Registry) -> Iterator[Statement]:
    for statement in statements:
        if isinstance(statement.value, str) and statement.key == _INITIAL:
            yield statement
        elif isinstance(statement.value, str) and (entry := registry.entries.get(statement.name)):
            parameter = inspect.signature(entry.factory).parameters.get(statement.parameter)
            if parameter and re.search(r"\bPath\b", str(parameter.annotation)):  # it may be text
                yield statement
