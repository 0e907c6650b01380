"""From configs and bindings to a loop that is ready to run."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from nichekit.config import gin_files, gin_scope, snapshot
from nichekit.engine import contracts, require
from nichekit.engine.errors import SettingError, UserError, suggest
from nichekit.engine.loop import Loop
from nichekit.engine.types import Competition
from nichekit.hooks.registry import KINDS, Registry
from nichekit.machine import forks, limits


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A run that is ready to start."""

    loop: Loop
    seed: int
    generations: int
    log_every: int
    checkpoint_seconds: float
    observers: Sequence[object]
    initial: Any = None  # genotypes, or the path of a file of them
    corrected_samples: int = 0
    observe: Callable[..., object] = lambda **_: None  # the observers, and every plugin's hook
    title: str = ""
    saved: snapshot.Snapshot = field(default_factory=snapshot.Snapshot)


def run(
    task: Any = None,
    competition: Any = None,
    reproduction: Any = None,
    encoder: Any = None,
    metrics: Sequence[Any] | None = None,
    observers: Sequence[Any] = (),
    population_size: int = 1024,
    batch_size: int = 256,
    generations: int = 4000,
    log_every: int = 10,
    seed: int = 0,
    repeats: int = 1,
    reevaluate: bool = False,
    devices: int | str = 1,
    checkpoint_seconds: float = 60.0,
    initial: Any = None,
    sampling: Any = None,
    corrected_samples: int = 0,
) -> Experiment:
    """The settings of the run itself."""
    require.integer("seed", seed, least=0, most=2**32 - 1)
    require.count("generations", generations)
    require.count("corrected_samples", corrected_samples)
    require.count("log_every", log_every, least=1)
    require.number("checkpoint_seconds", checkpoint_seconds)
    require.integer("population_size", population_size)
    require.integer("batch_size", batch_size)
    limits.memory(32 * (population_size + batch_size), "Even the smallest individuals")
    for name, listed in (("metrics", metrics), ("observers", observers)):
        if not isinstance(listed, list | tuple | None):
            raise SettingError(name, "must be a list, such as [@name()].")
    given = [("task", task), ("competition", competition), ("reproduction", reproduction)]
    given += [
        pair for pair in (("encoder", encoder), ("sampling", sampling)) if pair[1] is not None
    ]
    for name, value in given + [("metrics", metric) for metric in metrics or ()]:
        try:
            contracts.component(KINDS[name.removesuffix("s")], value)
        except UserError as error:
            raise SettingError(name, f"is of the wrong kind. {error} Write @name().") from None
    loop = Loop(
        task,
        competition,
        reproduction,
        metrics=metrics or (),
        encoder=encoder,
        population_size=population_size,
        batch_size=batch_size,
        repeats=repeats,
        reevaluate=reevaluate,
        devices=devices,
        sampling=sampling,
    )
    return Experiment(
        loop=loop,
        seed=seed,
        generations=generations,
        log_every=log_every,
        checkpoint_seconds=checkpoint_seconds,
        observers=observers or (),
        initial=initial,
        corrected_samples=corrected_samples,
    )


def default_metric(bounds: Any, registry: Registry) -> str:
    return registry.default("unbounded_metric" if bounds is None else "metric")


