"""Scores candidate competitions by whole searches, batched over candidates and task instances."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Loop, Task, UserError, kit, require
from nichekit.kit import Tree
from nichekit_plugins.learned.training import objectives
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta, Problem

_CORRECTION = 2  # is folded into a run's key, for samples that the run has not seen
_AT_ONCE = 16  # candidates on a CPU, so that their arrays stay in its cache


def begin(meta: Meta, problem: Problem, competition: Competition, key: Array) -> tuple[Loop, Tree]:
    """A loop on a variant of the task, and its first state. Both depend on the key alone."""
    task, reproduction = (problem, meta.reproduction) if isinstance(problem, Task) else problem
    variant_key, run_key = jax.random.split(key)
    loop = Loop(
        _instance_of(task, variant_key),
        competition,
        reproduction,
        metrics=objectives.metrics(meta.objective, meta.population_size),
        population_size=meta.population_size,
        batch_size=meta.batch_size,
    )
    return loop, loop.init(run_key)


def _instance_of(task: Task, key: Array) -> Task:
    if not task.variant:
        return task
    try:
        return task.variant(key)
    except Exception as error:
        raise UserError(
            "A task cannot be drawn from a traced key. It must use jax.random and jax.numpy, with "
            f"fixed shapes and bounds. {require.describe(error)}"
        ) from error


def _score_run(meta: Meta, problem: Problem, competition: Competition, key: Array) -> Array:
    """Each part of the objective [parts], averaged over the measured points of one search."""
    loop, start = begin(meta, problem, competition, key)
    points = jnp.arange(meta.curve_points + 1)
    ends = (meta.inner_generations + 1) * points // meta.curve_points

    def advance(state: Tree, point: Array) -> tuple[Tree, Array]:
        state = jax.lax.fori_loop(ends[point], ends[point + 1], lambda _, s: loop.step(s), state)
        seen = state
        if meta.corrected_samples and not loop.task.deterministic:
            fresh_key = jax.random.fold_in(jax.random.fold_in(key, _CORRECTION), point)
            seen = objectives.corrected(loop, state, meta.corrected_samples, fresh_key)
        return state, objectives.values(meta.objective, meta.measure, meta.mirrors, loop, seen)

    state, curve = jax.lax.scan(advance, start, points[:-1])
    return jnp.where(state.nan_scores > 0, jnp.nan, curve.mean(0))


def score(
    meta: Meta,
    genome: Genome,
    candidates: Tree,
    tasks: Sequence[Problem],
    key: Array,
    instances: int,
) -> Array:
    """Each candidate's objective on each instance [candidates, tasks x instances, parts].

    All candidates get the same random numbers.
    """

    def on_device(device_candidates: Tree, keys: Array) -> Array:
        count, on_cpu = len(jax.tree.leaves(device_candidates)[0]), jax.default_backend() == "cpu"
        size = max(n for n in range(1, (_AT_ONCE if on_cpu else count) + 1) if count % n == 0)

        def run_task(task: Problem, keys: Array) -> Array:
            def run_candidates(key: Array) -> Array:
                """What depends on the key alone is computed once."""
                return jax.lax.map(
                    lambda genes: _score_run(meta, task, genome.competition(genes), key),
                    device_candidates,
                    batch_size=size,
                )

            return (
                jax.lax.map(run_candidates, keys) if on_cpu else jax.vmap(run_candidates)(keys)
            ).swapaxes(0, 1)

        return jnp.hstack(
            [run_task(task, task_keys) for task, task_keys in zip(tasks, keys, strict=True)]
        )

    keys = jax.random.split(key, (len(tasks), instances))
    many = len(jax.tree.leaves(candidates)[0]) > 1
    return kit.by_rows(on_device, candidates, keys, kit.make_mesh(meta.devices if many else 1))
