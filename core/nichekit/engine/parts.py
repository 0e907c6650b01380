"""The components and sizes that the phases of a generation work with."""

from typing import Protocol

from jax.sharding import Mesh

from nichekit.engine.types import Competition, Encoder, Metric, Reproduction, Sampling, Task


class Parts(Protocol):
    """The public attributes of a `Loop`. The phases use nothing else of it."""

    task: Task
    competition: Competition
    reproduction: Reproduction
    metrics: list[Metric]
    archive: Metric | None
    encoder: Encoder | None
    sampling: Sampling
    population_size: int
    batch_size: int  # how many newcomers can compete in one generation
    offspring_size: int  # how many are bred in one, which a sampling may make fewer
    mesh: Mesh | None
