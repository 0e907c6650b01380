"""From configs and bindings to a loop and a schedule."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from nichekit import contracts, require
from nichekit.errors import SettingError, UserError, suggest
from nichekit.lab import gin_files, gin_scope, snapshot
from nichekit.loop import Loop
from nichekit.registry import KINDS, Registry
from nichekit.types import Competition


@dataclass(frozen=True, kw_only=True)
class Schedule:
    seed: int
    generations: int
    log_every: int

    def __post_init__(self) -> None:
        require.integer("seed", self.seed, least=0, most=2**32 - 1)
        require.count("generations", self.generations)
        require.count("log_every", self.log_every, least=1)


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A run that is ready to start."""

    loop: Loop
    schedule: Schedule
    checkpoint_seconds: float
    observers: Sequence[object]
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
) -> Experiment:
    """The settings of the run itself."""
    require.number("checkpoint_seconds", checkpoint_seconds)
    for name, listed in (("metrics", metrics), ("observers", observers)):
        if not isinstance(listed, list | tuple | None):
            raise SettingError(name, "must be a list, such as [@name()].")
    given = [("task", task), ("competition", competition), ("reproduction", reproduction)]
    given += [("encoder", encoder)] * (encoder is not None)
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
    )
    return Experiment(
        loop=loop,
        schedule=Schedule(seed=seed, generations=generations, log_every=log_every),
        checkpoint_seconds=checkpoint_seconds,
        observers=observers or (),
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
) -> Experiment:
    """Checks every name and value, and builds the components. Nothing is compiled.

    `swept` says that the caller has dealt with a study's `sweep.*` settings. Without `warn`, it
    reports the unused bindings itself.
    """
    given = gin_files.read(configs, bindings, registry)
    statements = [statement for statement in given if statement.name != "sweep"]
    if len(statements) < len(given) and not swept:
        raise UserError("These configs describe a study of many runs. Use `nichekit sweep`.")
    defaults = [f"run.{r} = @{registry.default(r)}()" for r in ("competition", "reproduction")]
    implied = [replace(s, bundled=True) for s in gin_files.read((), defaults, registry)]
    statements = snapshot.with_full_paths(implied + statements, registry)
    chosen = {s.parameter: s.value for s in statements if s.name == "run"}
    with gin_scope.bound(statements, registry, {"run": run}) as scope:
        if chosen.get("task") is None:
            tasks = ", ".join(sorted(registry.names("task")))
            raise UserError(f"No config chooses a task. Add one of: {tasks}.")
        experiment: Experiment = scope.call("run")
        metric = default_metric(experiment.loop.task.bounds, registry)
        if chosen.get("metrics") is None:
            experiment.loop.metrics.append(scope.call(metric))
        saved = snapshot.take(scope, statements, registry)
    if warn:
        saved.warn_of_unused()
    if chosen.get("metrics") is None:
        config = gin_scope.with_setting(saved.config, "run.metrics", f"[@{metric}()]")
        saved = replace(saved, config=config)
    task = getattr(chosen["task"], "name", "task")
    return replace(experiment, title=f"{task}-{experiment.loop.competition.name}", saved=saved)


def competitions(config: str, bindings: Sequence[str], registry: Registry) -> list[Competition]:
    """The competition that a config chooses, or else all that its Python file registers."""
    statements = snapshot.with_full_paths(gin_files.read([config], bindings, registry), registry)
    chosen = [s.value for s in statements if s.key == "run.competition"]
    local = [e.name for file in registry.files.values() for e in file if e.kind == "competition"]
    names = [reference.name for reference in gin_files.references(chosen[-1:])] or local
    if not names:
        hint = suggest(config, registry.names("competition"))
        raise UserError(f"'{config}' chooses no competition. {hint}")
    with gin_scope.bound(statements, registry, {"run": run}) as scope:
        return [contracts.component(Competition, scope.call(name)) for name in names]
