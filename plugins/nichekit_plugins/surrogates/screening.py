"""`screened`: breeds many candidates, and passes on those that a model expects to add most."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, kit, require
from nichekit.kit import Tree
from nichekit_plugins.competition import constraints
from nichekit_plugins.geometry import neighbours, scales
from nichekit_plugins.reproduction import genes
from nichekit_plugins.surrogates import model as models
from nichekit_plugins.surrogates.model import Model, Prediction

_FEWEST_TO_LEARN_FROM = 8
_NEIGHBOURS = 3
# In standard deviations of the survivors' fitness: a smaller lead is not believed, and a chosen
# candidate is taken to do so much better, which sends the next choice elsewhere.
_LEAST_LEAD, _OPTIMISM = 0.01, 0.1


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
    the run's competition would keep, it picks the ones furthest from any fitter individual.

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
            return model, _choose(population, expected, tier, state.bounds, count)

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


def _choose(
    population: Population, expected: Prediction, tier: Array, bounds: Any, count: int
) -> Array:
    """The rows of the best of the highest tier, by DNS. Each joins the population."""
    size, alive = len(population.alive), population.alive
    violation = kit.violation(population.extras)
    violation = jnp.zeros(size) if violation is None else violation
    merit = constraints.merit(
        jnp.r_[population.fitness, expected.fitness],
        {"violation": jnp.r_[violation, expected.violation]},
    )
    points = jnp.vstack([population.descriptors, expected.descriptors])
    if bounds is None:
        points /= scales.ranges(population.descriptors, alive)
    else:
        points = jnp.clip(points, *bounds) / (bounds[1] - bounds[0])
    unit = merit[:size].std(where=alive)
    ranks = _ranks(jnp.r_[merit[:size] + _LEAST_LEAD * unit, merit[size:]])
    merit, old_points, points = merit[size:], points[:size], points[size:]
    limits, ranks = ranks[size:], jnp.where(alive, ranks[:size], len(ranks))
    nearest = neighbours.nearest(points, old_points, min(_NEIGHBOURS, size), ranks, limits).squared
    is_searching = ~(alive & (violation == 0)).any()

    def choose_next(place: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, nearest, tier = carried
        scores = jnp.where(tier > 0, neighbours.mean_distance(nearest), 0)
        scores = jnp.where(tier == tier.max(), scores, -jnp.inf)
        row = jnp.where(scores == scores.max(), merit, -jnp.inf).argmax()
        # Until one is feasible the model may have only a plateau to go by, so half ignore it.
        row = jnp.where(
            is_searching & (place % 2 == 1) & (tier >= 0).any(), (tier >= 0).argmax(), row
        )
        gaps = ((points - points[row]) ** 2).sum(1)
        gaps = jnp.where(merit <= merit[row] + _OPTIMISM * unit, gaps, jnp.inf)
        nearest = jnp.sort(jnp.c_[nearest, gaps], 1)[:, :-1]
        is_same = (gaps == 0) & (merit == merit[row])
        tier = jnp.where(is_same, jnp.minimum(tier, -1), tier).at[row].set(-2)
        return chosen.at[place].set(row.astype(jnp.int32)), nearest, tier

    return jax.lax.fori_loop(0, count, choose_next, (jnp.zeros(count, jnp.int32), nearest, tier))[0]


def _ranks(merit: Array) -> Array:
    """0 for the highest. Of two that are equal, the earlier is the higher."""
    return jnp.argsort(jnp.argsort(-merit, stable=True))
