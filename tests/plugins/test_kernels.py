"""The compiled tree, and the JAX bodies that other devices get in its place."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.distance import cdist

import references
from nichekit import UserError, kit
from nichekit_plugins import competition
from nichekit_plugins.geometry import neighbours
from nichekit_plugins.geometry.compiled import search, surface, threads, tree, walk
from populations import Started, as_on_a_gpu, context, population, seeds


@functools.cache
def fitter(ties):
    return as_on_a_gpu(lambda *both: neighbours.to_fitter(*both, 3, ties))


@pytest.mark.parametrize(
    ("ties", "count", "dimensions"),
    [("strict", 40, 2), ("inclusive", 40, 20), ("older", 40, 300), ("older", 2100, 2)],
)
@pytest.mark.slow
def test_the_plain_search_follows_the_definition(ties, count, dimensions):
    for seed in range(30 if count < 100 else 3):
        fitness, points = population(seed, count, dimensions)
        scores = np.where(
            fitness > -np.inf, neighbours.mean_distance(fitter(ties)(fitness, points)), -np.inf
        )
        np.testing.assert_allclose(
            scores[:40],
            references.dominated_novelty(fitness, points, 3, ties, range(40)),
            rtol=3e-6,
        )


@functools.cache
def both_ways(name, **settings):
    rule = getattr(competition, name)(**settings)
    own = Started(rule)
    return own, as_on_a_gpu(lambda *both: rule.compete(own.state, None, *both)[0])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *(
            ("threshold_elites", {"threshold": 0.22, "rule": r})
            for r in ("paper", "authors", "epsilon")
        ),
        ("cluster_elites", {}),
    ],
)
@given(seed=seeds)
@pytest.mark.slow
def test_the_plain_rules_pick_the_survivors_that_the_kernels_pick(name, settings, seed):
    compiled, plain = both_ways(name, **settings)
    np.testing.assert_array_equal(plain(*population(seed)), compiled(*population(seed)))


@pytest.mark.parametrize("rule", ["paper", "epsilon"])
def test_a_gpu_takes_the_turns_of_a_large_pool_in_blocks(rule, monkeypatch):
    monkeypatch.setattr("nichekit_plugins.geometry.tiles.TILE", 20)
    compiled, plain = both_ways.__wrapped__("threshold_elites", threshold=0.3, rule=rule)
    for seed in range(10):
        np.testing.assert_array_equal(plain(*population(seed)), compiled(*population(seed)))


def awkward(kind, count, dimensions):
    random = np.random.default_rng(0)
    fitness, points = random.normal(size=count), random.random((count, dimensions))
    if kind == "clones":
        fitness, points = fitness[np.arange(count) % 3], points[np.arange(count) % 3]
    elif kind == "cluster":
        points[count // 100 :] = 0.5 + 1e-5 * points[count // 100 :]
    elif kind == "line":
        points = points[:, :1] * np.ones(dimensions)
    if kind in ("line", "slope"):
        fitness = points.sum(1)
    return np.float32(fitness), np.float32(points)


@pytest.mark.parametrize("ties", ["strict", "older", "inclusive"])
@pytest.mark.parametrize("kind", ["clones", "cluster", "line", "slope"])
def test_awkward_populations_stay_exact(kind, ties):
    fitness, points = awkward(kind, 20_000, 3)
    some = np.r_[np.argsort(-fitness)[:5], 0:20_000:500]
    expected = references.dominated_novelty(fitness, points, 3, ties, some)
    np.testing.assert_allclose(
        competition.dominated_novelty(fitness, points, 3, ties)[some], expected, rtol=3e-6
    )


@pytest.mark.parametrize("kind", ["clones", "cluster", "line", "slope"])
def test_a_query_visits_few_leaves_of_an_awkward_population(kind, monkeypatch):
    fitness, points = awkward(kind, 20_000, 3)
    ranks = np.searchsorted(np.sort(-fitness), -fitness).astype("i4")
    built, visits = tree.build(points, ranks, ranks >= 0, None), []

    def visit(own, leaf, place, point, limit, by_index, best, found, squared):
        visits.append(leaf)
        gaps = ((own.blocks[leaf].T - point) ** 2).sum(1)[own.ranks[leaf] < limit]
        best[:] = np.sort([*best, *gaps])[:3]

    search.query_own_points(built, ranks, 3, False)  # compiled before its parts are replaced
    monkeypatch.setattr(walk, "_visit_leaf", visit)
    monkeypatch.setattr(
        walk, "_lower_bound", lambda own, node, x, *_: ((x.clip(*own.boxes[node]) - x) ** 2).sum()
    )
    for name in ("reach_in_tree", "may_improve", "_contains_reach"):
        monkeypatch.setattr(walk, name, getattr(walk, name).py_func)
    for i in range(0, 20_000, 200):
        best = np.full(3, np.inf, "f4")
        walk.query.py_func(
            built,
            points[i],
            points[i],
            ranks[i],
            False,
            best,
            np.zeros(3),
            walk.new_scratch(points.dtype),
        )
    assert 0 < len(visits) / 100 < 8


@pytest.mark.parametrize("offset", [0, 1e3])
def test_points_near_a_surface_are_searched_along_it_and_exactly(offset):
    random = np.random.default_rng(0)
    points = np.sin(random.normal(size=(700, 3)) @ random.normal(size=(3, 300)) / 2)
    points[::7] = points[1::7] + offset
    points, alive = np.float32(points), random.random(700) < 0.9
    points[5::50] = points[6::50]
    assert surface.find(points, alive) and not surface.find(random.random((700, 300)), alive)
    gaps = np.where(alive, cdist(points, points, "sqeuclidean"), np.inf)
    for queries in (points, points[:99]):
        found = neighbours.nearest_of(queries, points, 4, np.ones(len(queries), bool), alive)
        np.testing.assert_allclose(found.squared, np.sort(gaps)[: len(queries), :4], rtol=1e-5)
    fitness = np.where(alive, random.normal(size=700), -np.inf).astype("f4")
    scores = Started(competition.threshold_elites(3.0), size=600, batch=100, dimensions=300)(
        fitness, points
    )
    assert 50 < np.isfinite(scores).sum() < 600
    np.testing.assert_array_equal(
        scores, references.threshold_elites(fitness, points, 3.0, "paper", 3)
    )


def test_the_number_of_threads_changes_nothing(monkeypatch):
    both, found = awkward("slope", 5000, 2), []
    for count in (1, 5):
        monkeypatch.setattr(threads, "count", lambda work, count=count: count)
        found.append(search.nearest_fitter(*both, k=3, ties="older"))
    np.testing.assert_equal(*found)


def test_scores_have_gradients():
    fitness, points = (
        jnp.array([3.0, 2, 1, -jnp.inf]),
        jnp.array([[0.0, 0], [3, 4], [3, 4], [9, 9]]),
    )
    slopes = jax.grad(lambda x: competition.dominated_novelty(fitness, x, 1)[1:3].sum())(points)
    np.testing.assert_allclose(slopes, [[-0.6, -0.8], [0.6, 0.8], [0, 0], [0, 0]], rtol=1e-6)


@pytest.mark.slow
def test_64_bit_mode_keeps_its_digits():
    fitness, points = 1e9 + np.arange(50.0), 1e6 + np.random.default_rng(0).random((50, 2))
    with jax.enable_x64():
        scores = np.asarray(competition.dominated_novelty(fitness, points))
    np.testing.assert_allclose(
        scores, references.dominated_novelty(fitness, points, 3, "strict"), rtol=1e-12
    )


@pytest.mark.parametrize(("dimensions", "spoiled"), [(2, 200), (128, 1)])
def test_a_descriptor_that_is_not_finite_changes_no_other_score(dimensions, spoiled):
    random = np.random.default_rng(0)
    points = random.normal(size=(1280, 2)) @ random.normal(size=(2, dimensions))
    fitness = random.normal(size=1280)
    points[:spoiled, 0] = random.choice([np.nan, np.inf], spoiled)
    np.testing.assert_allclose(
        competition.dominated_novelty(fitness, points)[spoiled:],
        competition.dominated_novelty(fitness[spoiled:], points[spoiled:]),
        rtol=1e-5,
    )


@pytest.mark.parametrize("name", ["dns", "threshold_elites", "cluster_elites", "novelty_search"])
def test_lengths_that_differ_never_reach_a_kernel(name):
    rule = kit.component("competition", name)
    state = rule.init(key := jax.random.key(0), context())
    with pytest.raises(UserError, match="shape"):
        rule.compete(state, key, jnp.arange(200_000.0), jnp.ones((8, 2)))


def test_work_is_done_in_the_calling_thread_when_the_pool_has_shut_down(monkeypatch):
    (pool := ThreadPoolExecutor(1)).shutdown()
    monkeypatch.setattr(threads, "_pool", lambda: (pool, 2))
    threads.run_each((done := []).append, range(3))
    assert done == [0, 1, 2]


@pytest.mark.parametrize(("count", "compiled"), [(20, False), (100, True)])
def test_many_tiny_populations_stay_in_jax_and_get_the_same_scores(count, compiled):
    random = np.random.default_rng(0)
    given = random.normal(size=(32, count)), random.normal(size=(32, count, 2))
    many = jax.jit(jax.vmap(competition.dominated_novelty))
    assert ("custom_call @nichekit" in many.lower(*given).as_text()) == compiled
    each = [competition.dominated_novelty(*one) for one in zip(*given, strict=True)]
    np.testing.assert_allclose(many(*given), each, rtol=1e-6)
