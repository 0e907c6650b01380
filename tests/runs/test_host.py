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
    assert rows("broken")[-1]["invalid_evaluations"] == 25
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
