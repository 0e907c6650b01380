"""Grids with a shape for each axis, or with the user's own centroids."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import nichekit
from nichekit_plugins import competition, metrics

SIZES = {"population_size": 64, "batch_size": 64, "generations": 60, "log_every": 60}
CENTROIDS = np.random.default_rng(0).random((17, 2)) * [2, 10]


def task(bounds=([0, 0], [2, 10])):
    def categorical(genes):
        fitness, category = 1 / (1 + genes[2] ** 2), jnp.floor(3 * (genes[0] % 1))
        objectives = jnp.stack([fitness, genes[2]])
        return fitness, jnp.stack([category, 10 * (genes[1] % 1)]), {"objectives": objectives}

    return nichekit.function_task(categorical, 3, bounds=bounds)


@pytest.mark.parametrize(
    "rule", [competition.map_elites, competition.annealed_grid, competition.mome]
)
@pytest.mark.slow
def test_each_category_and_bin_has_one_cell(rule):
    grid = {"centroids": "regular", "shape": (3, 20)}
    measured = [
        metrics.projected(**grid),
        metrics.best_ever(**grid),
        metrics.hypervolume([0, -9], **grid),
    ]
    result = nichekit.run(task(), rule(**grid), "gaussian", metrics=measured, **SIZES)
    cells = (result.population.descriptors * [1, 2]).astype(int)
    assert sorted(map(tuple, cells.tolist())) == list(np.ndindex(3, 20))
    assert result.metrics["coverage"][-1] == result.metrics["best_ever_coverage"][-1] == 1
    assert result.metrics["qd_score"][-1] == pytest.approx(result.population.fitness.sum(), 1e-5)


@pytest.mark.parametrize("bounds", [None, ([0, 0], [2, 10])])
@pytest.mark.slow
def test_own_centroids_keep_the_best_that_is_nearest_to_each_and_need_no_bounds(bounds):
    search = nichekit.Optimizer(
        points := np.random.default_rng(1).random((200, 2)) * [2, 10],
        competition.map_elites(CENTROIDS),
        bounds=bounds,
        metrics=[metrics.projected(centroids=CENTROIDS)],
    )
    row, cells = search.tell(np.arange(200), search.ask()), cdist(points, CENTROIDS).argmin(1)
    best = sorted(np.flatnonzero(cells == cell).max() for cell in set(cells))
    assert search.result.population.fitness.tolist() == best and row["qd_score"] == sum(best)
    search.result.plot("picture.png")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shape": (9, 9)}, "81 cells, and the population only 64 slots"),
        ({"shape": (3, 3, 3)}, "3 axes, and a descriptor has 2"),
        ({"shape": 5}, "must list each axis's bins"),
        ({"shape": (3, 0)}, "shape must be a whole number"),
        ({"centroids": "random", "shape": (3, 3)}, "is for a regular grid"),
        ({"centroids": np.ones((4, 3))}, r"centroids` must have shape \(C, 2\)"),
        ({"centroids": [[0, np.nan]]}, "finite numbers"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(settings, message):
    with pytest.raises(nichekit.UserError, match=message):
        nichekit.run(task(), competition.map_elites(**settings), metrics=[], **SIZES)
