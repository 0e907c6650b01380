import jax
import numpy as np
import pytest
from hypothesis import given
from ribs.archives import DNSArchive

import nichekit
import references
from nichekit_plugins.competition import dns, dominated_novelty
from populations import population, seeds

TIES = ["strict", "inclusive", "older"]


def assert_exact(fitness, descriptors, k=3, ties="strict", sample=None):
    fitness, descriptors = np.float32(fitness), np.float32(descriptors)
    queries = np.arange(len(fitness))
    if sample:  # the fittest have the fewest candidates, and take the rarest paths
        queries = np.r_[np.argsort(-fitness)[:20], queries[:: len(fitness) // sample]]
    expected = references.dominated_novelty(fitness, descriptors, k, ties, queries)
    scores = np.asarray(dominated_novelty(fitness, descriptors, k=k, ties=ties))
    np.testing.assert_allclose(scores[queries], expected, rtol=3e-6)


@pytest.mark.parametrize(
    ("ties", "k", "dimensions"),
    [*((ties, 3, 2) for ties in TIES), ("strict", 1, 1), ("older", 5, 20), ("inclusive", 50, 3)],
)
@given(seed=seeds)
@pytest.mark.slow
def test_scores_follow_the_definition(ties, k, dimensions, seed):
    assert_exact(*population(seed, dimensions=dimensions), k, ties)


@pytest.mark.parametrize("dimensions", [2, 60, 300])
def test_the_papers_size_follows_the_definition(dimensions):
    for seed in range(12):
        assert_exact(*population(seed, 1280, dimensions), sample=100)


@pytest.mark.parametrize("dimensions", [2, 60, 300])
def test_close_neighbours_far_from_the_origin_keep_their_distances(dimensions):
    random = np.random.default_rng(0)
    centres = 1000 * random.uniform(size=(20, dimensions))
    points = centres[random.integers(20, size=1280)] + 0.01 * random.normal(size=(1280, dimensions))
    assert_exact(random.normal(size=1280), points, sample=200)


@pytest.mark.parametrize(("count", "dimensions"), [(2500, 2), (4500, 12), (6000, 3)])
def test_populations_larger_than_a_tile(count, dimensions):
    for seed in range(6):
        assert_exact(*population(seed, count, dimensions), ties="inclusive", sample=100)


def test_inclusive_ties_match_pyribs():
    fitness, descriptors = population(0)
    fitness = np.round(np.nan_to_num(fitness, neginf=0))
    archive = DNSArchive(solution_dim=1, measure_dim=2, capacity=40, k_neighbors=3)
    ours = dominated_novelty(fitness, descriptors, ties="inclusive")
    np.testing.assert_allclose(ours, archive.compute_dns(descriptors, fitness), rtol=1e-6)


def test_lists_integers_and_junk_in_empty_slots():
    scores = dominated_novelty([1, 2, -np.inf, 3], [[0, 0], [3, 4], [np.nan, np.inf], [6, 8]], k=1)
    assert scores.tolist() == [5, 5, -np.inf, np.inf]
    assert dominated_novelty([1], [[0]]).tolist() == [np.inf]


def test_vmap_scores_each_population_alone():
    both = [population(seed) for seed in range(8)]
    scores = jax.vmap(dominated_novelty)(*map(np.stack, zip(*both, strict=True)))
    np.testing.assert_allclose(scores, [dominated_novelty(*one) for one in both], rtol=1e-6)


@pytest.mark.parametrize("dimensions", [2, 6, 500])
def test_memory_grows_linearly(dimensions):
    def temporary_bytes(count):
        shapes = (
            jax.ShapeDtypeStruct(shape, np.float32) for shape in [(count,), (count, dimensions)]
        )
        compiled = jax.jit(dominated_novelty).lower(*shapes).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(200_000) < 1e8 + 200_000 * (100 + 20 * dimensions)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 2.5}, "k must be"),
        ({"ties": "oldr"}, "Did you mean 'older'"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dominated_novelty([1.0], [[1.0]], **arguments)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"`descriptors` must have shape \(3, D\).*\(3,\)"):
        dominated_novelty(np.ones(3), np.ones(3))


@pytest.mark.parametrize(("ties", "warnings"), [("strict", 1), ("older", 0)])
@pytest.mark.slow
def test_a_plateau_warns_once_and_names_the_cure(ties, warnings, caplog):
    task = nichekit.function_task(lambda x: (0.0, x), 2)
    nichekit.run(task, dns(ties=ties), generations=30, population_size=16, batch_size=8)
    assert caplog.text.count("ties='older'") == warnings
