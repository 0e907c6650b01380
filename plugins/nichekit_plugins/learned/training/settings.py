"""The `meta.*` settings, and reading them from configs."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gin

from nichekit import Competition, Reproduction, Task, UserError, contracts, require
from nichekit.errors import SettingError
from nichekit.lab import gin_files, gin_scope, snapshot
from nichekit.registry import Registry
from nichekit_plugins.learned.training import genomes

OBJECTIVES = {"qd": "qd_score", "fitness": "max_fitness", "novelty": "neighbour_distance"}


@dataclass(frozen=True, kw_only=True)
class Meta:
    """docs/learned.md describes each setting."""

    competition: Any = None
    tune: Mapping[str, tuple[float, float]] | None = None
    teacher: Any = None
    imitation_steps: int = 2000
    tasks: Sequence[Task] = ()
    validation_tasks: Sequence[Task] = ()
    objective: str = "qd"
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
    devices: int | str = 1
    checkpoint_seconds: float = 60.0

    def __post_init__(self) -> None:
        for name in ("tasks", "validation_tasks"):
            tasks = getattr(self, name)
            if not (isinstance(tasks, list | tuple) and tasks) or not all(
                isinstance(t, Task) for t in tasks
            ):
                raise SettingError(name, "must list tasks, such as [@bbob()]. See meta_qd.")
        kinds = {"competition": Competition, "reproduction": Reproduction}
        for name, kind in (kinds | ({"teacher": Competition} if self.teacher else {})).items():
            try:
                contracts.component(kind, getattr(self, name))
            except UserError as error:
                raise SettingError(name, f"is of the wrong kind. {error} Write @name().") from None
        require.choice("objective", self.objective, OBJECTIVES)
        require.choice("strategy", self.strategy, ("snes", "sep_cma"))
        for name in ("population_size", "batch_size", "inner_generations", "imitation_steps"):
            require.count(name, getattr(self, name), least=1)
        for name in ("instances", "validate_every", "validation_instances"):
            require.count(name, getattr(self, name), least=1)
        require.count("candidates", self.candidates, least=4)
        require.count("generations", self.generations)
        require.integer("seed", self.seed, least=0, most=2**32 - 1)
        require.number("checkpoint_seconds", self.checkpoint_seconds)
        if self.sigma is not None:
            require.positive("sigma", self.sigma)


def read(
    configs: Sequence[str], bindings: Sequence[str], registry: Registry
) -> tuple[Meta, genomes.Genome, snapshot.Snapshot]:
    """Checks every name and value. Nothing is compiled."""
    given = gin_files.read(configs, bindings, registry)
    # A competition's name, file or config chooses what is trained, as it chooses what is run.
    renamed = [s.renamed("meta") if s.key == "run.competition" else s for s in given]
    if stray := [s for s in renamed if s.name == "run" and not s.bundled]:
        raise UserError(f"{stray[0].where}: meta-train reads meta.*, not {stray[0].key}.")
    statements = snapshot.with_full_paths([s for s in renamed if s.name != "run"], registry)
    with gin_scope.bound(statements, registry, {"meta": Meta}) as scope:
        meta: Meta = scope.call("meta")
        name = meta.competition.name
        try:
            if meta.tune is None:
                genome = genomes.of_weights(meta.competition)
            else:
                factory = registry.find("competition", name).build
                bound = functools.partial(factory, **gin.get_bindings(name))
                genome = genomes.of_parameters(
                    name, registry.entries[name].factory, bound, meta.tune
                )
                if meta.teacher:
                    raise SettingError("teacher", "must be None: only a model can imitate.")
        except SettingError as error:
            raise scope.locate("meta", error) from None
        return meta, genome, snapshot.take(scope, statements, registry)
