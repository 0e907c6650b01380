"""Scores candidate competitions by whole searches, batched over candidates and task instances."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Loop, Task, kit
from nichekit.kit import Tree
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import OBJECTIVES, Meta, Problem
from nichekit_plugins.metrics import nearest_neighbour, projected

_SAMPLES_A_CELL = 16  # for the inner run's CVT
_AT_ONCE = 16  # candidates on a CPU, so that their arrays stay in its cache


def begin(meta: Meta, problem: Problem, competition: Competition, key: Array) -> tuple[Loop, Tree]:
    """A loop on a variant of the task, and its first state. Both depend on the key alone."""
    task, reproduction = (problem, meta.reproduction) if isinstance(problem, Task) else problem
    variant_key, run_key = jax.random.split(key)
    size = meta.population_size
    metrics = {
        "qd": [projected(size, samples=_SAMPLES_A_CELL * size)],
        "novelty": [nearest_neighbour()],
    }
    loop = Loop(
        task.variant(variant_key) if task.variant else task,
        competition,
        reproduction,
        metrics=metrics.get(meta.objective, ()),  # type: ignore
        population_size=size,
        batch_size=meta.batch_size,
    )
    return loop, loop.init(run_key)


def objectives(
    meta: Meta,
    genome: Genome,
    candidates: Tree,
    tasks: Sequence[Problem],
    key: Array,
    instances: int,
) -> Array:
    """Each candidate's objective on each instance [candidates, tasks x instances].

    All candidates get the same random numbers.
    """

    def run(task: Problem, genes: Tree, key: Array) -> Array:
        loop, state = begin(meta, task, genome.competition(genes), key)
        state = jax.lax.fori_loop(0, meta.inner_generations + 1, lambda _, s: loop.step(s), state)
        value = loop.measure(state)[OBJECTIVES[meta.objective]]
        if meta.objective == "qd" and meta.mirrors > 1:
            value = mean_of_images(loop, state, meta.mirrors)
        return jnp.where(state.nan_scores > 0, jnp.nan, value)

    def on_device(device_candidates: Tree, keys: Array) -> Array:
        count, on_cpu = len(jax.tree.leaves(device_candidates)[0]), jax.default_backend() == "cpu"
        size = max(n for n in range(1, (_AT_ONCE if on_cpu else count) + 1) if count % n == 0)

        def run_task(task: Problem, keys: Array) -> Array:
            def run_candidates(
                key: Array,
            ) -> Array:  # what depends on the key alone is computed once
                return jax.lax.map(
                    lambda genes: run(task, genes, key), device_candidates, batch_size=size
                )

            return (
                jax.lax.map(run_candidates, keys) if on_cpu else jax.vmap(run_candidates)(keys)
            ).T

        return jnp.hstack(
            [run_task(task, task_keys) for task, task_keys in zip(tasks, keys, strict=True)]
        )

    keys = jax.random.split(key, (len(tasks), instances))
    many = len(jax.tree.leaves(candidates)[0]) > 1
    return kit.by_rows(on_device, candidates, keys, kit.make_mesh(meta.devices if many else 1))


def mean_of_images(loop: Loop, state: Tree, count: int) -> Array:
    """The mean QD score of `count` mirror images of the population.

    Each image meets the cells' edges at other places.
    """
    assert loop.task.bounds
    low, high = map(jnp.asarray, loop.task.bounds)
    shares = (state.population.descriptors - low) / (high - low)

    def score(number: Array) -> Array:
        flipped = (number >> jnp.arange(shares.shape[1]) % 2) % 2 == 1  # the even axes, or the odd
        moved = jnp.roll(jnp.where(flipped, 1 - shares, shares), number // 4, axis=1)
        image = replace(state.population, descriptors=low + moved * (high - low))
        return loop.measure(replace(state, population=image))["qd_score"]

    return jax.lax.map(score, jnp.arange(count)).mean()
