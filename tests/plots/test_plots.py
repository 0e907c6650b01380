import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from nichekit import Optimizer, UserError, plots
from nichekit_plugins.metrics import projected
from nichekit_plugins.reports.figures import by_title as figures

BOUNDS = ([0, 0], [1, 100])
POINTS, FITNESS = (
    np.array([[0.1, 10], [0.2, 20], [0.9, 10], [0.5, 50]]),
    np.array([1, 3, 2, -np.inf]),
)


@pytest.fixture
def axes():
    return Figure().add_subplot()


def test_a_grid_shows_the_best_of_each_cell(axes):
    shown = plots.heatmap(axes, POINTS, FITNESS, BOUNDS, 2).get_array()
    assert shown.tolist() == [[3, 2], [None, None]]


@pytest.mark.parametrize("most", [0, 10**6], ids=["by a tree", "by all pairs"])
def test_a_voronoi_cell_holds_the_places_that_are_nearest_to_its_centroid(most, axes, monkeypatch):
    monkeypatch.setattr("nichekit.plots.cells._MOST_DIFFERENCES", most)
    centroids, probes = np.random.default_rng(0).random((2, 40, 2))
    cells = plots.heatmap(axes, probes * [1, 100], np.arange(40), BOUNDS, centroids * [1, 100])
    for number, (probe, own) in enumerate(
        zip(probes, cdist(probes, centroids).argmin(1), strict=True)
    ):
        assert (
            cells.get_paths()[own].contains_point(probe * [1, 100])
            and cells.get_array()[own] >= number
        )


def test_the_share_of_cells_falls_with_fitness(axes):
    line = plots.cells_above(axes, POINTS, FITNESS, BOUNDS, 2)
    assert line.get_xydata().tolist() == [[2, 0.5], [3, 0.25], [3, 0]]


def test_parallel_axes_span_the_bounds_and_put_the_fittest_on_top(axes):
    lines = plots.parallel_axes(
        axes, [[1, 5, 0], [0, 10, 0]], [2, 1], (0, [1, 10, 2])
    ).get_segments()
    assert [line[:, 1].tolist() for line in lines] == [[0, 1, 0], [1, 0.5, 0]]


def test_a_picture_that_does_not_fit_is_refused(axes):
    with pytest.raises(UserError, match=r"not \(4, 3\). `parallel_axes`"):
        plots.heatmap(axes, np.ones((4, 3)), FITNESS, (0, 1))


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    "draw",
    [
        lambda axes, *shown: plots.scatter(axes, *shown),
        lambda axes, *shown: plots.parallel_axes(axes, *shown, vmin=0, vmax=9),
        lambda axes, *shown: plots.heatmap(axes, *shown, (0, 1), 4, vmin=0, vmax=9),
        lambda axes, x, y: plots.heatmap(
            axes, x, y, (0, 1), np.eye(3)[:, : x.shape[1]] * 0.5 + [[0.1], [0.2], [0.3]], vmax=9
        ),
        lambda axes, *shown: plots.cells_above(axes, *shown, (0, 1), 4),
    ],
)
@pytest.mark.slow
def test_every_picture_shows_one_descriptor_and_passes_over_failures_and_nobody(draw, size):
    def pixels(points, fitness):
        canvas = FigureCanvasAgg(Figure((2, 2)))
        drawn = draw(canvas.figure.add_subplot(), points, fitness)
        shown = canvas.print_to_buffer()[0]
        drawn.set_visible(False)
        return shown, canvas.print_to_buffer()[0]

    points, fitness = np.random.default_rng(0).random((9, size)), np.arange(9.0)
    shown, hidden = pixels(points, fitness)
    failed = np.vstack([points, np.full((1, size), np.nan), points[:1]]), np.r_[fitness, 1, -np.inf]
    assert shown != hidden and pixels(*failed)[0] == shown
    assert pixels(points[:0], fitness[:0])[0] != shown


def test_voronoi_cells_take_a_fixed_colour_scale(axes):
    centroids = np.random.default_rng(0).random((20, 2))
    assert plots.heatmap(axes, POINTS, FITNESS, BOUNDS, centroids, vmin=0, vmax=7).get_clim() == (
        0,
        7,
    )


def test_points_beyond_the_bounds_are_shown(axes):
    plots.scatter(axes, [[0.5, 50], [-2, 150]], [1, 2], BOUNDS)
    assert axes.get_xlim()[0] < -2 and axes.get_ylim()[1] > 150 and len(axes.lines) == 4
    plots.parallel_axes(lines := Figure().add_subplot(), [[-2, 150]], [1], BOUNDS)
    assert lines.get_ylim()[0] < -2 and lines.get_ylim()[1] > 1.5
    assert list(lines.get_yticks()) == [line.get_ydata()[0] for line in lines.lines] == [0, 1]


@pytest.mark.parametrize("grid", ["regular", "own", "cvt"])
@pytest.mark.slow
def test_a_reports_archive_has_the_cells_of_the_metric(grid):
    rng, high = np.random.default_rng(0), np.array([1, 100])
    edges = np.stack(np.meshgrid(np.arange(10) / 10, np.arange(5) / 5), -1).reshape(-1, 2)
    points = high * (edges if grid == "regular" else rng.random((50, 2)))
    metric = {
        "regular": projected(centroids="regular", shape=(10, 5)),
        "own": projected(centroids=high * rng.random((50, 2))),
        "cvt": projected(50, samples=500),
    }[grid]
    search = Optimizer(points, "ga", population_size=50, bounds=BOUNDS, metrics=[metric])
    search.ask()
    row = search.tell(rng.random(50), points)
    heat, curve = figures(search.result)["Archive"].axes
    best = heat.collections[0].get_array()
    assert best.sum() == pytest.approx(row["qd_score"]) and (
        grid != "regular" or best.count() == 50
    )
    assert best.count() / 50 == curve.lines[0].get_ydata()[0] == pytest.approx(row["coverage"])
