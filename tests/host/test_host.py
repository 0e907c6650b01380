import dataclasses
import importlib
import os
import signal
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import nichekit
from commands import SMALL, assert_same_run, rows
from commands import nichekit as command
from nichekit.host import pools, workers

SIZES = {"population_size": 16, "batch_size": 8, "generations": 3, "log_every": 1}
PLUGIN = """
import os, pathlib, numpy as np, nichekit

def simulate(genes, seed):
    with open(os.environ["CALLS"], "a") as calls:
        calls.write(".")
    if 40 < os.path.getsize(calls.name) and pathlib.Path(calls.name + "-broken").exists():
        raise OSError("no licence")
    return np.random.default_rng(seed).normal() - genes.sum(), genes[:2], {"steps": 3}

def mine():
    return nichekit.host_task(simulate, 3, bounds=(0, 1), fitness_offset=20, workers=1)

@nichekit.hookimpl
def nichekit_tasks():
    return {"mine": mine}
"""


def noisy():
    def function(genes, seed):
        assert type(genes) is np.ndarray and type(seed) is int
        return np.random.default_rng(seed).normal() + genes.sum(), list(genes[:2])

    return function


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers():
    from distributed import Client, LocalCluster

    local = {
        "processes": False,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "protocol": "tcp://",
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        first, *others = (
            nichekit.run(nichekit.host_task(noisy(), 3, workers=w), "ga", metrics=[], **SIZES)
            for w in (0, 3, client)
        )
    for other in others:
        np.testing.assert_array_equal(other.population.fitness, first.population.fitness)
    assert len(set((first.population.fitness - first.population.genotypes.sum(1)).round(4))) == 16


def test_an_exception_a_time_out_or_a_dead_worker_spoils_one_evaluation_and_is_shown_once(caplog):
    def function(genes):
        what = int(genes[0])
        if what == 1:
            raise KeyError("my fault")
        if what == 2:
            time.sleep(600)
        if what == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return {4: (None, None), 5: (1.0, [1, 2, 3])}.get(what, (1.0, genes))

    task = nichekit.host_task(function, 2, workers=2, timeout=2)
    genotypes = np.float32([[what, 0] for what in (0, 1, 2, 3, 4, 5, 1, 3, 0)])
    fitness = task.evaluate(jax.random.key(0), genotypes).fitness
    assert np.isfinite(fitness).tolist() == [True, *[False] * 7, True]
    for text in ('raise KeyError("my fault")', "more than 2 s", "process died", "had the shapes"):
        assert caplog.text.count(text) == 1
    assert "workers.py" not in caplog.text


@pytest.mark.reports
@pytest.mark.slow
def test_the_command_runs_saves_when_batches_keep_failing_resumes_and_reports(monkeypatch):
    Path("mine.py").write_text(PLUGIN)
    monkeypatch.setenv("CALLS", str(calls := Path("calls").absolute()))
    line = f"mine.py ga {SMALL} -b run.log_every=1 --generations 12"
    Path("calls-broken").touch()
    output = command(f"run {line} --out broken", 2)
    assert "3 batches running: OSError: no licence" in output and "is saved in broken" in output
    assert rows("broken")[-1]["generation"] == 7
    Path("calls-broken").unlink()
    command("resume broken")
    assert rows("broken")[-1]["invalid_evaluations"] == 24
    command(f"run {line} --out whole")
    command(f"sweep {line} --seeds 1 --workers 1 --out sweep")
    assert_same_run("whole", "sweep/base/seed-0")
    before = calls.stat().st_size
    command("report whole")
    assert (
        set(nichekit.load("whole").population.extras["steps"]) == {3}
        and calls.stat().st_size == before
    )


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda genes: 1 / 0, {}, r"(?s)failed on all 64.*ZeroDivisionError"),
        (lambda genes: 1.0, {}, r"must return \(fitness, descriptor\)"),
        (lambda genes: 1.0, {"timeout": 1}, "needs another process"),
        (lambda genes: 1.0, {"workers": -1}, "workers must be"),
    ],
)
def test_a_function_that_cannot_work_is_refused_before_a_folder_is_made(function, options, message):
    with pytest.raises(nichekit.UserError, match=message):
        nichekit.run(
            nichekit.host_task(function, 2, **{"workers": 0} | options), out="never", **SIZES
        )
    assert not Path("never").exists()


def test_numpy_where_jax_is_needed_gets_two_lines_that_point_here():
    task = nichekit.Task(
        init=lambda key, count: jax.random.uniform(key, (count, 2)),
        evaluate=lambda key, x: (np.sum(np.asarray(x), 1), x),
    )
    with pytest.raises(nichekit.UserError, match="cannot trace") as caught:
        nichekit.run(task, **SIZES)
    assert "host_task" in str(caught.value).splitlines()[1] and str(caught.value).count("\n") == 1


ONCE = {"generations": 0, "population_size": 4, "batch_size": 4, "metrics": []}


def penalised(genes):
    return genes[0], genes[:2], {"penalty": max(0, float(genes[0]) - 0.5), "steps": 3}


def test_an_extra_that_is_first_an_integer_is_never_cut_and_costs_no_evaluation():
    calls = []

    def task():
        def counted(genes):
            calls.append(genes)
            return penalised(genes)

        return nichekit.host_task(counted, lambda key: np.full(2, 0.45), workers=0)

    def run(**more):
        return nichekit.run(task(), "ga", "gaussian", out="out", **SIZES | {"metrics": []} | more)

    assert run().metrics["evaluations"][-1] == len(calls) == 32
    own = run(resume=True, generations=5).population
    assert own.extras["penalty"].max() > 0 and own.extras["steps"].dtype == np.int32
    np.testing.assert_allclose(own.extras["penalty"], np.maximum(own.fitness - 0.5, 0), atol=1e-7)


