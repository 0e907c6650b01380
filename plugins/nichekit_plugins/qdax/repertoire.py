"""A repertoire for QDax's `MAPElites` that runs any competition in place of the grid."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flax.struct
import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, Evaluation, Population, Task, UserError, kit, require
from nichekit.kit import Tree
from nichekit_plugins.qdax.view import View


class Repertoire(View):
    """What `repertoire_init` makes. It has QDax's `genotypes`, `fitnesses` and `descriptors`.

    Its rows are slots, not cells, so measure and plot `repertoire.project(centroids)`.
    """

    state: Tree
    key: Array
    competition: Competition = flax.struct.field(pytree_node=False)
    generation: Array = flax.struct.field(default_factory=lambda: jnp.int32(0))

    def add(
        self,
        batch_of_genotypes: Tree,
        batch_of_descriptors: Array,
        batch_of_fitnesses: Array,
        batch_of_extra_scores: Mapping[str, Tree] | None = None,
    ) -> "Repertoire":
        """The survivors of a competition between the population and this batch."""
        offspring = _admit(
            batch_of_genotypes,
            batch_of_fitnesses,
            batch_of_descriptors,
            batch_of_extra_scores,
            list(self.population.extras),
        )
        key, contest_key = jax.random.split(self.key)
        born = jnp.full(len(offspring.alive), self.generation)
        pool = kit.join(self.population, dataclasses.replace(offspring, born=born))
        population, _, state, _ = kit.contest(
            self.competition, self.state, contest_key, pool, self.size, self.generation
        )
        return self.replace(
            population=population, state=state, key=key, generation=self.generation + 1
        )


def repertoire_init(
    competition: Any = "dns",
    *,
    population_size: int | None = None,
    bounds: tuple[Any, Any] | None = None,
    keys_extra_scores: Sequence[str] = (),
    seed: int = 0,
) -> Callable[..., Repertoire]:
    """The `repertoire_init` argument of QDax's `MAPElites`.

    Args:
        competition: A registered name, a `Competition` or a plain function.
        population_size: By default, the number of centroids given to `MAPElites.init`.
        bounds: The descriptors' `(low, high)`, for competitions that need them. By default, the
            box round those centroids.
        keys_extra_scores: The extra scores to keep with each individual.
        seed: For a competition that draws random numbers.
    """
    rule = kit.component("competition", competition)
    if population_size is not None:
        require.integer("population_size", population_size)

    def init(
        genotypes: Tree,
        fitnesses: Array,
        descriptors: Array,
        centroids: Array | None = None,
        extra_scores: Mapping[str, Tree] | None = None,
    ) -> Repertoire:
        first = _admit(genotypes, fitnesses, descriptors, extra_scores, keys_extra_scores)
        size, box = population_size, require.bounds(bounds, descriptors.shape[1])
        if centroids is not None:
            size, box = size or len(centroids), box or (centroids.min(0), centroids.max(0))
        if size is None:
            raise UserError("With no centroids, `repertoire_init` needs a `population_size`.")
        key, competition_key, metrics_key = jax.random.split(jax.random.key(seed), 3)
        empty = kit.empty_like(first, size)
        context = Context(
            task=Task(init=_refuse_task_call, evaluate=_refuse_task_call, bounds=bounds),
            population_size=size,
            batch_size=len(first.alive),
            descriptor_size=descriptors.shape[1],
            bounds=box,
            metrics_key=metrics_key,
            population=empty,
        )
        with kit.blame(rule):
            state = rule.init(competition_key, context)
        start = Repertoire(empty, rule.centroids(state), state, key, rule)
        return start.add(genotypes, descriptors, fitnesses, extra_scores)

    return init


def evaluation_of(
    fitnesses: Array, descriptors: Array, extras: Mapping[str, Tree] | None, kept: Sequence[str]
) -> Evaluation:
    """QDax's fitnesses, descriptors and extra scores as an `Evaluation`.

    QDax allows fitnesses of shape [B, 1]. Only the extra scores named in `kept` are kept.
    """
    if missing := [name for name in kept if name not in (extras or {})]:
        raise UserError(f"There is no extra score '{missing[0]}', only {list(extras or {})}.")
    fitness = fitnesses[:, 0] if fitnesses.shape[1:] == (1,) else fitnesses
    return Evaluation(fitness, descriptors, {name: (extras or {})[name] for name in kept})


def _admit(genotypes: Tree, *scores: Any) -> Population:
    genotypes = jax.tree.map(jnp.asarray, genotypes)
    return kit.admit(genotypes, evaluation_of(*scores))


def _refuse_task_call(*args: Any) -> Any:
    raise UserError("Inside QDax, a competition cannot sample or evaluate the task.")
