"""The evolution strategy, as pure functions of a state that a checkpoint can hold."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax import algorithms
from jax import Array

from nichekit.kit import Tree
from nichekit_plugins.learned.training import inner
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta

_STRATEGIES = {"snes": algorithms.SNES, "sep_cma": algorithms.Sep_CMA_ES}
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
        self._strategy: Any = _STRATEGIES[meta.strategy](meta.candidates, genome.start)
        sigma = jnp.asarray(meta.sigma or genome.sigma, float)
        self._options = self._strategy.default_params.replace(std_init=sigma)
        self.shapes: Standing = jax.eval_shape(self.begin, genome.start)
        # Tracing finds every broken contract, before a folder is made or anything is compiled.
        self._step = jax.jit(self._generation).trace(self.shapes, jnp.int32(0))
        self._validate = jax.jit(self._validation).trace(self.shapes)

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
        return jax.device_get(_compiled(self._validate)(standing))

    def _generation(self, standing: Standing, generation: Array) -> tuple[Standing, Array]:
        meta, strategy = self._meta, self._strategy
        ask, run, tell = jax.random.split(jax.random.fold_in(key_for(meta, TRAIN), generation), 3)
        candidates, state = strategy.ask(ask, standing.strategy, self._options)
        values = inner.objectives(meta, self._genome, candidates, meta.tasks, run, meta.instances)
        # Tasks score on different scales, so each instance is standardised over the candidates.
        sound = jnp.isfinite(values)
        lead, spread = values - values.mean(0, where=sound), values.std(0, where=sound)
        merit = jnp.where(sound, lead / jnp.where(spread > 0, spread, 1), -1e3).mean(1)
        state = strategy.tell(tell, candidates, -merit, state, self._options)[0]  # it minimises
        return standing._replace(strategy=state), values.mean(where=sound)

    def _validation(self, standing: Standing) -> tuple[Standing, Array]:
        meta, genes = self._meta, self._strategy.get_mean(standing.strategy)
        alone, key = jax.tree.map(lambda x: x[None], genes), key_for(meta, VALIDATE)
        tasks, count = meta.validation_tasks, meta.validation_instances
        score = inner.objectives(meta, self._genome, alone, tasks, key, count).mean()
        better = score > standing.best_validation
        best = jax.tree.map(lambda *both: jnp.where(better, *both), genes, standing.best)
        return Standing(standing.strategy, best, jnp.fmax(score, standing.best_validation)), score


@functools.lru_cache(maxsize=2)
def _compiled(traced: Any) -> Any:
    return traced.lower().compile()
