"""Evaluates a run's survivors afresh, to see how much of its score was luck."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import averaging, contracts, evaluation, first_state, phases, selection
from nichekit.engine.errors import UserError
from nichekit.engine.types import Metric, Population, Row, State, Task, Tree
from nichekit.files import arrays, objects
from nichekit.host import callbacks
from nichekit.host.callbacks import HostCalls
from nichekit.inputs import extras, warm_start
from nichekit.runs.program import as_row

_FRESH_STREAM = 2**32 - 1  # no run folds this number into its key


class MetricSetup(NamedTuple):
    """What a run was measured with. The seed decides the metrics' grids."""

    metrics: tuple[Metric, ...]
    seed: int
    population_size: int
    batch_size: int
    indices: tuple[int, ...] = ()  # of these metrics, among all of the run's
    constrained: bool = False  # whether they see only the feasible

    @staticmethod
    def of(
        metrics: Sequence[Any], seed: int, population_size: int, batch_size: int
    ) -> "MetricSetup":
        """Leaves out the metrics that follow the whole run, since they cannot be taken again."""
        checked = (contracts.component(Metric, metric) for metric in metrics)
        kept = {n: metric for n, metric in enumerate(checked) if not contracts.learns(metric)}
        return MetricSetup(tuple(kept.values()), seed, population_size, batch_size, tuple(kept))


def reevaluate(
    task: Task,
    living: Population,
    setup: MetricSetup,
    samples: int,
    generation: int,
    metric_states: Tree,
    calls: HostCalls,
) -> tuple[State, Row]:
    """Returns a state whose population has the means of fresh samples, and its row of metrics.

    `metric_states` are those of the run, if they are known, so that the grids are the same.
    """
    key, size = jax.random.key(setup.seed), min(setup.batch_size, setup.population_size)
    callers: dict[Any, None] = {}

    def start() -> State:
        with callbacks.collecting_callers() as found:
            state = jax.jit(functools.partial(_first_state, task, setup, size))(key)
        callers.update(found)
        with contextlib.suppress(UserError):
            like = dict(zip(setup.indices, state.metrics, strict=True))
            restored = arrays.unflatten(arrays.flatten(metric_states), like)
            state = dataclasses.replace(state, metrics=tuple(restored.values()))
        return dataclasses.replace(state, generation=np.int32(generation))

    first = start()
    with calls.attached(list(callers)):
        return calls.run_until_it_fits(
            start, functools.partial(_measure_afresh, task, living, setup, samples, calls), first
        )


def _measure_afresh(
    task: Task, living: Population, setup: MetricSetup, samples: int, calls: HostCalls, state: State
) -> tuple[State, Row]:
    key, size = jax.random.key(setup.seed), min(setup.batch_size, setup.population_size)
    slots = -(-setup.population_size // size) * size
    everyone = jax.device_get(selection.pad(_to_engine(living, state.population), slots))
    compiled, parts, invalid = jax.jit(functools.partial(_sample_once, task)), [], 0

    def sample_once(key: Array, batch: Population) -> Population:
        return calls.run(lambda: compiled(key, batch))

    for start in range(0, slots, size):
        batch = jax.tree.map(lambda x, start=start: x[start : start + size], everyone)
        batch_key = jax.random.fold_in(jax.random.fold_in(key, _FRESH_STREAM), start)
        parts.append(_average_samples(sample_once, batch, jax.random.split(batch_key, samples)))
        invalid += int((samples - parts[-1].samples)[batch.alive].sum())
    population = jax.tree.map(lambda *x: np.concatenate(x)[: setup.population_size], *parts)
    state = dataclasses.replace(
        state,
        population=population,
        invalid=jnp.int32(invalid),
        evaluations=np.array(divmod(samples * len(living.alive), 2**32)[::-1], np.uint32),
    )
    measured = jax.jit(lambda x: phases.measure_population(setup.metrics, x, setup.constrained))(
        state
    )
    for name in ("fitness_spread", "descriptor_spread"):
        measured[name] = _mean_of_known(population.extras[name][population.alive])
    return jax.device_get(state), as_row(state.generation, state.evaluations, measured)


def _first_state(task: Task, setup: MetricSetup, batch_size: int, key: Array) -> State:
    """An empty state for the task, in which only the metrics have been started."""

    def first_batch(key: Array) -> Population:
        genotypes = evaluation.random_genotypes(task, key, batch_size)
        sample = evaluation.evaluate_once(task, key, genotypes, None, None)
        return selection.admit(genotypes, sample)

    empty = selection.empty_like(jax.eval_shape(first_batch, key), setup.population_size)
    context = first_state.make_context(task, setup.metrics, empty, batch_size, key)
    return first_state.state_for_measuring(context, key)


def _to_engine(living: Population, like: Population) -> Population:
    """Replaces objects by references. Extras that the task does not give as objects are dropped."""
    genotypes, kept = living.genotypes, dict(living.extras)
    if isinstance(like.genotypes, objects.ObjectRefs):
        genotypes = extras.cast(genotypes, like.genotypes)
    elif jax.tree.structure(genotypes) != jax.tree.structure(like.genotypes):  # type: ignore[operator]
        genotypes = warm_start.conform_to(
            arrays.flatten({"genotypes": genotypes}), like.genotypes, "result"
        )
    for name in [name for name, x in kept.items() if objects.holds_objects(x)]:
        if isinstance(known := like.extras.get(name), objects.ObjectRefs):
            kept[name] = extras.cast(kept[name], known)
        else:
            del kept[name]
    return dataclasses.replace(living, genotypes=genotypes, extras=kept, encoded=None)


def _sample_once(task: Task, key: Array, batch: Population) -> Population:
    sample = evaluation.evaluate_once(task, key, batch.genotypes, batch.alive, None)
    return selection.vacate(selection.admit(batch.genotypes, sample), batch.alive)


def _average_samples(
    sample_once: Callable[[Array, Population], Population], batch: Population, keys: Array
) -> Population:
    """Takes a sample for each key, and returns the means of the valid ones.

    Their standard deviations become extras. An individual with no valid sample is no longer alive.
    """
    mean, values = None, []
    for key in keys:
        fresh = jax.device_get(sample_once(key, batch))
        if mean is None:  # extras that have no mean stay the survivor's own
            kept = (
                batch.extras if _outline(batch.extras) == _outline(fresh.extras) else fresh.extras
            )
            mean = dataclasses.replace(batch, extras=kept, samples=0 * batch.samples)
        mean = _pooled(mean, fresh)
        values.append(
            np.where(fresh.alive[:, None], np.c_[fresh.fitness, fresh.descriptors], np.nan)
        )
    assert mean
    deviations = np.ma.masked_invalid(np.array(values, float)).std(0, ddof=1).filled(np.nan)
    deviations = deviations.astype(batch.fitness.dtype)
    spreads = {"fitness_spread": deviations[:, 0], "descriptor_spread": deviations[:, 1:]}
    mean = dataclasses.replace(mean, extras={**mean.extras, **spreads})
    return jax.device_get(selection.vacate(mean, mean.samples > 0))


def _mean_of_known(spreads: np.ndarray) -> Any:
    known = spreads[~np.isnan(spreads)]
    return known.mean() if known.size else np.nan


def _outline(named: Any) -> Any:
    return jax.tree.map(lambda x: (x.shape, jnp.result_type(x)), dict(named))


_pooled = jax.jit(averaging.pooled)
