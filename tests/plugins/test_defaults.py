"""The parts that make the defaults work: each against a reference, and by how the search does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import nichekit
from nichekit import Space
from nichekit_plugins.surrogates import gaussian_process

UNIT = {"x": (0, 1), "y": (0, 1)}


def bowl(design):
    """Its parameters differ a millionfold in size."""
    genes = jnp.r_[design["large"] / 1e4, design["small"] / 1e-2]
    fitness = 1 - ((genes - 0.7) ** 2).mean() - 0.2 * (design["kind"] != 2)
    return fitness, {"x": genes[:4].mean(), "y": genes[4:].mean()}


BOWL = Space(large=Space.array(4, (0, 1e4)), small=Space.array(4, (0, 1e-2)), kind=list("abcd"))


def score(fitness, descriptors):
    best = np.zeros((10, 10))
    np.maximum.at(best, tuple(np.clip(np.asarray(descriptors) * 10, 0, 9).astype(int).T), fitness)
    return best.sum()


def archive_score(task, **settings):
    kept = nichekit.run(task, metrics=[], **settings).archive.population
    return score(kept.fitness, kept.descriptors)


@pytest.mark.slow
def test_the_defaults_beat_random_sampling_and_the_surrogate_beats_them():
    task = nichekit.function_task(bowl, BOWL, bounds=UNIT)
    random = score(*task.evaluate(jax.random.key(0), task.init(jax.random.key(0), 1250))[:2])
    plain = archive_score(task, evaluations=1250)
    assert plain > 1.2 * random
    assert archive_score(task, evaluations=500, reproduction="screened") > plain


@pytest.mark.slow
def test_the_infeasible_lead_to_a_region_that_sampling_cannot_find():
    def hidden(design):
        genes = design["genes"]
        return genes[0], genes[:2], {"violation": jnp.abs(genes[2:] - 0.3) - 0.05}

    task = nichekit.function_task(hidden, Space(genes=Space.array(8, (0, 1))))
    result = nichekit.run(task, evaluations=3000)
    assert len(result.archive) > 50
    assert np.abs(result.archive.population.genotypes["genes"][:, 2:] - 0.3).max() <= 0.05 + 1e-6


def offspring_of(task, parents, count):
    from nichekit_plugins.reproduction import adaptive

    loop = nichekit.Loop(task, lambda f, d: f, adaptive(), population_size=4, batch_size=count)
    given = jax.tree.map(lambda x: jnp.resize(x, (count, *x.shape[1:])), parents)
    return jax.jit(lambda key: loop.ask(loop.step(loop.init(key), given)))(jax.random.key(0))


def test_no_option_of_a_choice_is_nearer_than_another_and_no_offspring_is_a_clone():
    space = Space(kind=list("abcdefg"))
    task = nichekit.function_task(lambda design: (0.0, 0.0), space)
    counts = np.bincount(offspring_of(task, {"kind": jnp.array([1])}, 6000)["kind"], minlength=7)
    assert counts[1] == 0 and np.abs(np.delete(counts, 1) - 1000).max() < 120


def test_with_no_space_each_gene_steps_by_its_own_spread_and_keeps_its_type():
    first = {
        "w": jnp.array([[0.0, 0], [1e-4, 1e4]]),
        "n": jnp.array([0, 9]),
        "on": jnp.array([True, False]),
    }
    task = nichekit.Task(
        init=lambda key, count: jax.tree.map(lambda x: jnp.resize(x, (count, *x.shape[1:])), first),
        evaluate=lambda key, g: (jnp.zeros(len(g["n"])), g["w"]),
    )
    made = offspring_of(task, first, 2000)
    assert 1e7 < made["w"][:, 1].std() / made["w"][:, 0].std() < 1e9
    assert (
        made["n"].dtype == jnp.int32
        and made["on"].dtype == bool
        and len(set(made["n"].tolist())) > 5
    )


def test_the_gaussian_process_agrees_with_a_dense_one_and_finds_the_gene_that_matters():
    random = np.random.default_rng(0)
    points, queries = random.normal(size=(60, 3)), random.normal(size=(9, 3))
    targets, known = np.sin(2 * points[:, :1]), np.arange(60) % 5 > 0
    data = gaussian_process.Data(jnp.array(points), jnp.where(known[:, None], targets, 99), known)
    kernel = gaussian_process.Kernel(jnp.log(jnp.array([1.0, 2, 3])), jnp.log(0.05))

    def matern(a, b):
        r = np.sqrt(5) * cdist(a / [1, 2, 3], b / [1, 2, 3])
        return (1 + r + r**2 / 3) * np.exp(-r)

    covariance = matern(points[known], points[known]) + 0.0502 * np.eye(known.sum())
    expected = matern(queries, points[known]) @ np.linalg.solve(covariance, targets[known])
    np.testing.assert_allclose(gaussian_process.predict(kernel, data, queries), expected, atol=1e-3)
    lengths = gaussian_process.improve(gaussian_process.first_kernel(3), data, 40).log_lengths
    assert lengths[0] + 1 < min(lengths[1:])


@pytest.mark.parametrize("bounds", [(-2, 2), None])
@pytest.mark.slow
def test_an_annealed_search_keeps_the_best_that_it_has_seen(bounds):
    seen = []

    def recorded(genes):
        seen.append((-(genes**2).sum(), *genes[:2]))
        return seen[-1][0], genes[:2]

    task = nichekit.host_task(recorded, 4, bounds=bounds, fitness_offset=99, workers=0)
    result = nichekit.run(task, "dns_cma", generations=40, population_size=30, batch_size=60)
    assert result.archive.best.fitness == pytest.approx(max(seen)[0])
    assert len(result.archive) > len(result) and "best_ever_qd_score" not in result.metrics
    if bounds:
        table = np.array(seen)
        cells = cdist(table[:, 1:], result.centroids).argmin(1)
        best = [table[cells == cell, 0].max() for cell in set(cells)]
        np.testing.assert_allclose(np.sort(result.archive.population.fitness), sorted(best), 1e-5)


def test_the_archive_with_no_grid_keeps_what_dns_would():
    from nichekit_plugins.competition import dominated_novelty
    from nichekit_plugins.metrics import archive

    task = nichekit.function_task(lambda genes: (genes[2], genes[:2] * jnp.array([1, 1000])), 3)
    loop = nichekit.Loop(
        task, lambda f, d: f, lambda *_: None, population_size=4, batch_size=700, archive=archive()
    )
    batches = np.random.default_rng(0).random((2, 700, 3), np.float32)
    state = loop.init(jax.random.key(0))
    for batch in batches:
        state = jax.jit(loop.step)(state, batch)
    genes = np.array(list(itertools.chain(*batches)))
    scores = dominated_novelty(genes[:, 2], genes[:, :2] / np.ptp(genes[:, :2], axis=0))
    expected = genes[np.argsort(-scores)[:1024], 2]
    np.testing.assert_array_equal(np.sort(state.archive.fitness), np.sort(expected))


def test_a_search_that_was_saved_with_no_archive_goes_on_and_begins_one():
    def optimizer(*bindings):
        first = np.random.default_rng(0).random((4, 2))
        return nichekit.Optimizer(
            first, "annealed_dns", "gaussian", population_size=8, metrics=[], bindings=bindings
        )

    before, after = optimizer("run.archive = False"), optimizer()
    before.tell([9, 0, 0, 0], before.ask())
    before.save("saved.npz")
    after.restore("saved.npz")
    after.tell([1, 1, 1, 1], after.ask())
    assert len(after.result.archive) == 8 and after.result.archive.best.fitness == 9


def test_a_metric_that_only_looks_like_an_archive_is_not_taken_for_one():
    kept = nichekit.Metric(
        init=lambda key, context: context.population,
        measure=lambda *_: {},
        update=lambda state, population, offspring: jax.tree.map(lambda x: x[::-1], population),
    )
    result = nichekit.run(
        "arm", "ga", metrics=[kept], generations=0, population_size=4, batch_size=2
    )
    np.testing.assert_array_equal(result.archive.population.ids, [0, 1])
