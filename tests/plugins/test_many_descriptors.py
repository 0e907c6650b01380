"""Discount Model Search, the self-tuning field, and the tasks that they are measured on."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings

import nichekit
import nichekit_tasks
import references
from nichekit_plugins import competition, metrics, reproduction
from nichekit_plugins.competition import discount_network as networks
from populations import Started, population, seeds

KEY = jax.random.key(0)


@pytest.mark.parametrize(("genes", "blocks"), [(100, 10), (100, 1), (11, 4), (7, 2), (6, 6)])
def test_each_descriptor_sums_one_block_of_clipped_genes(genes, blocks):
    rows = np.float32(4 * np.random.default_rng(0).normal(size=(5, genes)))
    clipped, block = (
        np.where(abs(rows) > 5.12, 5.12 / rows, rows),
        -(-(np.arange(genes) + 1) * blocks // genes) - 1,
    )
    for make in (nichekit_tasks.sphere, nichekit_tasks.rastrigin, nichekit_tasks.sphere_benchmark):
        task = make(genes, blocks)
        np.testing.assert_allclose(
            task.evaluate(KEY, rows).descriptors, clipped @ np.eye(blocks)[block], atol=1e-4
        )
        np.testing.assert_allclose(task.bounds, np.outer([-5.12, 5.12], np.bincount(block)))
    with pytest.raises(nichekit.UserError, match="descriptors"):
        nichekit_tasks.sphere(genes, genes + 1)


def by_hand(layers, points):
    for weights, biases in layers:
        points = (
            np.maximum(points, 0) @ weights + biases
            if len(weights) > 2
            else points @ weights + biases
        )
    return points[:, 0]


@pytest.fixture(scope="module")
def discounts():
    return Started(competition.dms(fitness_range=(-2, 2), centroids="regular"))


@settings(max_examples=10)
@given(seed=seeds)
@pytest.mark.slow
def test_dms_keeps_a_grids_elites_and_notes_the_gain_on_its_network(discounts, seed):
    fitness, descriptors = population(seed)
    scores, state, notes = discounts.compete(discounts.state, fitness, descriptors)
    cells = np.asarray(state.grid.cells(descriptors, None))
    np.testing.assert_array_equal(
        scores, references.map_elites(fitness, cells[:, None], np.arange(25)[:, None])
    )
    thresholds = 4 * by_hand(discounts.state.network.layers, 2 * descriptors - 1) - 2
    np.testing.assert_allclose(notes["improvement"][25:], (fitness - thresholds)[25:], atol=1e-5)
    assert abs(thresholds + 2).max() < 0.5 and all(
        np.isfinite(x).all() for x in jax.tree.leaves(state.network)
    )


def test_its_thresholds_rise_where_offspring_fall_and_stay_low_in_empty_cells(discounts):
    random, state = np.random.default_rng(0), discounts.state
    for _ in range(200):
        state = discounts.compete(state, np.ones(40, "f4"), 0.4 * random.random((40, 2), "f4"))[1]
    visited, empty = 4 * by_hand(state.network.layers, np.array([[-0.6, -0.6], [0.8, 0.8]])) - 2
    assert visited > 0.6 and abs(empty + 2) < 0.2  # no target pulls a visited place down


@pytest.mark.parametrize(("target", "epochs"), [(0.0, 1), (100.0, 5)])
def test_training_goes_by_minibatches_of_the_used_rows_until_the_error_is_small(target, epochs):
    used, points = np.arange(200) % 3 == 0, np.random.default_rng(0).random((200, 2))
    points[~used], train = np.nan, jax.jit(networks.train)
    network = train(networks.init(KEY, 2), KEY, points, np.where(used, target, np.nan), used)
    assert network.adam[0].count == 3 * epochs and np.isfinite(network.layers[0][0]).all()


def test_a_competition_can_search_on_the_metrics_grid():
    sizes = {"population_size": 20, "batch_size": 8, "generations": 1}
    grid = metrics.projected(16, samples=100)
    state = nichekit.run(
        "arm", competition.annealed_grid(centroids="metric"), metrics=[grid], **sizes
    ).state
    np.testing.assert_array_equal(state.competition.grid.centroids, state.metrics[0].grid.centroids)
    with pytest.raises(nichekit.UserError, match="no grid"):
        nichekit.run("arm", competition.dms(centroids="metric"), metrics=[], **sizes)
    with pytest.raises(nichekit.UserError, match="centroids"):
        metrics.projected(centroids="metric")


def searched(task, width="auto", generations=500, rule=None, operator=None):
    rule = rule or competition.annealed_dns(rate="auto", width=width)
    sizes = {
        "population_size": 400,
        "batch_size": 144,
        "generations": generations,
        "log_every": 100,
    }
    measured = [metrics.best_ever(400, samples=4000)] if task.bounds else []
    return nichekit.run(
        task, rule, operator or reproduction.cma(0.5), metrics=measured, **sizes
    ).metrics


@pytest.mark.slow
def test_a_field_that_tunes_itself_beats_the_fixed_one_in_many_dimensions():
    task = nichekit_tasks.sphere_benchmark(40, 10)
    tuned, fixed = searched(task), searched(task, 1.0)
    assert tuned["best_ever_qd_score"][-1] > 1.1 * fixed["best_ever_qd_score"][-1]
    assert 0.3 < tuned["width"][-1] < 0.75 and "width" not in fixed
    assert tuned["rate"][-1] < tuned["rate"][1]


@pytest.mark.slow
def test_dms_beats_map_elites_in_many_dimensions():
    task = nichekit_tasks.sphere_benchmark(40, 10)
    learned = searched(task, rule=competition.dms(centroids="metric"))
    plain = searched(
        task, rule=competition.map_elites("metric"), operator=reproduction.iso_line(0.5, 0.2)
    )
    assert learned["best_ever_qd_score"][-1] > 1.2 * plain["best_ever_qd_score"][-1]


@pytest.mark.slow
def test_it_needs_no_bounds_and_no_unit():
    task = replace(nichekit_tasks.sphere_benchmark(40, 10), bounds=None)

    def evaluate(key, genes):
        found = task.evaluate(key, genes)
        return found.fitness * 1024, found.descriptors / 4096

    one, other = (
        searched(own, generations=100) for own in (task, replace(task, evaluate=evaluate))
    )
    for name in ("width", "rate"):
        np.testing.assert_allclose(one[name], other[name], rtol=0.1)


def test_a_population_of_clones_leaves_both_within_reason():
    found = searched(nichekit.function_task(lambda genes: (0.0, 0 * genes), 2), generations=300)
    assert 0.149 < found["width"][-1] < 2.01 and 0.0099 < found["rate"][-1] < 0.11


@pytest.mark.parametrize("rule", ["annealed_dns", "annealed_grid", "dms"])
def test_one_penalty_in_the_first_batch_does_not_set_the_lowest_threshold(rule):
    own = Started(getattr(competition, rule)())
    fitness = np.r_[np.full(25, -np.inf), np.linspace(-30, -20, 14), -1e9].astype("f4")
    state = own.compete(own.state, fitness, np.full((40, 2), 0.5, "f4"))[1]
    assert (state.thresholds if rule == "annealed_grid" else state.lowest).min() == -40
