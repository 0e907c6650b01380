"""Turns QDax's scoring functions into tasks, and its emitters into reproduction operators."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Evaluation, Population, Reproduction, Task, UserError, function_task
from nichekit.kit import Tree
from nichekit_plugins.qdax.repertoire import evaluation_of
from nichekit_plugins.qdax.view import View


def from_scoring_function(
    scoring_function: Callable[[Tree, Array], tuple],
    init: int | Callable[[Array], Tree],
    *,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    keys_extra_scores: Sequence[str] = (),
) -> Task:
    """A task from a QDax scoring function `(genotypes, key)`.

    `init`, `bounds` and `fitness_offset` are as for `nichekit.function_task`. Extra scores can be
    whole trajectories, so only those in `keys_extra_scores` are kept.
    """

    def evaluate(key: Array, genotypes: Tree) -> Evaluation:
        fitnesses, descriptors, extras, *_ = scoring_function(genotypes, key)
        return evaluation_of(fitnesses, descriptors, extras, keys_extra_scores)

    task = function_task(lambda genotype: None, init, bounds=bounds, fitness_offset=fitness_offset)
    return dataclasses.replace(task, evaluate=evaluate, deterministic=False)


class _Emitted(NamedTuple):
    """The operator's state: the emitter's own state, and the batch that it has emitted ahead.

    The batch is emitted ahead because the emitter's notes on it must return with its scores.
    """

    emitter: Tree
    genotypes: Tree
    notes: Tree
    grid: Array | None


def from_emitter(emitter: Any) -> Reproduction:
    """A reproduction operator from a QDax emitter, whose batch size must be the run's.

    The emitter's state is part of the run's. One that needs a grid gets the competition's.
    """

    def emit(state: Tree, key: Array, view: View) -> _Emitted:
        genotypes, notes = emitter.emit(view, state, key)
        emitted = _Emitted(state, genotypes, notes, view.grid)
        return jax.tree.map(lambda x: jnp.asarray(x, jax.typeof(x).dtype), emitted)

    def begin(key: Array, view: View, batch: Population) -> _Emitted:
        init_key, emit_key = jax.random.split(key)
        return emit(
            emitter.init(key=init_key, **_emitter_arguments(view, batch, {})), emit_key, view
        )

    def init(key: Array, context: Context) -> _Emitted:
        if emitter.batch_size != context.batch_size:
            raise UserError(
                f"The emitter makes batches of {emitter.batch_size}, and the run's batch_size is "
                f"{context.batch_size}. Make them equal."
            )
        assert context.population
        batch = jax.tree.map(lambda x: jnp.repeat(x[:1], context.batch_size, 0), context.population)
        # Only the shapes matter: the emitter starts for real once there is a first batch.
        return begin(key, View(context.population, context.centroids), batch)

    def update(
        old: _Emitted, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> _Emitted:
        view = View(population, old.grid)

        def update_and_emit() -> _Emitted:
            arguments = _emitter_arguments(view, offspring, old.notes)
            return emit(emitter.state_update(emitter_state=old.emitter, **arguments), key, view)

        return jax.lax.cond(sampled, lambda: begin(key, view, offspring), update_and_emit)

    return Reproduction(
        reproduce=lambda emitted, key, population, count: emitted.genotypes,
        init=init,
        update=update,
        name=type(emitter).__name__,
    )


def _emitter_arguments(view: View, batch: Population, notes: Tree) -> dict[str, Any]:
    return {
        "repertoire": view,
        "genotypes": batch.genotypes,
        "fitnesses": batch.fitness,
        "descriptors": batch.descriptors,
        "extra_scores": {**batch.extras, **notes},
    }