def build(
    configs: Sequence[str],
    bindings: Sequence[str],
    registry: Registry,
    *,
    swept: bool = False,
    warn: bool = True,
    defaults: Sequence[gin_files.Statement] = (),
    objects: Mapping[str, Any] = {},
    arguments: Sequence[gin_files.Statement] = (),
) -> Experiment:
    """Checks every name and value, and builds the components. Nothing is compiled.

    `swept` says that the caller has dealt with a study's `sweep.*` settings. Without `warn`, it
    reports the unused bindings itself. Anything overrides the `defaults`, and the `arguments`
    override anything. `objects` are settings of `run` that no config could spell; the saved config
    says that they are missing.
    """
    forks.refuse()
    given = [*gin_files.read(configs, bindings, registry), *arguments]
    statements = [statement for statement in given if statement.name != "sweep"]
    if len(statements) < len(given) and not swept:
        raise UserError("These configs describe a study of many runs. Use `nichekit sweep`.")
    roles = [f"run.{r} = @{registry.default(r)}()" for r in ("competition", "reproduction")]
    implied = [replace(s, bundled=True) for s in gin_files.read((), roles, registry)]
    statements = [
        s
        for s in (*implied, *defaults, *statements)
        if s.name != "run" or s.parameter not in objects
    ]
    chosen = {s.parameter: s.value for s in statements if s.name == "run"} | {**objects}
    with gin_scope.bound(statements, registry, {"run": run}) as scope:
        if chosen.get("task") is None:
            tasks = ", ".join(sorted(registry.names("task")))
            raise UserError(f"No config chooses a task. Add one of: {tasks}.")
        given_parts = {name: scope.resolve(name, value) for name, value in objects.items()}
        experiment: Experiment = scope.call("run", **given_parts)
        metric = default_metric(experiment.loop.task.bounds, registry)
        if chosen.get("metrics") is None:
            experiment.loop.metrics.append(scope.call(metric))
        saved = scope.snapshot()
    task = getattr(chosen["task"], "name", "task")
    if experiment.loop.encoder and f"\n{task}.observations = 0\n" in f"\n{saved.config}":
        raise UserError(
            f"An encoder learns from observations, and {task} returns none. "
            f"Add a binding such as {task}.observations=10."
        )
    if warn:
        saved.warn_of_unused()
    if chosen.get("metrics") is None:
        config = gin_scope.with_setting(saved.config, "run.metrics", f"[@{metric}()]")
        saved = replace(saved, config=config)
    for name in objects:
        saved = replace(
            saved, config=gin_scope.with_setting(saved.config, f"run.{name}", gin_scope.FROM_PYTHON)
        )
    title = f"{task}-{experiment.loop.competition.name}"
    observe = registry.observe_with(experiment.observers)
    return replace(experiment, title=title, saved=saved, observe=observe)


def competitions(config: str, bindings: Sequence[str], registry: Registry) -> list[Competition]:
    """The competition that a config chooses, or else all that its Python file registers."""
    statements = gin_files.read([config], bindings, registry)
    chosen = [s.value for s in statements if s.key == "run.competition"]
    local = [e.name for file in registry.files.values() for e in file if e.kind == "competition"]
    names = [reference.name for reference in gin_files.references(chosen[-1:])] or local
    if not names:
        hint = suggest(config, registry.names("competition"))
        raise UserError(f"'{config}' chooses no competition. {hint}")
    with gin_scope.bound(statements, registry, {"run": run}) as scope:
        return [contracts.component(Competition, scope.call(name)) for name in names]


@contextlib.contextmanager
def configured(
    root: str, factory: Callable[..., Any], configs: Sequence[str], bindings: Sequence[str]
) -> Iterator[gin_scope.Scope]:
    """A scope in which `root.*` are the settings of `factory`, as `run.*` are those of a run.

    A config that chooses a competition sets `root.competition`. The scope has three methods:
    `call(name)` builds `root` or any component; `factory(name)` gives a component's factory, with
    its settings, for later use; and `snapshot()` gives what `Journal.create` saves.
    """
    registry = Registry()
    given = gin_files.read(configs, bindings, registry)
    renamed = [s.renamed(root) if s.key == "run.competition" else s for s in given]
    if stray := [s for s in renamed if s.name == "run" and not s.bundled]:
        raise UserError(f"{stray[0].where}: this command reads {root}.*, not {stray[0].key}.")
    statements = [s for s in renamed if s.name != "run"]
    with gin_scope.bound(statements, registry, {root: factory}) as scope:
        try:
            yield scope
        except SettingError as error:
            raise scope.locate(root, error) from None
