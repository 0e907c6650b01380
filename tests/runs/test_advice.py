"""Runs that would otherwise be wrong in silence."""

import numpy as np
import pytest

import nichekit
from nichekit_plugins.competition import dns, map_elites, scaled
from nichekit_plugins.metrics import projected


def told(descriptors, competition="ga", fitness=None, **options):
    descriptors = np.reshape(descriptors, (len(descriptors), -1))
    options = {"population_size": len(descriptors), "metrics": []} | options
    search = nichekit.Optimizer(np.zeros((len(descriptors), 1)), competition, **options)
    search.ask()
    return search.tell(
        np.ones(len(descriptors)) if fitness is None else fitness, descriptors
    ), search


@pytest.mark.parametrize(
    ("low", "high", "count"),
    [(0, 100, 100), (0, 50, 50), (0, 41, 41), (-1, 1, 20), (-0.3, 0.7, 10)],
)
@pytest.mark.slow
def test_a_cell_owns_its_lower_edge(low, high, count):
    edges = np.linspace(low, high, count + 1)[:-1]
    row, _ = told(
        edges, map_elites("regular"), bounds=(low, high), metrics=[projected(count, "regular")]
    )
    assert (row["population_size"], row["coverage"]) == (count, 1)


@pytest.mark.slow
def test_a_change_of_unit_changes_no_cell():
    line = np.column_stack([np.full(256, 0.5), np.linspace(0, 1, 256)])
    options = {"competition": map_elites(samples=2000), "metrics": [projected(64, samples=2000)]}
    unit, _ = told(line, bounds=(0, 1), **options)
    assert told(line * [1, 5000], bounds=([0, 0], [1, 5000]), **options)[0] == unit
    assert 0.08 < unit["coverage"] < 0.2


@pytest.mark.slow
def test_unequal_ranges_warn_a_rule_of_distances_and_scaling_cures_that(caplog):
    points, fitness = np.random.default_rng(0).random((32, 2)), np.arange(32)
    plain = told(points, "dns", fitness, bounds=(0, 1))[1]
    wrapped = told(points * [1, 5000], scaled("dns"), fitness, bounds=([0, 0], [1, 5000]))[1]
    told(points * [1, 5000], "ga", bounds=([0, 0], [1, 5000]))
    np.testing.assert_allclose(*(s.result.population.scores for s in (plain, wrapped)), rtol=1e-4)
    assert not caplog.records
    for bounds in (([0, 0], [1, 5000]), None):
        told(points * [1, 5000], "dns", fitness, bounds=bounds)
    assert caplog.text.count("`scaled`") == 2


@pytest.mark.slow
def test_a_pair_for_each_descriptor_is_taken_or_named_as_the_cause(caplog):
    points = np.random.default_rng(0).uniform([-1, 0, 5], [1, 10, 6], (32, 3))
    for size, pairs in ((3, [(-1, 1), (0, 10), (5, 6)]), (1, [(-1, 1)]), (2, [(-1, 10), (-1, 10)])):
        bounds = told(points[:, :size], bounds=pairs)[1].result.task.bounds
        assert bounds == tuple(zip(*pairs, strict=True))
    assert not caplog.records
    told(points[:, :2], bounds=[(-1, 1), (0, 10)])
    assert len(caplog.records) == 1 and "bounds=([-1, 0], [1, 10])" in caplog.text


def test_a_negative_term_in_the_qd_score_names_the_offset(caplog):
    options = {"fitness": -np.ones(4), "bounds": (0, 4), "metrics": [projected(4, "regular")]}
    assert (
        told(np.arange(4), fitness_offset=1, **options)[0]["qd_score"] == 0 and not caplog.records
    )
    told(np.arange(4), **options)
    assert caplog.text.count("fitness_offset") == 1


def test_fitnesses_that_tie_only_in_32_bits_warn_once(caplog):
    _, search = told(np.arange(8), fitness=1e9 + np.arange(8), population_size=4)
    search.tell(1e9 + np.arange(8), search.ask())
    assert caplog.text.count("JAX_ENABLE_X64") == 1


def test_the_default_dns_keeps_spreading_over_a_plateau():
    task = nichekit.function_task(lambda x: (0.0, x), 2)
    options = {
        "generations": 100,
        "population_size": 16,
        "batch_size": 8,
        "bindings": ["iso_line.iso_sigma=0.1"],
    }
    default, strict = (
        nichekit.run(task, rule, **options).metrics["neighbour_distance"][-1]
        for rule in (dns(), dns(ties="strict"))
    )
    assert default > 1.5 * strict
