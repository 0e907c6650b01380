"""The evolution strategy, as pure functions of a state that a checkpoint can hold."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from jax import Array

from nichekit.kit import Tree
from nichekit_plugins.learned.training import inner
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta, Problem

TRAIN, VALIDATE, IMITATE = range(3)  # the uses of the seed


class Standing(NamedTuple):
    strategy: Tree
    best: Tree  # the mean that has validated best so far
    best_validation: Array


def key_for(meta: Meta, use: int) -> Array:
    return jax.random.fold_in(jax.random.key(meta.seed), use)


class Search:
    def __init__(self, meta: Meta, genome: Genome) -> None:
        self._meta, self._genome = meta, genome
        self._strategy, self._options = _strategy(meta, genome.start, meta.sigma or genome.sigma)
        self.shapes: Standing = jax.eval_shape(self.begin, genome.start)
        # Tracing finds every broken contract, before a folder is made or anything is compiled.
        self._step = jax.jit(self._generation).trace(self.shapes, jnp.int32(0))
        self._validate = jax.jit(self._validation).trace(self.shapes.best)

    def begin(self, genes: Tree) -> Standing:
        state = self._strategy.init(jax.random.key(0), genes, self._options)
        standing = Standing(state, genes, jnp.array(-jnp.inf))
        return jax.tree.map(lambda x: jnp.asarray(x, jax.typeof(x).dtype), standing)

    def step(self, standing: Standing, generation: int) -> tuple[Standing, float]:
        """One generation, and its candidates' mean objective."""
        # By way of the host, the standing suits both programs whichever devices they use.
        return jax.device_get(_compiled(self._step)(standing, np.int32(generation)))

    def validate(self, standing: Standing) -> tuple[Standing, float]:
        """The standing with its best brought up to date, and the mean's validation score."""
        genes = jax.device_get(self._strategy.get_mean(standing.strategy))
        score: Any = (np.asarray(_compiled(self._validate)(genes)) / self._units).mean()
        if score > standing.best_validation:
            standing = standing._replace(best=genes, best_validation=score)
        return standing, score

    @functools.cached_property
    def _units(self) -> Any:
        """What each validation task's score is divided by."""
        if not self._meta.relative:
            return 1
        units = np.abs(_compiled(self._validate)(jax.device_get(self._genome.start)))
        return np.where(units > 0, units, 1)

    def _generation(self, standing: Standing, generation: Array) -> tuple[Standing, Array]:
        meta, strategy = self._meta, self._strategy
        ask, run, tell = jax.random.split(jax.random.fold_in(key_for(meta, TRAIN), generation), 3)
        candidates, state = strategy.ask(ask, standing.strategy, self._options)
        if meta.strategy == "paired":
            values, merit = self._task_by_task(candidates, run)
        else:
            values = self._objectives(candidates, meta.tasks, run)
            merit = _merit(values)
        state = strategy.tell(tell, candidates, -merit, state, self._options)[0]  # it minimises
        return standing._replace(strategy=state), values.mean(where=jnp.isfinite(values))

    def _task_by_task(self, candidates: Tree, key: Array) -> tuple[Array, Array]:
        """Each task has trials of its own, so the same number of runs tries more directions."""
        tasks, values, merits = self._meta.tasks, [], []
        for place, own in enumerate(jax.random.split(key, len(tasks))):
            # The second half mirrors the first, so a stride keeps the pairs together.
            some = jax.tree.map(operator.itemgetter(slice(place, None, len(tasks))), candidates)
            values.append(self._objectives(some, [tasks[place]], own))
            merits.append(_merit(values[-1]))
        return jnp.hstack(values), jnp.stack(merits, axis=1).ravel()

    def _objectives(self, candidates: Tree, tasks: Sequence[Problem], key: Array) -> Array:
        meta = self._meta
        return inner.objectives(meta, self._genome, candidates, tasks, key, meta.instances)

    def _validation(self, genes: Tree) -> Array:
        """The mean score on each task."""
        meta, alone = self._meta, jax.tree.map(lambda x: x[None], genes)
        tasks, count, key = (
            meta.validation_tasks,
            meta.validation_instances,
            key_for(meta, VALIDATE),
        )
        scores = inner.objectives(meta, self._genome, alone, tasks, key, count)
        return scores.reshape(len(tasks), count).mean(1)


def _merit(values: Array) -> Array:
    """Tasks score on different scales, so each instance is standardised over the candidates."""
    sound = jnp.isfinite(values)
    lead, spread = values - values.mean(0, where=sound), values.std(0, where=sound)
    return jnp.where(sound, lead / jnp.where(spread > 0, spread, 1), -1e3).mean(1)


def _strategy(meta: Meta, start: Tree, sigma: float) -> tuple[Any, Any]:
    """The strategy and its options."""
    step = jnp.asarray(sigma, float)
    if meta.strategy != "paired":
        kind = algorithms.SNES if meta.strategy == "snes" else algorithms.Sep_CMA_ES
        strategy: Any = kind(meta.candidates, start)
        return strategy, strategy.default_params.replace(std_init=step)
    # Trials stay large, to stand out of the noise. Steps shrink, to average it away.
    strategy = algorithms.Open_ES(
        meta.candidates * len(meta.tasks),
        start,
        optimizer=optax.sgd(lambda count: 5 * step**2 / (1 + count / 6)),
        std_schedule=lambda count: step,
        fitness_shaping_fn=lambda candidates, losses, *_: jnp.minimum(losses, 3),
    )
    return strategy, strategy.default_params


@functools.lru_cache(maxsize=2)
def _compiled(traced: Any) -> Any:
    return traced.lower().compile()
