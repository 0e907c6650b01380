import pickle
import shutil
import signal
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import nichekit
import nichekit_tasks
from commands import SMALL as COMMAND_SIZES
from commands import assert_same_run, rows
from commands import nichekit as command
from nichekit import files
from nichekit_plugins.competition import dns

SMALL = {"population_size": 16, "batch_size": 8, "generations": 20}


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.slow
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


def bowl(genes):
    return -(genes**2).sum(), genes[:2]


BOWL = nichekit.function_task(bowl, 4)


def test_names_mean_what_they_mean_to_the_command():
    command(f"run arm threshold_elites_csc quick {COMMAND_SIZES} --out typed")
    nichekit.run(
        ["arm", "quick"],
        "threshold_elites_csc",
        out="called",
        bindings=["projected.cells=16"],
        **SMALL,
    )
    assert Path("called/config.gin").read_text() == Path("typed/config.gin").read_text()
    assert_same_run("typed", "called")


@pytest.mark.reports
@pytest.mark.slow
def test_a_folder_from_python_opens_reports_and_goes_on_with_the_same_parts():
    whole = nichekit.run(BOWL, dns(k=2), **SMALL | {"generations": 35})
    nichekit.run(BOWL, dns(k=2), out="run", resume=True, **SMALL)
    for wrong, message in (
        ({"seed": 1}, "run.seed = 0, not 1"),
        ({"competition": dns(k=4)}, "k = 2, not 4"),
    ):
        with pytest.raises(nichekit.UserError, match=message):
            nichekit.run(BOWL, **{"competition": dns(k=2)} | wrong, out="run", resume=True)
    assert "came from Python" in command("resume run", 2)
    nichekit.run(BOWL, dns(k=2), generations=35, out="run", resume=True)
    whole.save("saved")
    assert_same_run("run", "saved")
    Path("run/report.html").unlink()
    assert "Wrote" in command("report run")
    loaded = nichekit.load("run")
    np.testing.assert_equal(files.flatten(loaded.state), files.flatten(whole.state))
    with pytest.raises(nichekit.UserError, match="came from Python"):
        loaded.task.evaluate(None, None)


@pytest.mark.parametrize("by_signal", [True, False])
@pytest.mark.slow
def test_ctrl_c_saves_a_run_that_has_no_folder(by_signal):
    def interrupt(row):
        if row["generation"] == 10:
            if not by_signal:
                raise KeyboardInterrupt
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as stop:
        nichekit.run(BOWL, observers=[interrupt], **SMALL)
    assert stop.value.result.metrics["generation"].tolist() == [0, 10]
    resumed = nichekit.run(BOWL, out=stop.value.folder, resume=True)
    np.testing.assert_equal(resumed.metrics, nichekit.run(BOWL, **SMALL).metrics)


def test_observers_are_called_in_the_order_given(capsys):
    seen = []
    observers = [lambda row, final, n=n: seen.append((n, final)) for n in range(12)]
    nichekit.run(BOWL, observers=observers, progress=True, **SMALL | {"generations": 10})
    assert seen == [(n, final) for final in (False, True) for n in range(12)]
    assert "generation 10/10" in capsys.readouterr().out


@pytest.mark.parametrize("count", [1, 21])
def test_every_initial_genotype_is_evaluated_and_competes(count):
    initial = np.random.default_rng(0).normal(size=(count, 4))
    result = nichekit.run(BOWL, "ga", initial=initial, **SMALL | {"generations": 0})
    np.testing.assert_allclose(
        np.sort(result.population.fitness), np.sort(-(initial**2).sum(1))[-16:], rtol=1e-5
    )
    assert (
        result.metrics["evaluations"].tolist(),
        result.metrics["invalid_evaluations"].tolist(),
    ) == ([count], [0])


