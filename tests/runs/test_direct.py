import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import nichekit
from nichekit import files
from nichekit_plugins.competition import dns

SMALL = {"population_size": 16, "batch_size": 8, "generations": 20}


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_function_runs_without_bounds_to_a_result_that_plots_itself(size):
    result = nichekit.run(nichekit.function_task(lambda x: (-jnp.sum(x**2), x[:size]), 6), **SMALL)
    assert "neighbour_distance" in result.metrics and "qd_score" not in result.metrics
    assert result.metrics["max_fitness"][-1] > result.metrics["max_fitness"][0]
    np.testing.assert_allclose(
        result.population.fitness, -(result.population.genotypes**2).sum(1), rtol=1e-5
    )
    result.plot("plot.png")
    assert np.asarray(Image.open("plot.png")).std() > 10


def test_bounds_bring_the_projected_metrics():
    task = nichekit.function_task(lambda x: (1, [x[0], x[1]]), 2, bounds=(0, 1))
    metrics = nichekit.run(task, dns, **SMALL).metrics
    np.testing.assert_allclose(metrics["qd_score"], 1024 * metrics["coverage"], rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "competition", "message"),
    [
        (lambda x: x.sum(), "dns", r"must return \(fitness, descriptor\)"),
        (lambda x: (x, x), "dns", r"`fitness` must have shape \(\), but has shape \(3,\)"),
        (lambda x: (float(x[0]), x), "dns", "nichekit.Optimizer"),
        (lambda x: (x[0], x), "map_elites", "this task gives none"),
        (lambda x: (x[0], x), "dnss", "Did you mean 'dns'"),
    ],
)
def test_mistakes_are_named(function, competition, message):
    with pytest.raises(nichekit.UserError, match=message):
        nichekit.run(nichekit.function_task(function, 3), competition, **SMALL)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: nichekit.run("arm", popsize=3), "Did you mean 'population_size'"),
        (lambda: nichekit.Optimizer([[1.0]], bounds=(1, 0)), "low < high"),
        (lambda: nichekit.Optimizer([[np.nan]]), "must be finite"),
        (lambda: files.write_figure("plot.txt", Figure()), "such as .png"),
        (lambda: files.unflatten({"x": np.ones(1)}, {"x": np.ones(1, "f4")}), "JAX_ENABLE_X64"),
    ],
)
def test_a_mistake_is_named_at_once(mistake, message):
    with pytest.raises(nichekit.UserError, match=message):
        mistake()
