"""Inner runs: whole searches on drawn tasks, batched over candidates and instances."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Loop, Task, kit
from nichekit.kit import Tree
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import OBJECTIVES, Meta
from nichekit_plugins.metrics import nearest_neighbour, projected

_SAMPLES_A_CELL = 16  # for the inner run's CVT
_AT_ONCE = 8  # candidates on a CPU, so that their arrays stay in its cache


def begin(meta: Meta, task: Task, competition: Competition, key: Array) -> tuple[Loop, Tree]:
    """A loop on a variant of the task, and its first state. Both depend on the key alone."""
    own, run = jax.random.split(key)
    size = meta.population_size
    metrics = {
        "qd": [projected(size, samples=_SAMPLES_A_CELL * size)],
        "novelty": [nearest_neighbour()],
    }
    loop = Loop(
        task.variant(own) if task.variant else task,
        competition,
        meta.reproduction,
        metrics=metrics.get(meta.objective, ()),  # type: ignore
        population_size=size,
        batch_size=meta.batch_size,
    )
    return loop, loop.init(run)


def objectives(
    meta: Meta, genome: Genome, candidates: Tree, tasks: Sequence[Task], key: Array, instances: int
) -> Array:
    """The objective [candidates, tasks x instances]. All candidates get the same random numbers."""

    def run(task: Task, genes: Tree, key: Array) -> Array:
        loop, state = begin(meta, task, genome.competition(genes), key)
        state = jax.lax.fori_loop(0, meta.inner_generations + 1, lambda _, s: loop.step(s), state)
        value = loop.measure(state)[OBJECTIVES[meta.objective]]
        return jnp.where(state.nan_scores > 0, jnp.nan, value)

    def share(some: Tree, keys: Array) -> Array:
        def runs(genes: Tree) -> Array:
            each = jax.vmap(run, (None, None, 0))
            return jnp.hstack([each(t, genes, own) for t, own in zip(tasks, keys, strict=True)])

        count = len(jax.tree.leaves(some)[0])
        most = max(1, _AT_ONCE // instances) if jax.default_backend() == "cpu" else count
        size = max(n for n in range(1, min(most, count) + 1) if count % n == 0)
        return jax.lax.map(runs, some, batch_size=size)

    keys = jax.random.split(key, (len(tasks), instances))
    many = len(jax.tree.leaves(candidates)[0]) > 1
    return kit.by_rows(share, candidates, keys, kit.make_mesh(meta.devices if many else 1))