@pytest.mark.slow
def test_a_second_run_sees_what_the_function_holds_now_and_the_same_one_keeps_its_workers():
    held = {"weight": 1.0}
    task = nichekit.host_task(lambda g: (held["weight"], g, {"pid": os.getpid()}), 2, workers=1)
    first, same = (nichekit.run(task, "ga", **ONCE).best for _ in range(2))
    held["weight"] = 5.0
    assert nichekit.run(task, "ga", **ONCE).best.fitness == 5
    assert first.fitness == 1 and first.extras["pid"] == same.extras["pid"]


@pytest.mark.slow
def test_a_module_that_workers_import_anew_is_watched_for_settings_and_generators(
    monkeypatch, caplog
):
    Path("my_simulator.py").write_text(
        "import time, numpy as np\nWEIGHT, RNG = 1.0, np.random.default_rng(0)\n"
        "def simulate(genes):\n    time.sleep(0.5)\n    return WEIGHT * RNG.normal(), genes\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    module = importlib.import_module("my_simulator")
    task = nichekit.host_task(module.simulate, 2, workers=2)
    for module.WEIGHT in (5.0, 6.0):  # the second run keeps the workers
        nichekit.run(task, "ga", **ONCE)
        assert caplog.text.count(f"my_simulator.WEIGHT is {module.WEIGHT} here") == 1
    assert caplog.text.count("parameter named `seed`") == 1


def test_what_a_worker_printed_outlives_its_crash(capfd, monkeypatch):
    def function(genes):
        print("simulating", genes[0])
        return os._exit(3) if genes[0] else (0, genes)

    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    nichekit.run(nichekit.host_task(function, 1, workers=1), "ga", initial=[[0], [7]], **ONCE)
    assert "simulating 7.0" in capfd.readouterr().out


def test_loading_that_hangs_is_given_up(monkeypatch):
    class Licensed:
        def __reduce__(self):
            return time.sleep, (600,)

        def __call__(self, genes):
            return 0, genes

    monkeypatch.setattr(workers, "_IDLE_SECONDS", 1)
    with pytest.raises(nichekit.UserError, match="Loading the function in a worker waited for 2 s"):
        nichekit.run(nichekit.host_task(Licensed(), 2, workers=1, timeout=2), "ga", **ONCE)


def test_a_second_ctrl_c_gives_up_the_batch_and_saves_the_generation_before():
    parent = os.getpid()

    def function(genes):
        for _ in range(2 * Path("stuck").exists()):
            os.kill(parent, signal.SIGINT)
            time.sleep(0.5)
        time.sleep(600 * Path("stuck").exists())
        return genes[0], genes

    def watch(row):
        return row["generation"] == 1 and Path("stuck").touch()

    with pytest.raises(KeyboardInterrupt) as stop:
        nichekit.run(
            nichekit.host_task(function, 2, workers=1), "ga", observers=[watch], metrics=[], **SIZES
        )
    assert rows(stop.value.folder)[-1]["evaluations"] == 16
    assert rows(stop.value.folder)[-1]["invalid_evaluations"] == 0


@pytest.mark.slow
def test_dask_gets_the_function_once_is_waited_for_and_may_be_lost(caplog, monkeypatch):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    cluster = LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local)
    table, large, sent, submit = np.zeros(100_000), [], [], Client.submit

    def spy(client, function, *args, **more):
        large.extend(arg for arg in args if isinstance(arg, bytes) and len(arg) > table.nbytes)
        return submit(client, function, *args, **more)

    def join(record):
        return "has no workers" not in record.getMessage() or cluster.scale(1) or True

    def lose(row):
        if row["generation"]:
            sent.append(len(large))
            cluster.close()

    def run(workers, **more):
        task = nichekit.host_task(lambda g: (g.sum() + table[0], g), 2, workers=workers)
        return nichekit.run(task, "ga", metrics=[], **SIZES, **more)

    monkeypatch.setattr(Client, "submit", spy)
    monkeypatch.setattr(pools, "_PATIENCE", 0)
    monkeypatch.setattr(pools._log, "filters", [join])
    with cluster, pytest.raises(nichekit.UserError, match=r"(?s)scheduler was lost.*saved in lost"):
        run(
            cluster.scheduler_address,
            out="lost",
            observers=[lose],
        )
    assert sent == [1] and caplog.text.count("has no workers") == 1
    run(0, out="lost", resume=True)
    run(0, out="whole")
    assert_same_run("lost", "whole")


@pytest.mark.parametrize(
    ("init", "message"),
    [
        (lambda key: ["+", "x", 1], r"`init` must return arrays of numbers, and not '\+'"),
        (lambda key: np.random.default_rng(int(key[0])).random(2), "init"),
        (lambda key: np.asarray(jax.random.uniform(key, (2,))), "JAX cannot trace `init`"),
    ],
)
def test_an_init_that_jax_cannot_use_is_named(init, message):
    with pytest.raises(nichekit.UserError, match=message):
        nichekit.run(nichekit.host_task(penalised, init, workers=0), **ONCE)


@pytest.mark.slow
def test_a_host_task_can_be_wrapped_or_given_other_hints():
    task = nichekit.host_task(lambda x: (x.sum(), x, {"note": "é"}), np.eye(2), workers=0)
    wrapped = nichekit.Task(init=task.init, evaluate=task.evaluate, hints=task.hints)
    for changed in (wrapped, dataclasses.replace(task, hints={"threshold": 0.1})):
        result = nichekit.run(changed, "ga", population_size=4, batch_size=2, generations=0)
        assert result.population.extras["note"] == ["é"] * 2
