"""Reads configs for a sub-command that does something other than run a search."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from nichekit.config import experiment, gin_files, gin_scope
from nichekit.engine import contracts
from nichekit.engine.errors import SettingError, UserError, suggest
from nichekit.engine.types import Competition
from nichekit.hooks.registry import Registry


def competitions_to_check(config: str, bindings: Sequence[str]) -> list[Competition]:
    """Builds the competition that a config chooses, or else all that its Python file registers."""
    registry = Registry()
    statements = gin_files.read([config], bindings, registry)
    chosen = [s.value for s in statements if s.key == "run.competition"]
    local = [e.name for file in registry.files.values() for e in file if e.kind == "competition"]
    names = [reference.name for reference in gin_files.references(chosen[-1:])] or local
    if not names:
        hint = suggest(config, registry.names("competition"))
        raise UserError(f"'{config}' chooses no competition. {hint}")
    with gin_scope.bound(statements, registry, {"run": experiment.run}) as scope:
        return [contracts.component(Competition, scope.call(name)) for name in names]


@contextlib.contextmanager
def configured(
    root: str, factory: Callable[..., Any], configs: Sequence[str], bindings: Sequence[str]
) -> Iterator[gin_scope.Scope]:
    """Opens a scope in which `root.*` are the settings of `factory`, as `run.*` are of a run.

    A config that chooses a competition sets `root.competition`. The scope has three methods:
    `call(name)` builds `root` or any component; `factory(name)` gives a component's factory, with
    its settings, for later use; and `snapshot()` gives what `Journal.create` saves.
    """
    registry = Registry()
    read = gin_files.read(configs, bindings, registry)
    renamed = [s.renamed(root) if s.key == "run.competition" else s for s in read]
    if stray := [s for s in renamed if s.name == "run" and not s.bundled]:
        raise UserError(f"{stray[0].where}: this command reads {root}.*, not {stray[0].key}.")
    statements = [s for s in renamed if s.name != "run"]
    with gin_scope.bound(statements, registry, {root: factory}) as scope:
        try:
            yield scope
        except SettingError as error:
            raise scope.locate(root, error) from None
