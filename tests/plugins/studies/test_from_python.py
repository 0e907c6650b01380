"""Sweeps of the user's own functions, and comparisons of runs that were made apart."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest

import nichekit as library
from commands import SMALL, nichekit
from nichekit_plugins.metrics import projected

SIZES = dict(population_size=16, batch_size=8, generations=6)
TASK = library.function_task(lambda x: (-(x**2).sum(), x[:2]), 3, bounds=(-3, 3), fitness_offset=99)


def greedy(fitness, descriptors):
    return fitness


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_functions_are_variants_and_only_what_is_missing_runs():
    def sweep(rule, seeds):
        more = dict(vary={"dns.k": np.array([1, 5])}, seeds=seeds, out="study")
        return library.sweep(TASK, each=[{"": "dns", "mine": rule}], **more, **SIZES)

    sweep(greedy, 1)
    made = Path("study/mine/seed-0/population.npz").stat().st_mtime_ns
    study = sweep(greedy, 2)
    assert Path("study/mine/seed-0/population.npz").stat().st_mtime_ns == made
    frame = study.to_frame()
    pandas.testing.assert_frame_equal(
        frame[["run", "qd_score"]], pandas.read_csv("study/summary.csv")[["run", "qd_score"]]
    )
    assert list(frame.algorithm) == ["dns"] * 4 + ["mine"] * 2
    assert len(study.comparisons().query("metric == 'qd_score'")) == 3
    alone = library.run(TASK, greedy, seed=1, **SIZES)
    np.testing.assert_array_equal(
        study.load("mine/seed-1").population.fitness, alone.population.fitness
    )
    with pytest.raises(
        library.UserError, match=r"other Python code or data in its competition\. .*`out`"
    ):
        sweep(lambda fitness, descriptors: -fitness, 2)
    with pytest.raises(library.UserError, match="on a task with other Python code"):
        library.sweep(replace(TASK, fitness_offset=9), each=[["ga"]], out="study", **SIZES)


@pytest.mark.slow
def test_tasks_get_panels_of_their_own_and_a_failure_spares_the_rest(caplog):
    def broken(key, population, count):
        return population.genotypes[:1]

    def noise(key, population, count):
        return jax.random.normal(key, (count, 3))

    other = library.function_task(lambda x: (x[2], x[:2]), 3, bounds=(-3, 3), fitness_offset=99)
    study = library.sweep(
        each=[{"a": TASK, "b": other}, [noise, broken]], competition="ga", seeds=1, **SIZES
    )
    assert list(study.to_frame().status) == ["finished", "failed"] * 2 and "broken" in caplog.text
    assert study.comparisons().empty and "2 panels" in (study.path / "report.html").read_text()
    nichekit(f"report {study.path} --out again")
    assert not table("again/comparisons.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(each=["dns", "ga"]), "list of axes"),
        (dict(each=[[lambda f, d: f]]), "has no name"),
        (dict(each=[[greedy, greedy]]), "Two alternatives"),
        (dict(each=[[3]]), "configs, components and functions"),
        (dict(vary={"dns.k": 3}), "`vary` must be like"),
        (dict(generation=3), "Did you mean 'generations'"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(arguments, message):
    with pytest.raises(library.UserError, match=message):
        library.sweep("arm", **arguments)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_any_run_folders_can_be_compared_and_only_true_seeds_are_pooled():
    for name, rule, seed in [("a", "dns", 0), ("b", "dns", 1), ("c", greedy, 0), ("d", greedy, 1)]:
        library.run("arm", rule, seed=seed, out=name, **SIZES)
    for _ in range(2):
        nichekit("report a b c d a --out both")
    assert [row["run"] for row in table("both/summary.csv")] == [
        "a/seed-0",
        "a/seed-1",
        "c/seed-0",
        "d/seed-1",
    ]
    assert (
        float(table("both/summary.csv")[1]["qd_score"]) == library.load("b").metrics["qd_score"][-1]
    )
    assert "--out" in nichekit("report a b", 2)
    assert "holds no comparison" in nichekit("report a b --out c", 2)
    assert "no run.json" in nichekit("report a e --out more", 2)


PLUGIN = """
import nichekit

@nichekit.hookimpl
def nichekit_tasks():
    return {"beam": lambda: nichekit.function_task(lambda g: (BONUS + g[0], g), 2, bounds=(0, 1))}
"""
RULE = """
@nichekit.hookimpl
def nichekit_competitions():
    return {"mine": lambda power=1: lambda fitness, descriptors: fitness**power}
"""


@pytest.mark.slow
def test_a_comparison_counts_a_repeat_once_and_tells_versions_of_a_task_apart():
    Path("beam.py").write_text(PLUGIN.replace("BONUS", "1"))
    nichekit(f"run beam.py ga {SMALL} --generations 0 --out one")
    for name in ("again", "two"):
        shutil.copytree("one", name)
    Path("two/beam.py").write_text(PLUGIN.replace("BONUS", "9"))
    nichekit("reevaluate again --samples 1")
    shown = nichekit("report one again two --out both")
    assert table("both/summary.csv")[0]["corrected_qd_score"]
    assert [row["run"] for row in table("both/summary.csv")] == ["one/seed-0", "two/seed-0"]
    assert not table("both/comparisons.csv") and "another version of beam.py" in shown
    for name in ("one", "two"):
        Path(name, "beam.py").write_text(Path(name, "beam.py").read_text() + RULE)
    shown = nichekit("report one two --out both")
    assert table("both/comparisons.csv") and "have the same beam.py" in shown


def test_a_setting_of_one_alternatives_file_leaves_the_other_variants_alone():
    Path("mine.py").write_text(f"import nichekit\n{RULE}")
    for setting, count in (("--vary mine.power=1,3", 3), ("-b mine.power=3", 2)):
        listed = nichekit(f"sweep arm --each mine.py,dns {setting} --seeds 1 --out s --list")
        assert listed.count("seed-0") == count and "dns/seed-0" in listed


@pytest.mark.slow
def test_runs_on_other_grids_from_python_are_not_tested_against_each_other():
    for cells in (4, 9):
        metrics = [projected(cells, "regular")]
        library.run("arm", "ga", metrics=metrics, out=f"on{cells}", **SIZES | {"generations": 0})
    nichekit("report on4 on9 --out both")
    assert len(table("both/summary.csv")) == 2 and not table("both/comparisons.csv")
    assert "cannot measure with them" in nichekit("reevaluate on4 --samples 1")
