"""`screened`: breeds many candidates, and passes on those that a model expects to add most."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, kit, require
from nichekit.kit import Tree
from nichekit_plugins.geometry import distances, scales
from nichekit_plugins.reproduction import genes
from nichekit_plugins.surrogates import model as models
from nichekit_plugins.surrogates.model import Model, Prediction

_FEWEST_TO_LEARN_FROM = 8
# A lead of the whole range of fitness counts as this distance between scaled descriptors.
_WORTH_OF_FITNESS = 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    inner: Tree
    model: Model
    bounds: tuple[Array, Array] | None
    space: Any = field(metadata={"static": True})


def screened(operator: Any = "adaptive", candidates: int = 1500, memory: int = 768) -> Reproduction:
    """For costly evaluations: a surrogate model picks each batch from many candidates.

    Gaussian processes predict each candidate's fitness, descriptors and violation. Of those that
    the run's competition would keep, it picks those that add most new ground and fitness.

    Args:
        operator: What breeds the candidates.
        candidates: How many it breeds for each batch. That is at least four for each offspring.
        memory: How many evaluations the model learns from: the newest, and those of survivors.
            Its time grows as the cube of this, and not with the length of the run.
    """
    inner: Reproduction = kit.component("reproduction", operator)
    require.count("candidates", candidates, least=1)
    require.integer("memory", memory, least=_FEWEST_TO_LEARN_FROM, most=20_000)
    if kit.learns(inner):
        raise UserError("Its operator learns from whole batches, so none of those can be left out.")

    def number_for(count: int) -> int:
        return count * max(4, -(-candidates // count))

    def init(key: Array, context: Context) -> _State:
        assert context.population
        genes.count(context.population.genotypes)  # raises if the genotypes are objects
        own = inner.init(key, replace(context, batch_size=number_for(context.batch_size)))
        task, size = context.task, context.population.descriptors.shape[1]
        model = models.empty(task.space, context.population, memory)
        return _State(own, model, require.bounds(task.bounds, size), task.space)

    def reproduce(
        state: _State, key: Array, population: Population, count: int, *, judge: Any = None
    ) -> Brood:
        breed_key, fit_key = jax.random.split(key)
        brood = kit.reproduce(inner, state.inner, breed_key, population, number_for(count))
        genotypes = state.space.clip(brood.genotypes) if state.space else brood.genotypes
        parents = jnp.asarray(brood.parents)

        def screen() -> tuple[Model, Array]:
            features = models.features_of(state.space, genotypes)
            model, expected = models.fit_and_predict(state.model, fit_key, features)
            imagined = _imagine(population, genotypes, parents, expected)
            promising = expected.violation == 0
            if judge:
                promising &= _would_survive(judge, population, imagined, count)
            # The repeats come last. Before them come those that are expected to be infeasible.
            tier = promising.astype(int) + (expected.violation == 0)
            tier = jnp.where(models.has_seen(model, features), -1, tier)
            return model, _choose(model, expected, tier, state.bounds, count)

        has_data = (state.model.ids >= 0).sum() >= _FEWEST_TO_LEARN_FROM
        first = jnp.arange(count, dtype=jnp.int32)
        model, rows = jax.lax.cond(has_data, screen, lambda: (state.model, first))
        chosen = jax.tree.map(lambda x: x[rows], genotypes)
        return Brood(chosen, parents[rows], replace(state, inner=brood.state, model=model))

    def update(
        state: _State, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> _State:
        return replace(
            state, model=models.remember(state.model, state.space, offspring, population)
        )

    return Reproduction(
        init=init,
        reproduce=reproduce,
        update=update,
        report=lambda state: inner.report(state.inner),
        limits=inner.limits,
        name="screened",
    )


def _imagine(
    population: Population, genotypes: Tree, parents: Array, expected: Prediction
) -> Population:
    """The candidates as they are expected to turn out. Each has the extras of its parent."""
    like = jax.tree.map(
        lambda x: x[jnp.maximum(parents[:, 0], 0)], replace(population, encoded=None)
    )
    extras = dict(like.extras)
    if "violation" in extras:  # only those that are expected to be feasible are asked about
        extras["violation"] = jax.tree.map(jnp.zeros_like, extras["violation"])
    return replace(
        like,
        genotypes=genotypes,
        fitness=expected.fitness,
        descriptors=expected.descriptors,
        extras=extras,
    )


def _would_survive(judge: Any, population: Population, imagined: Population, count: int) -> Array:
    """Asks the competition about the candidates, a batch at a time."""
    batches = jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:]), imagined)
    return jax.lax.map(lambda batch: judge(population, batch).survived, batches).ravel()


def _choose(model: Model, expected: Prediction, tier: Array, bounds: Any, count: int) -> Array:
    """The rows of the highest tier that add most. Each one that is chosen counts as evaluated.

    A candidate's gain is its least lead over any evaluated individual, where distance from that
    one counts as a lead too. So new ground comes first, and higher fitness as the gaps close.
    """
    violation, fitness, points = model.results[:, 0], model.results[:, 1], model.results[:, 2:]
    feasible = (model.ids >= 0) & (violation == 0)
    if bounds is None:
        units = scales.ranges(points, feasible)
        points, places = points / units, expected.descriptors / units
    else:
        points, places = (
            jnp.clip(x, *bounds) / (bounds[1] - bounds[0]) for x in (points, expected.descriptors)
        )
    low, high = jnp.nan_to_num(
        jnp.nanpercentile(jnp.where(feasible, fitness, jnp.nan), jnp.array([10, 100]))
    )
    unit = jnp.where(high > low, high - low, 1.0) / _WORTH_OF_FITNESS

    def leads(others: Array, their_fitness: Array) -> Array:
        squared = (
            (places**2).sum(1)[:, None] + (others**2).sum(1) - 2 * distances.product(places, others)
        )
        return (expected.fitness[:, None] - their_fitness) / unit + jnp.sqrt(
            jnp.maximum(squared, 0)
        )

    places, points = (x - points.mean(0, where=(model.ids >= 0)[:, None]) for x in (places, points))
    gains = jnp.where(feasible, leads(points, fitness), jnp.inf).min(1)

    def choose_next(place: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, gains, tier = carried
        scores = jnp.nan_to_num(jnp.where(tier > 0, gains, -expected.violation))
        row = jnp.where(tier == tier.max(), scores, -jnp.inf).argmax()
        # Until one is feasible the model may have only a plateau to go by, so half ignore it.
        is_blind = ~feasible.any() & (place % 2 == 1) & (tier >= 0).any()
        row = jnp.where(is_blind, (tier >= 0).argmax(), row)
        gains = jnp.minimum(gains, leads(places[row][None], expected.fitness[row])[:, 0])
        is_same = (
            (expected.descriptors == expected.descriptors[row]).all(1)
            & (expected.fitness == expected.fitness[row])
            & (expected.violation == expected.violation[row])
        )
        tier = jnp.where(is_same, jnp.minimum(tier, -1), tier).at[row].set(-2)
        return chosen.at[place].set(row.astype(jnp.int32)), gains, tier

    return jax.lax.fori_loop(0, count, choose_next, (jnp.zeros(count, jnp.int32), gains, tier))[0]
