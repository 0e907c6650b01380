"""Defines and checks the `meta.*` settings, and reads them from configs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nichekit import Competition, Reproduction, Task, commands, require
from nichekit.require import SettingError
from nichekit_plugins.learned.training import genomes, objectives

Problem = Task | Sequence[Any]  # a task, or a task and its own reproduction


@dataclass(frozen=True, kw_only=True)
class Meta:
    """The settings of a meta-training. docs/learned.md describes each one."""

    competition: Any = None
    tune: Mapping[str, tuple[float, float]] | None = None
    teacher: Any = None
    imitation_steps: int = 2000
    tasks: Sequence[Problem] = ()
    validation_tasks: Sequence[Problem] = ()
    objective: Any = "qd"
    measure: str | None = None
    curve_points: int = 1
    corrected_samples: int = 0
    over_tasks: str = "mean"
    mirrors: int = 1
    relative: bool = False
    reproduction: Any = None
    population_size: int = 128
    batch_size: int = 32
    inner_generations: int = 256
    strategy: str = "snes"
    sigma: float | None = None
    candidates: int = 32
    instances: int = 2
    generations: int = 100
    validate_every: int = 10
    validation_instances: int = 16
    seed: int = 0
    validation_seed: int | None = None
    devices: int | str = 1
    checkpoint_seconds: float = 60.0

    def __post_init__(self) -> None:
        for name in ("tasks", "validation_tasks"):
            tasks = getattr(self, name)
            if not (isinstance(tasks, list | tuple) and tasks and all(map(_is_problem, tasks))):
                raise SettingError(
                    name, "must list tasks, such as [@bbob(), (@maze(), @own/iso_line())]."
                )
        kinds = {"competition": Competition, "reproduction": Reproduction, "teacher": Competition}
        for name, kind in kinds.items():
            value = getattr(self, name)
            if not (isinstance(value, kind) or (value is None and name != "competition")):
                raise SettingError(name, f"must be a {kind.__name__.lower()}. Write @name().")
        objectives.check(self.objective)
        require.choice("over_tasks", self.over_tasks, ("mean", "median"))
        require.count("corrected_samples", self.corrected_samples)
        require.choice("strategy", self.strategy, ("snes", "sep_cma", "paired"))
        require.flag("relative", self.relative)
        for name in ("population_size", "batch_size", "inner_generations", "imitation_steps"):
            require.count(name, getattr(self, name), least=1)
        for name in ("mirrors", "instances", "validate_every", "validation_instances"):
            require.count(name, getattr(self, name), least=1)
        require.integer("curve_points", self.curve_points, most=self.inner_generations + 1)
        require.count("candidates", self.candidates, least=4)
        if self.strategy == "paired" and self.candidates % 2:
            raise SettingError("candidates", "must be even, for the strategy 'paired'.")
        require.count("generations", self.generations)
        require.integer("seed", self.seed, least=0, most=2**32 - 1)
        if self.validation_seed is not None:
            require.integer("validation_seed", self.validation_seed, least=0, most=2**32 - 1)
        require.number("checkpoint_seconds", self.checkpoint_seconds)
        if self.sigma is not None:
            require.positive("sigma", self.sigma)

    @property
    def validates_in_shares(self) -> bool:
        """Whether scores count as shares of the untrained's, which gives several parts one unit."""
        return self.relative or len(objectives.parts(self.objective)) > 1


def _is_problem(value: Any) -> bool:
    if isinstance(value, list | tuple) and len(value) == 2:
        return isinstance(value[0], Task) and isinstance(value[1], Reproduction)
    return isinstance(value, Task)


def read(configs: Sequence[str], bindings: Sequence[str]) -> tuple[Meta, genomes.Genome, Any]:
    """Returns the settings, the genome that they train, and the configs' snapshot.

    Nothing is compiled.
    """
    with commands.configured("meta", Meta, configs, bindings) as scope:
        meta: Meta = scope.call("meta")
        if meta.reproduction is None:
            meta = replace(meta, reproduction=scope.call("iso_line"))
        if meta.tune is None:
            return meta, genomes.of_weights(meta.competition), scope.snapshot()
        name = meta.competition.name
        genome = genomes.of_parameters(name, scope.factory(name), meta.tune)
        if meta.teacher:
            raise SettingError("teacher", "must be None: only a model can imitate.")
        return meta, genome, scope.snapshot()
