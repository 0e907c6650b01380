import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import nichekit
import nichekit_tasks
import references
from nichekit_plugins import competition
from nichekit_plugins.competition.pareto import pareto_scores
from nichekit_plugins.metrics import projected
from nichekit_plugins.reproduction import iso_line
from populations import Started, context, population, seeds

RULES = ["paper", "authors", "epsilon"]
SMALL = {"population_size": 16, "batch_size": 8}
pareto = jax.jit(pareto_scores)


@functools.cache
def started(name, dimensions=2, **settings):
    return Started(getattr(competition, name)(**settings), dimensions=dimensions)


@given(seeds)
def test_the_ga_scores_by_fitness(seed):
    fitness, descriptors = population(seed)
    np.testing.assert_array_equal(started("ga")(fitness, descriptors), fitness)


@pytest.mark.parametrize("spacing", [0.0, 0.137])
@given(seed=seeds)
@pytest.mark.slow
def test_spaced_dns_follows_its_formula(spacing, seed):
    both, weights = population(seed), {"spacing": spacing, "power": 1.5, "edge": 0.5, "rank": 0.1}
    expected = references.spaced_dns(*both, k=2, count=8, **weights)
    np.testing.assert_allclose(started("spaced_dns", k=2, **weights)(*both), expected, atol=1e-3)


@pytest.mark.parametrize("centroids", ["cvt", "random", "regular"])
@given(seed=seeds)
def test_map_elites_follows_the_definition(centroids, seed):
    rule, both = started("map_elites", centroids=centroids, samples=2000), population(seed)
    assert len(rule.state.grid.centroids) == 25
    expected = references.map_elites(*both, rule.state.grid.centroids)
    np.testing.assert_array_equal(rule(*both), expected)


def test_only_the_optimistic_variant_searches_on_the_metrics_grid():
    def grids(rule):
        metrics = [projected(16, "random")]
        loop = nichekit.Loop(nichekit_tasks.arm(), rule, iso_line(), metrics=metrics, **SMALL)
        state = loop.init(jax.random.key(0))
        return state.competition.grid.centroids, state.metrics[0].grid.centroids

    own, measured = grids(competition.map_elites("random"))
    assert not np.allclose(own, measured)
    np.testing.assert_array_equal(grids(competition.map_elites_optimistic()), [measured, measured])


@pytest.mark.parametrize(
    ("rule", "dimensions", "threshold"),
    [*((rule, 2, 0.22) for rule in RULES), ("paper", 2, 5.0), ("paper", 80, 3.5)],
)
@given(seed=seeds)
@pytest.mark.slow
def test_threshold_elites_follows_the_definition(rule, dimensions, threshold, seed):
    both = population(seed, dimensions=dimensions)
    scores = started("threshold_elites", dimensions, threshold=threshold, rule=rule)(*both)
    expected = references.threshold_elites(*both, threshold, rule, 15 if rule == "epsilon" else 3)
    np.testing.assert_array_equal(scores, expected)


@given(seeds)
def test_two_identical_offspring_never_both_survive(seed):
    fitness, descriptors = population(seed)
    fitness[[30, 35]], descriptors[35] = seed % 5 - 1, descriptors[30]
    rules = [started("threshold_elites", 2, threshold=0.22, rule=rule) for rule in RULES]
    for rule in (*rules, started("map_elites", centroids="random", samples=2000)):
        assert rule(fitness, descriptors)[[30, 35]].min() == -np.inf


@pytest.mark.parametrize(
    ("points", "threshold"),
    [
        (1, 0.025),
        (2, 0.01),
        (5, 0.1),
        (10, 0.5),
        (20, 0.5),
        (30, 0.5),
        (40, 0.5),
        (50, 1),
        (1000, 3),
    ],
)
def test_the_mazes_default_threshold_is_the_papers(points, threshold):
    given = context(hints=nichekit_tasks.maze(points).hints)
    assert competition.threshold_elites().init(None, given).threshold == pytest.approx(threshold)


