"""The evolution strategy of meta-training, as pure functions of a state that can be saved."""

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
from nichekit_plugins.learned.training import inner_runs
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta, Problem

TRAIN, VALIDATE, IMITATE = range(3)  # each use of the seed has a key of its own


class SearchState(NamedTuple):
    strategy: Tree
    best: Tree  # the mean that has validated best so far
    best_validation: Array


def key_for(meta: Meta, use: int) -> Array:
    shared = meta.validation_seed if use == VALIDATE else None
    return jax.random.fold_in(jax.random.key(meta.seed if shared is None else shared), use)


class Search:
    """The compiled programs of a training. They serve any training that differs only in `seed`."""

    def __init__(self, meta: Meta, genome: Genome) -> None:
        self._meta, self._genome = meta, genome
        self._strategy, self._options = _make_strategy(
            meta, genome.start, meta.sigma or genome.sigma
        )
        self.shapes: SearchState = jax.eval_shape(self.begin, genome.start)
        # Tracing finds every broken contract, before a folder is made or anything is compiled.
        self._step = jax.jit(self._generation).trace(self.shapes, jnp.int32(0), np.uint32(0))
        self._validate = jax.jit(self._validation).trace(self.shapes.best)

    def begin(self, genes: Tree) -> SearchState:
        strategy_state = self._strategy.init(jax.random.key(0), genes, self._options)
        state = SearchState(strategy_state, genes, jnp.array(-jnp.inf))
        return jax.tree.map(lambda x: jnp.asarray(x, jax.typeof(x).dtype), state)

    def step(self, state: SearchState, generation: int, seed: int) -> tuple[SearchState, float]:
        """Runs one generation. Returns the new state, and the candidates' mean objective."""
        # A state that is copied to the host suits both programs, whichever devices they use.
        return jax.device_get(_compile(self._step)(state, np.int32(generation), np.uint32(seed)))

    def validate(self, state: SearchState) -> tuple[SearchState, float]:
        """Scores the strategy's mean on the validation tasks.

        Returns the state with its best mean brought up to date, and that score.
        """
        genes = jax.device_get(self._strategy.get_mean(state.strategy))
        score: Any = (np.asarray(_compile(self._validate)(genes)) / self._units).mean()
        if score > state.best_validation:
            state = state._replace(best=genes, best_validation=score)
        return state, score

    @functools.cached_property
    def _units(self) -> Any:
        """What each validation task's score is divided by."""
        if not self._meta.validates_in_shares:
            return 1
        units = np.abs(_compile(self._validate)(jax.device_get(self._genome.start)))
        return np.where(units > 0, units, 1)

    def _generation(
        self, state: SearchState, generation: Array, seed: Array
    ) -> tuple[SearchState, Array]:
        meta, strategy = self._meta, self._strategy
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), TRAIN), generation)
        ask_key, run_key, tell_key = jax.random.split(key, 3)
        candidates, strategy_state = strategy.ask(ask_key, state.strategy, self._options)
        if meta.strategy == "paired":
            values, merit = self._task_by_task(candidates, run_key)
        else:
            values = self._objectives(candidates, meta.tasks, run_key)
            merit = _merit(values, meta.over_tasks)
        losses = -merit  # the strategy minimises
        result = strategy.tell(tell_key, candidates, losses, strategy_state, self._options)
        return state._replace(strategy=result[0]), values.mean(where=jnp.isfinite(values))

    def _task_by_task(self, candidates: Tree, key: Array) -> tuple[Array, Array]:
        """Returns the objectives and the merits, with each candidate run on one task only.

        So the same number of runs tries more directions.
        """
        tasks, values, merits = self._meta.tasks, [], []
        for index, task_key in enumerate(jax.random.split(key, len(tasks))):
            # The second half mirrors the first, so a stride keeps the pairs together.
            task_candidates = jax.tree.map(
                operator.itemgetter(slice(index, None, len(tasks))), candidates
            )
            values.append(self._objectives(task_candidates, [tasks[index]], task_key))
            merits.append(_merit(values[-1], self._meta.over_tasks))
        return jnp.hstack(values), jnp.stack(merits, axis=1).ravel()

    def _objectives(self, candidates: Tree, tasks: Sequence[Problem], key: Array) -> Array:
        meta = self._meta
        return inner_runs.score(meta, self._genome, candidates, tasks, key, meta.instances)

    def _validation(self, genes: Tree) -> Array:
        """The mean of each part of the objective on each task [tasks, parts]."""
        meta, one_candidate = self._meta, jax.tree.map(lambda x: x[None], genes)
        tasks, count = meta.validation_tasks, meta.validation_instances
        key = key_for(meta, VALIDATE)
        scores = inner_runs.score(meta, self._genome, one_candidate, tasks, key, count)
        return scores.reshape(len(tasks), count, -1).mean(1)


def _merit(values: Array, over_tasks: str) -> Array:
    """Each candidate's mean or median objective, with each instance standardised over candidates.

    Tasks score on different scales, so raw objectives could not be averaged.
    """
    finite = jnp.isfinite(values)
    lead, spread = values - values.mean(0, where=finite), values.std(0, where=finite)
    merits = jnp.where(finite, lead / jnp.where(spread > 0, spread, 1), -1e3).mean(2)
    return merits.mean(1) if over_tasks == "mean" else jnp.median(merits, axis=1)


def _make_strategy(meta: Meta, start: Tree, sigma: float) -> tuple[Any, Any]:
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
def _compile(traced: Any) -> Any:
    return traced.lower().compile()
