"""Evaluates a run's survivors afresh, to see how much of its score was luck."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts, sampling, selection
from nichekit.engine.errors import UserError
from nichekit.engine.evaluation import evaluate
from nichekit.engine.loop import Loop
from nichekit.engine.types import Metric, Population, Row, State, Task, Tree
from nichekit.files import arrays, objects
from nichekit.problems import extras
from nichekit.runs.program import as_row

_APART = 2**32 - 1  # no run folds this into its key


class Yardstick(NamedTuple):
    """What a run was measured with. The seed decides its grids."""

    metrics: tuple[Metric, ...]
    seed: int
    population_size: int
    batch_size: int
    places: tuple[int, ...] = ()  # the metrics', among the run's

    @staticmethod
    def of(loop: Loop, seed: int) -> "Yardstick":
        """A metric of all that was ever born cannot be taken again, and is left out."""
        kept = {n: each for n, each in enumerate(loop.metrics) if not contracts.learns(each)}
        sizes = loop.population_size, loop.batch_size
        return Yardstick(tuple(kept.values()), seed, *sizes, tuple(kept))


def corrected(
    task: Task, living: Population, yardstick: Yardstick, samples: int, generation: int, grids: Tree
) -> tuple[State, Row]:
    """A state whose population has the means of fresh samples, and its row of metrics.

    `grids` holds the metrics' states in the run, where they are known.
    """
    loop = Loop(
        task,
        lambda fitness, descriptors: fitness,
        lambda key, population, count: None,
        metrics=yardstick.metrics,
        population_size=yardstick.population_size,
        batch_size=min(yardstick.batch_size, yardstick.population_size),
    )
    key, size = jax.random.key(yardstick.seed), loop.batch_size
    state = jax.jit(loop.init)(key)
    with contextlib.suppress(UserError):
        like = dict(zip(yardstick.places, state.metrics, strict=True))
        found = arrays.unflatten(arrays.flatten(grids), like)
        state = dataclasses.replace(state, metrics=tuple(found.values()))
    slots = -(-loop.population_size // size) * size
    everyone = jax.device_get(selection.padded(_held(living, state.population), slots))
    once, parts, invalid = jax.jit(functools.partial(_sampled, task)), [], 0
    for start in range(0, slots, size):
        own = jax.tree.map(lambda x, start=start: x[start : start + size], everyone)
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, _APART), start), samples)
        parts.append(_means(once, own, keys))
        invalid += int((samples - parts[-1].samples)[own.alive].sum())
    population = jax.tree.map(lambda *x: np.concatenate(x)[: loop.population_size], *parts)
    state = dataclasses.replace(
        state,
        generation=np.int32(generation),
        population=population,
        invalid=np.int32(invalid),
        evaluations=np.array(divmod(samples * len(living.alive), 2**32)[::-1], np.uint32),
    )
    measured, alive = jax.jit(loop.measure)(state), population.alive
    for name in ("fitness_spread", "descriptor_spread"):
        measured[name] = _mean(population.extras[name][alive])
    return jax.device_get(state), as_row(state, measured)


def _held(living: Population, like: Population) -> Population:
    """With numbers for its objects. Extras that the task does not give as objects are left out."""
    genotypes, own = living.genotypes, dict(living.extras)
    if isinstance(like.genotypes, objects.Numbers):
        genotypes = extras.cast(genotypes, like.genotypes)
    for name in [name for name, x in own.items() if objects.holds_objects(x)]:
        if isinstance(known := like.extras.get(name), objects.Numbers):
            own[name] = extras.cast(own[name], known)
        else:
            del own[name]
    return dataclasses.replace(living, genotypes=genotypes, extras=own, encoded=None)


def _sampled(task: Task, key: Array, own: Population) -> Population:
    fresh = selection.admit(own.genotypes, evaluate(task, key, own.genotypes, own.alive, None))
    return selection.vacate(fresh, own.alive)


def _means(
    once: Callable[[Array, Population], Population], own: Population, keys: Array
) -> Population:
    """Of the valid samples, with their deviations as extras. With none, a slot is emptied."""
    pool, values = None, []
    for key in keys:
        fresh = jax.device_get(once(key, own))
        if pool is None:  # extras that have no mean stay the survivor's own
            kept = own.extras if _outline(own.extras) == _outline(fresh.extras) else fresh.extras
            pool = dataclasses.replace(own, extras=kept, samples=0 * own.samples)
        pool = _pooled(pool, fresh)
        values.append(
            np.where(fresh.alive[:, None], np.c_[fresh.fitness, fresh.descriptors], np.nan)
        )
    assert pool
    deviations = np.ma.masked_invalid(np.array(values, float)).std(0, ddof=1).filled(np.nan)
    deviations = deviations.astype(own.fitness.dtype)
    spreads = {"fitness_spread": deviations[:, 0], "descriptor_spread": deviations[:, 1:]}
    pool = dataclasses.replace(pool, extras={**pool.extras, **spreads})
    return jax.device_get(selection.vacate(pool, pool.samples > 0))


def _mean(spreads: np.ndarray) -> Any:
    known = spreads[~np.isnan(spreads)]
    return known.mean() if known.size else np.nan


def _outline(named: Any) -> Any:
    return jax.tree.map(lambda x: (x.shape, jnp.result_type(x)), dict(named))


_pooled = jax.jit(sampling.pooled)
