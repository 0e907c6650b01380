import jax
import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.distance import cdist

from nichekit import UserError
from nichekit.engine import contracts
from nichekit_plugins.geometry import distances, grids, neighbours, rank_features
from nichekit_plugins.geometry.compiled import search
from populations import population, seeds

others = jax.jit(neighbours.nearest_others, static_argnums=2)
bounds_of = jax.jit(lambda x: distances.lower_bounds(x, x, np.ones(len(x), bool)))


@pytest.mark.parametrize("k", [2, 15])
@given(seed=seeds)
@pytest.mark.slow
def test_of_equally_near_neighbours_the_earlier_comes_first(k, seed):
    fitness, points = population(seed, 400)
    points, alive = np.round(points * 16) / 16, fitness > -np.inf
    gaps = np.where(
        alive & alive[:, None] & ~np.eye(400, dtype=bool), cdist(points, points), np.inf
    )
    found, real = others(points, alive, k), np.sort(gaps)[:, :k] < np.inf
    np.testing.assert_array_equal(found.squared < np.inf, real)
    np.testing.assert_array_equal(found.indices[real], np.argsort(gaps, stable=True)[:, :k][real])


@pytest.mark.parametrize("dimensions", [3, 40, 600])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_lower_bounds_are_never_too_high(dimensions, offset):
    points = np.float32(np.random.default_rng(0).normal(size=(300, dimensions)))
    points[::2] += offset
    exact, bounds = cdist(points, points, "sqeuclidean"), np.asarray(bounds_of(points))
    assert (bounds <= exact).all()
    assert offset or np.allclose(bounds, exact, rtol=1e-3)


@pytest.mark.parametrize("layout", ["uniform", "clustered", "duplicated"])
@pytest.mark.parametrize("order", ["random", "smooth", "plateaus", "by cluster"])
@pytest.mark.slow
def test_trees_find_the_nearest_in_each_prefix(layout, order):
    random, count = np.random.default_rng(0), 3000
    points, cluster = random.uniform(size=(count, 2)), random.integers(12, size=count)
    if layout != "uniform":
        points = points[cluster] + (layout == "clustered") * 1e-3 * points
    badness = {
        "random": random.normal(size=count),
        "smooth": -np.linalg.norm(points - 0.5, axis=1),
        "plateaus": cluster,
        "by cluster": cluster + random.uniform(size=count),
    }[order]
    points, badness = points[np.argsort(badness)], np.sort(badness)
    limits = np.searchsorted(badness, badness)
    gaps = np.where(
        np.arange(count) < limits[:, None], cdist(points, points, "sqeuclidean"), np.inf
    )
    found = search.nearest_within(points, np.arange(count, dtype="i4"), limits.astype("i4"), k=3)
    np.testing.assert_allclose(found[0], np.sort(gaps)[:, :3])


def test_a_regular_grids_arithmetic_finds_the_nearest_centroid():
    grid = grids.make_grid(None, "regular", 125, contracts.bounds(([-1, 0, 5], [1, 9, 6]), 3), 0)
    points = np.float32(np.random.default_rng(0).uniform([-2, -1, 4], [2, 10, 7], (500, 3)))
    np.testing.assert_array_equal(grid.cells(points, None), cdist(points, grid.centroids).argmin(1))


@pytest.mark.parametrize(("dimensions", "message"), [(2, "961 or 1024"), (60, "2\\^60 cells")])
def test_an_impossible_regular_grid_is_refused(dimensions, message):
    with pytest.raises(UserError, match=message):
        grids.make_grid(None, "regular", 1000, contracts.bounds((0, 1), dimensions), 0)


@pytest.mark.parametrize("dimensions", [2, 60])
@pytest.mark.slow
def test_a_cvt_has_cells_of_like_size_and_beats_random_points(dimensions):
    box = contracts.bounds((-1, 3), dimensions)
    probes = np.random.default_rng(0).uniform(-1, 3, (20_000, dimensions))
    cvt, random = (
        cdist(probes, grids.make_grid(jax.random.key(0), kind, 50, box, 10_000).centroids)
        for kind in ("cvt", "random")
    )
    assert np.bincount(cvt.argmin(1), minlength=50).min() > 0.4 * 20_000 / 50
    assert cvt.min(1).mean() < 0.85 * random.min(1).mean()


@pytest.mark.parametrize("filled", [1, 2, 4, 8])
def test_depth_tells_how_many_dimensions_are_filled(filled):
    points = np.zeros((1000, 8), "f4")
    points[:, :filled] = np.random.default_rng(0).uniform(size=(1000, filled))
    around = others(points, np.ones(1000, bool), 8)
    assert rank_features.dimension_score(around) == pytest.approx(max(1 - 2.2 / filled, 0), abs=0.1)
    assert rank_features.dimension_score(others(0 * points, np.ones(1000, bool), 8)) == 0
