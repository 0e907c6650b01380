"""The settings `run.*`, and the `Experiment` that is built from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nichekit.config.snapshot import Snapshot
from nichekit.engine import contracts, require
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.loop import Loop
from nichekit.hooks.registry import Registry
from nichekit.hooks.roles import ROLES
from nichekit.machine import limits


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A run whose components have been built, and that is ready to start.

    Attributes:
        loop: The algorithm and its task.
        initial: The first genotypes or the path of a file of them, for a warm start.
        evaluations: The budget, which `generations` has been fitted to, if there is one.
        title: The names of the task and the competition.
        saved: The config and the files that build this again.
        objects: The components that were given as Python objects, by role.
        registry: The plugins that it was built with.
    """

    loop: Loop
    seed: int
    generations: int
    log_every: int
    checkpoint_seconds: float
    observers: Sequence[object]
    initial: Any
    corrected_samples: int
    reports: bool
    evaluations: int | None = None
    title: str = ""
    saved: Snapshot = field(default_factory=Snapshot)
    objects: Mapping[str, Any] = field(default_factory=dict)
    registry: Registry | None = None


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
    reports: bool = True,
    evaluations: int | None = None,
    archive: bool | None = None,
) -> Experiment:
    """The settings of the run itself."""
    require.integer("seed", seed, least=0, most=2**32 - 1)
    require.count("generations", generations)
    require.count("corrected_samples", corrected_samples)
    require.count("log_every", log_every, least=1)
    require.number("checkpoint_seconds", checkpoint_seconds)
    require.integer("population_size", population_size)
    require.integer("batch_size", batch_size)
    require.flag("reports", reports)
    if archive is not None:
        require.flag("archive", archive)
    limits.memory(32 * (population_size + batch_size), "Even the smallest individuals")
    for name, listed in (("metrics", metrics), ("observers", observers)):
        if not isinstance(listed, list | tuple | None):
            raise SettingError(name, "must be a list, such as [@name()].")
    require_kind("task", task)
    require_kind("competition", competition)
    require_kind("reproduction", reproduction)
    if encoder is not None:
        require_kind("encoder", encoder)
    if sampling is not None:
        require_kind("sampling", sampling)
    for metric in metrics or ():
        require_kind("metrics", metric)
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
        reports=reports,
        evaluations=evaluations,
    )


def require_kind(role: str, value: Any) -> None:
    """Requires the value of the setting `role` to be a component that can fill it."""
    try:
        contracts.component(ROLES[role].type, value)
    except UserError as error:
        raise SettingError(role, f"is of the wrong kind. {error} Write @name().") from None