@pytest.mark.parametrize("width", [1, 60])
def test_the_default_threshold_in_a_square_is_the_papers(width):
    given = replace(context(1024), bounds=(jnp.zeros(2), jnp.full(2, width)))
    threshold = competition.threshold_elites().init(None, given).threshold
    assert threshold == pytest.approx(0.5 * np.sqrt(width**2 / 1024))


def test_a_population_cut_by_fitness_warns_once(caplog):
    nichekit.run("arm", competition.threshold_elites(1e-5), metrics=[], generations=30, **SMALL)
    assert caplog.text.count("cut by fitness") == 1


@given(seeds)
def test_size_control_follows_the_definition(seed):
    rule = started("container_size_control", period=3)
    state, threshold = rule.state, float(rule.state.inner.threshold)
    for generation in range(4):
        both = population(seed + generation)
        scores, state = rule.compete(state, *both)
        settled = 25 * (generation % 3 > 0)
        expected = references.threshold_elites(*both, threshold, "paper", 3, settled=settled)
        np.testing.assert_array_equal(scores, expected)
        threshold *= 1 + 0.05 / 22.5 * (min(25, np.isfinite(expected).sum()) - 22.5)
        assert state.inner.threshold == pytest.approx(threshold, rel=1e-5)


@pytest.mark.parametrize("scale", [0.01, 1, 100])
@pytest.mark.slow
def test_size_control_reaches_its_target_and_holds_it(scale):
    task = nichekit.function_task(lambda x: (-jnp.std(x), scale * jnp.clip(x[:2], 0, 1)), 4)
    sizes = nichekit.run(
        task,
        "container_size_control",
        iso_line(0.05, 0.2),
        metrics=[],
        generations=3000,
        log_every=7,
        population_size=256,
        batch_size=64,
    ).metrics["population_size"]
    assert np.abs(sizes[len(sizes) // 2 :] / (0.9 * 256) - 1).max() < 0.1


@pytest.mark.parametrize(("k", "dimensions"), [(1, 2), (2, 2), (3, 80)])
@given(seed=seeds)
@pytest.mark.slow
def test_cluster_elites_follows_the_definition(k, dimensions, seed):
    rule = started("cluster_elites", dimensions, k=k)
    state, centroids = rule.state, []
    for generation in range(2):
        fitness, descriptors = population(seed + generation, dimensions=dimensions)
        scores, state = rule.compete(state, fitness, descriptors)
        joining = [i for i in references.living(fitness) if i >= 25 or not len(centroids)]
        joined = np.reshape([*centroids, *descriptors[joining]], (-1, dimensions))
        centroids = references.thin(joined, 25, k)
        np.testing.assert_array_equal(state.points[state.used], centroids)
        np.testing.assert_array_equal(
            scores, references.map_elites(fitness, descriptors, centroids)
        )


@given(seeds)
def test_pareto_scores_follow_the_definition(seed):
    fitness, descriptors = population(seed)
    arguments = (*descriptors.T, fitness > -np.inf)
    np.testing.assert_allclose(pareto(*arguments), references.pareto_scores(*arguments), atol=1e-5)


@given(seeds)
def test_the_novelty_family_follows_the_definitions(seed):
    fitness, descriptors = population(seed)
    novelty, beaten = references.novelty_and_beaten(fitness, descriptors, 5)
    ours = started("novelty_search", k=5)(fitness, descriptors)
    np.testing.assert_allclose(ours, novelty, rtol=1e-6)
    # Fronts turn on exact ties in novelty, so they are drawn from the float32 values just checked.
    for name, first in (("nslc", beaten), ("nsga2", fitness)):
        expected = references.pareto_scores(first, ours, fitness > -np.inf)
        np.testing.assert_allclose(started(name, k=5)(fitness, descriptors), expected, atol=1e-4)


@pytest.mark.parametrize(("alpha", "dimensions", "radius"), [(1.0, 2, 0.3), (2.0, 45, 2.8)])
@given(seed=seeds)
def test_fitness_sharing_follows_the_definition(alpha, dimensions, radius, seed):
    both = population(seed, dimensions=dimensions)
    scores = started("fitness_sharing", dimensions, radius=radius, alpha=alpha)(*both)
    np.testing.assert_allclose(scores, references.fitness_sharing(*both, radius, alpha), rtol=1e-5)
