import csv
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from commands import nichekit
from nichekit.experiments import RunSpec
from nichekit_plugins.studies.across_tasks import bootstrap, estimates
from nichekit_plugins.studies.bench import suite, timing

SHIPPED = suite.Suite(suite.FOLDER, "short")
RULE = """
import nichekit

def mine(fault=False):
    def scores(fitness, descriptors):
        if fault and descriptors.shape[1] > 2:
            raise ValueError("too wide")
        return fitness
    return scores

@nichekit.hookimpl
def nichekit_competitions():
    return {"mine": mine}
"""
SIZES = """# Small.
include 'common.gin'
run.population_size = 32
run.batch_size = 16
run.generations = 40
projected.cells = 32
projected.samples = 500
"""


@pytest.fixture
def small(monkeypatch):
    """Two of the suite's tasks at a small size, with no stored rows."""
    (folder := Path("suite-1").resolve()).joinpath("tasks").mkdir(parents=True)
    for name in ("common.gin", "tasks/3-noise.gin", "tasks/4-wide.gin"):
        shutil.copy(suite.FOLDER / name, folder / name)
    for size in ("short", "full"):
        (folder / f"{size}.gin").write_text(SIZES)
    monkeypatch.setattr(suite, "FOLDER", folder)
    monkeypatch.setattr(timing, "_STRETCH", 5)
    Path("mine.py").write_text(RULE)
    return folder


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.slow
def test_a_rule_gets_a_verdict_and_later_only_the_new_rule_runs(small):
    output = nichekit("bench mine.py --full --seeds 5 --workers 1 --out first")
    assert "mine is worse than dns" in output and "behind on 2" in output
    assert r"\toprule" in Path("first/table.tex").read_text()
    assert len(list(Path("first/figures").glob("*.pdf"))) == 3
    runs = {(row["algorithm"], row["task"], row["seed"]): row for row in table("first/scores.csv")}
    nichekit("report first/runs")
    corrected = table("first/runs/summary.csv")[0]
    assert runs["mine", "noise", "0"]["score"] == corrected["corrected_qd_score"]

    shutil.copy("first/scores.csv", small / "short-scores.csv")
    shutil.copy("first/bench.csv", small / "short-costs.csv")
    output = nichekit("bench mine.py ga -b mine.fault=True --seeds 2 --workers 1 --out second", 1)
    assert "mine (yours) is left out" in output and "too wide" in output
    assert {row["algorithm"] for row in table("second/bench.csv")} == {"dns", "mine", "ga"}
    assert not list(Path("second/runs").glob("*dns*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dns -b run.generations=9", "run.generations cannot be set"),
        ("dns -b bbob.noise=0", "bbob.noise cannot be set"),
        ("dns -b run.competition=@ga()", "Name the competition as a RULE"),
        ("sphere", "cannot be set"),
        ("dnss", "Did you mean 'dns'"),
        ("dns -b dns.k=0", "dns.k must be"),
    ],
)
def test_a_mistake_is_named_before_anything_is_made(small, arguments, message):
    assert message in nichekit(f"bench {arguments} --out out", 2)
    assert not Path("out").exists()


def test_a_folder_that_holds_something_else_is_left_alone(small):
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    assert "holds no bench" in nichekit("bench ga --out out", 2)
    assert Path("out/report.html").read_text() == "mine"


def test_every_rival_has_a_cost_and_as_many_runs_on_each_task():
    runs = Counter((score.method, score.task) for score in SHIPPED.rival_scores())
    for rival in SHIPPED.rival_costs():
        (count,) = {runs.pop((rival, task)) for task in SHIPPED.tasks}
        assert count >= 18
    assert not runs


@pytest.mark.slow
@pytest.mark.parametrize("task", ["arm", "noise"])
def test_the_stored_rows_are_still_what_dns_scores(task):
    Path("one.gin").write_text(f"include '{SHIPPED.sizes}'\ninclude '{SHIPPED.tasks[task]}'")
    nichekit("sweep one.gin dns --seeds 3 --workers 1 --out now")
    column = "corrected_qd_score" if task == "noise" else "qd_score"
    now = np.mean([float(row[column]) for row in table("now/summary.csv")])
    then = [s.value for s in SHIPPED.rival_scores() if (s.method, s.task) == ("dns", task)]
    assert abs(now - np.mean(then)) < 2 * np.std(then)  # 3.5 standard errors


def test_no_training_or_validation_has_a_function_of_the_suite():
    def functions(*configs):
        statements = RunSpec.from_command(list(map(str, configs))).statements()
        return {name for s in statements if s.parameter == "functions" for name in s.value}

    kept_out = set().union(*map(functions, SHIPPED.tasks.values()))
    for config in ("meta_breeding", "meta_lqd"):
        assert len(functions(config)) > 5 and not functions(config) & kept_out


def test_two_halves_of_the_stored_dns_runs_are_seldom_found_to_differ(monkeypatch):
    monkeypatch.setattr(bootstrap, "REPLICATES", 300)
    monkeypatch.setattr(estimates, "_PROFILE_POINTS", 2)
    runs = [score for score in SHIPPED.rival_scores() if score.method == "dns"]
    random, seeds, alarms = np.random.default_rng(0), sorted({run.seed for run in runs}), 0
    for _ in range(100):
        renamed = set(random.choice(seeds, 18, replace=False))
        split = [run._replace(method="twin") if run.seed in renamed else run for run in runs]
        iqm = estimates.summarise(split, "dns").methods["twin"].iqm
        alarms += not iqm.low < 1 < iqm.high
    assert alarms <= 11  # 5 are expected, with a deviation of 2