@pytest.mark.slow
def test_a_result_a_folder_and_a_config_give_the_same_warm_start():
    options = SMALL | {"bindings": ["projected.cells=16"]}
    first = nichekit.run("arm", "ga", out="first", **options)
    nichekit.run("arm", "ga", initial=first, out="result", **options)
    nichekit.run("arm", "ga", initial="first", out="folder", **options)
    command(f"run arm ga -b \"run.initial='first'\" {COMMAND_SIZES} --out config")
    shutil.rmtree("first")
    command("run config/config.gin --out again")
    for other in ("folder", "config", "again"):
        assert_same_run("result", other)
    assert rows("result")[0]["max_fitness"] == first.metrics["max_fitness"][-1]
    for initial, message in (
        (np.ones((3, 9)), r"shape \(n, 10\)"),
        ([[np.nan] * 10], "finite"),
        ("absent", "there is no"),
    ):
        with pytest.raises(nichekit.UserError, match=message):
            nichekit.run("arm", initial=initial, out="never", **SMALL)
    assert not Path("never").exists()


def test_a_result_shows_its_individuals_and_crosses_to_another_process():
    lock = threading.Lock()  # which cannot be pickled

    def function(genes):
        with lock:
            return *bowl(genes), {"cost": genes[3]}

    result = nichekit.run(
        nichekit.function_task(function, 4, bounds=(0, 1), fitness_offset=9),
        "map_elites_regular",
        metrics=[],
        **SMALL,
    )
    frame, own = result.to_frame(), result.population
    assert list(frame)[:3] == ["fitness", "descriptor_0", "descriptor_1"] and len(frame) == len(
        own.fitness
    )
    assert (frame["cost"] == frame["gene_3"]).all() and result.best.fitness == frame[
        "fitness"
    ].max()
    np.testing.assert_array_equal(
        result.nearest(own.descriptors[2] + 1e-5).genotype, own.genotypes[2]
    )
    arrived = pickle.loads(pickle.dumps(result))
    assert arrived.to_frame().equals(frame) and arrived.task.bounds == (0, 1)
    assert arrived.state.competition.grid.centroids.shape == (16, 2)
    assert (
        pickle.loads(pickle.dumps(nichekit.run(BOWL, **SMALL)))
        .task.evaluate(jax.random.key(0), own.genotypes)
        .fitness.shape
        == own.fitness.shape
    )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: nichekit_tasks.arm(4, noise=0.5), "task's noise = 0, not 0.5"),
        (lambda: nichekit_tasks.sphere(4), "task's factory = 'arm', not 'sphere'"),
    ],
)
@pytest.mark.slow
def test_resuming_refuses_a_bundled_task_with_other_settings(other, message, caplog):
    sizes = {"population_size": 8, "batch_size": 8, "metrics": [], "out": "out", "resume": True}
    nichekit.run(nichekit_tasks.arm(4), "ga", generations=0, **sizes)
    with pytest.raises(nichekit.UserError, match=message):
        nichekit.run(other(), "ga", generations=1, **sizes)
    nichekit.run(nichekit_tasks.arm(dimensions=4), "ga", generations=1, **sizes)
    assert "differs" not in caplog.text


@pytest.mark.slow
def test_resuming_warns_if_the_users_function_has_changed(caplog):
    def run(target):
        task = nichekit.function_task(lambda genes: (-abs(genes[0] - target), genes), 2)
        sizes = {"population_size": 8, "batch_size": 8, "metrics": [], "generations": 1}
        nichekit.run(task, "ga", out="out", resume=True, **sizes)
        return "code or data of the task differs" in caplog.text

    assert [run(0.25), run(0.25), run(0.5)] == [False, False, True]


def test_invalid_evaluations_are_counted_in_the_unit_of_evaluations(caplog):
    task = nichekit.function_task(lambda genes, key: (np.nan * genes[0], genes), 2)
    sizes = {"population_size": 8, "batch_size": 8, "metrics": [], "generations": 0}
    metrics = nichekit.run(task, "ga", repeats=4, **sizes).metrics
    assert metrics["invalid_evaluations"] == metrics["evaluations"] == 32
    assert "every evaluation was invalid" in caplog.text
