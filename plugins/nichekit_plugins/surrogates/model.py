"""Remembers evaluations, and predicts the fitness, descriptors and violation of new genotypes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Population, kit
from nichekit.kit import Tree
from nichekit_plugins.reproduction import genes
from nichekit_plugins.surrogates import gaussian_process
from nichekit_plugins.surrogates.gaussian_process import Data, Kernel

_MOST_KERNELS = 6  # for the descriptors. More than that share one
_FITTED_ROWS, _FITTING_STEPS = 160, 8


class Model(NamedTuple):
    """The remembered evaluations, and the kernels that have been fitted to them."""

    features: Array  # [M, F]
    results: Array  # [M, 2 + D]: the violation, the fitness and the descriptors
    order: Array  # [M]: higher for a later evaluation, and -1 in an empty row
    ids: Array  # [M], -1 for an evaluation that failed
    kernels: Kernel  # one for each column of the results, stacked, or one for all descriptors


class Prediction(NamedTuple):
    violation: Array
    fitness: Array
    descriptors: Array


def empty(space: Any, like: Population, rows: int) -> Model:
    """A model for individuals `like` these, with room for so many evaluations."""
    width, size = (
        jax.eval_shape(lambda x: features_of(space, x), like.genotypes).shape[1],
        like.descriptors.shape[1],
    )
    count = 2 + (size if size <= _MOST_KERNELS else 1)
    kernels = jax.tree.map(lambda x: jnp.stack([x] * count), gaussian_process.first_kernel(width))
    nobody = jnp.full(rows, -1, jnp.int32)
    return Model(jnp.zeros((rows, width)), jnp.zeros((rows, 2 + size)), nobody, nobody, kernels)


def features_of(space: Any, genotypes: Tree) -> Array:
    """The genes as rows. In a space those are shares, and each option of a choice has a column."""
    if not space:
        return genes.as_rows(genotypes)
    shares, levels, unordered = space.to_shares(genotypes), space.levels, space.unordered
    gene = np.repeat(np.flatnonzero(unordered), levels[unordered])
    option = np.array([index for count in levels[unordered] for index in range(count)])
    return jnp.hstack([shares[:, ~unordered], jnp.floor(shares[:, gene] * levels[gene]) == option])


def remember(model: Model, space: Any, offspring: Population, survivors: Population) -> Model:
    """Adds the evaluated offspring. If it is full, the oldest that have not survived make room."""
    violation = kit.violation(offspring.extras)
    violation = jnp.zeros_like(offspring.fitness) if violation is None else violation
    results = jnp.c_[violation, offspring.fitness, offspring.descriptors]
    order = model.order.max() + 1 + jnp.arange(len(results), dtype=jnp.int32)
    new = (
        features_of(space, offspring.genotypes),
        jnp.where(offspring.alive[:, None], results, 0),
        jnp.where(offspring.born >= 0, order, -1),
        jnp.where(offspring.alive, offspring.ids, -1),
    )
    features, results, order, ids = (
        jnp.concatenate(both) for both in zip(model[:4], new, strict=True)
    )
    # The newest half is always kept, since it shows where the search has just been wrong.
    is_recent = order > order.max() - len(model.order) // 2
    is_wanted = (order >= 0) & (is_recent | ((ids >= 0) & jnp.isin(ids, survivors.ids)))
    kept = jnp.lexsort((-order, ~is_wanted))[: len(model.order)]
    return Model(features[kept], results[kept], order[kept], ids[kept], model.kernels)


def has_seen(model: Model, features: Array) -> Array:
    """Whether each of these rows [n, F] is that of a remembered evaluation."""
    return (
        (genes.checksums(features)[:, None] == genes.checksums(model.features)) & (model.order >= 0)
    ).any(1)


def fit_and_predict(model: Model, key: Array, queries: Array) -> tuple[Model, Prediction]:
    """Improves the kernels on a sample of the data, and predicts at these rows of features."""
    tried, valid = model.order >= 0, model.ids >= 0
    middle = model.features.mean(0, where=tried[:, None])
    spread = model.features.std(0, where=tried[:, None])
    spread = jnp.where(spread > 1e-6 * jnp.abs(middle), spread, jnp.inf)  # a constant says nothing
    features, queries = (
        jnp.clip((x - middle) / spread, -1e3, 1e3) for x in (model.features, queries)
    )
    sample = jnp.argsort(jax.random.uniform(key, tried.shape) + ~tried)[:_FITTED_ROWS]

    def learn(kernel: Kernel, targets: Array, known: Array) -> tuple[Kernel, Array]:
        data = Data(jnp.where(known[:, None], features, 0), targets, known)

        def in_earnest() -> tuple[Kernel, Array]:
            some = jax.tree.map(lambda x: x[sample], data)
            better = gaussian_process.improve(kernel, some, _FITTING_STEPS)
            return better, jnp.nan_to_num(gaussian_process.predict(better, data, queries))

        varies = jnp.where(known[:, None], targets, 0).any()
        return jax.lax.cond(
            varies, in_earnest, lambda: (kernel, jnp.zeros((len(queries), targets.shape[1])))
        )

    values = jnp.c_[_badness(model.results[:, 0], tried, valid), model.results[:, 1:]]
    known = jnp.c_[tried, jnp.tile(valid[:, None], values.shape[1] - 1)]
    centre, unit = _centre_and_unit(values, known)
    targets = jnp.arcsinh((values - centre) / unit)  # so that an outlier does not bend the rest
    single = len(model.kernels.log_noise) - (len(model.kernels.log_noise) < values.shape[1])
    kernels, guesses = jax.lax.map(
        lambda group: learn(*group),
        (
            jax.tree.map(lambda x: x[:single], model.kernels),
            targets.T[:single, :, None],
            known.T[:single],
        ),
    )
    guesses = guesses[:, :, 0].T
    if single < values.shape[1]:
        shared, rest = learn(
            jax.tree.map(lambda x: x[-1], model.kernels), targets[:, single:], valid
        )
        kernels = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), kernels, shared)
        guesses = jnp.hstack([guesses, rest])
    guesses = centre + unit * jnp.sinh(jnp.clip(guesses, -20, 20))
    return model._replace(kernels=kernels), Prediction(
        jnp.maximum(guesses[:, 0], 0), guesses[:, 1], guesses[:, 2:]
    )


def _badness(violation: Array, tried: Array, valid: Array) -> Array:
    """-1 for the feasible, and above 0 for the others, of which a failure is among the worst."""
    infeasible = valid & (violation > 0)
    finite = infeasible & jnp.isfinite(violation)
    usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(finite, violation, jnp.nan)), nan=1.0)
    amounts = jnp.where(finite, jnp.log1p(violation / usual), 1.0)
    return jnp.where(infeasible | (tried & ~valid), 0.5 + jnp.minimum(amounts, 10), -1.0)


def _centre_and_unit(values: Array, known: Array) -> tuple[Array, Array]:
    """Each column's median, and a distance from it within which most of its values lie."""
    centre = jnp.nan_to_num(jnp.nanmedian(jnp.where(known, values, jnp.nan), 0))
    gaps = jnp.where(known & (values != centre), jnp.abs(values - centre), jnp.nan)
    return centre, 4 * jnp.nan_to_num(jnp.nanmedian(gaps, 0), nan=0.25)
