import csv
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import nichekit as library
from commands import SMALL, nichekit
from nichekit_plugins.studies.across_tasks import bootstrap, estimates, latex, report
from nichekit_plugins.studies.across_tasks.estimates import Score

UNITS = np.array([1, 300, 5e5, 0.02])[:, None]


def scores(**methods):
    """Each method's values are [tasks, seeds]."""
    return [
        Score(name, f"task {task}", seed, value)
        for name, values in methods.items()
        for (task, seed), value in np.ndenumerate(values)
    ]


def test_the_estimates_are_those_of_their_definitions():
    random = np.random.default_rng(0)
    base, ours = (UNITS * random.lognormal(mean, 0.2, (4, 8)) for mean in (0, 0.1))
    summary = estimates.summarise(scores(base=base, ours=ours), "base")
    found = summary.methods["ours"]
    shares, own = (values / base.mean(1, keepdims=True) for values in (ours, base))
    middle = stats.trim_mean(shares.ravel(), 0.25) / stats.trim_mean(own.ravel(), 0.25)
    assert found.iqm.value == pytest.approx(middle)
    wins = stats.mannwhitneyu(ours, base, axis=1).statistic / 64
    assert found.improvement.value == pytest.approx(wins.mean())
    profile = [(shares > limit).mean() for limit in summary.thresholds]
    np.testing.assert_allclose(found.profile.value, profile, atol=1e-9)
    np.testing.assert_allclose([task.share.value for task in found.tasks.values()], shares.mean(1))
    assert found.iqm.low < found.iqm.value < found.iqm.high


@pytest.mark.parametrize("gain", [1.0, 1.15])
def test_the_interval_holds_the_truth_about_19_times_in_20(gain, monkeypatch):
    monkeypatch.setattr(bootstrap, "REPLICATES", 300)
    monkeypatch.setattr(estimates, "_PROFILE_POINTS", 2)
    random, spreads, misses = np.random.default_rng(1), np.array([[0.02], [0.05], [0.1], [0.3]]), 0
    for _ in range(200):
        base, ours = (UNITS * random.lognormal(0, spreads, (4, 10)) for _ in range(2))
        iqm = estimates.summarise(scores(base=base, ours=gain * ours), "base").methods["ours"].iqm
        misses += not iqm.low < gain < iqm.high
    assert 2 <= misses <= 18  # 10 are expected, with a deviation of 3


@pytest.mark.parametrize("count", [2, 3])
def test_the_luck_of_a_few_trainings_is_seldom_taken_for_a_difference(count, monkeypatch):
    monkeypatch.setattr(bootstrap, "REPLICATES", 200)
    monkeypatch.setattr(estimates, "_PROFILE_POINTS", 2)
    random, alarms, marks = np.random.default_rng(0), 0, 0
    for _ in range(100):
        base, ours = random.normal(1, 0.03, (2, 4, 12))
        ours = scores(ours=ours * np.tile(random.normal(1, 0.05, count), 12 // count))
        trained = [score._replace(training=str(score.seed % count)) for score in ours]
        found = estimates.summarise(scores(base=base) + trained, "base").methods["ours"]
        alarms += not found.iqm.low < 1 < found.iqm.high
        marks += found.tasks["task 0"].sign != 0
    assert alarms <= 11 and marks <= 11  # 5 are expected, with a deviation of 2


def test_what_cannot_be_summed_up_is_left_out_and_named():
    base = np.array([[1.0, 2], [0, 9], [3, 4]])
    broken = np.where(base == 3, np.nan, base)
    summary = estimates.summarise(scores(base=base, ours=base + 1, broken=broken), "base")
    assert list(summary.methods) == ["ours", "base"] and summary.tasks == ["task 0", "task 2"]
    assert re.search(
        "task 1 is left out.*scores 0 there.*broken is left out.*task 2.*fewer than 5 seeds",
        " ".join(report.warnings(summary)),
    )
    alone = estimates.summarise(scores(base=base[:, :1], ours=base[:, 1:]), "base")
    assert "needs more seeds" in report.verdict(alone, "ours")


def test_names_stay_text_in_latex():
    table = latex.tabular([["a_b", "5%"], [r"[\input{x}]", "$ & #"]], "two\nlines")
    assert r"a\_b & 5\% \\" in table and r"{[}\textbackslash{}input\{x\}] & \$ \& \# \\" in table
    assert table.startswith("% two lines\n")


@pytest.mark.slow
def test_any_sweep_is_summed_up_against_a_baseline_which_it_remembers():
    line = f"sweep --each arm,sphere --each ga,dns {SMALL} --workers 1 --out study"
    assert "Did you mean 'ga'" in nichekit(f"{line} --baseline gaa", 2)
    assert not list(Path().glob("study/*/seed-*"))
    assert "dns is better than ga" in nichekit(f"{line} --seeds 5 --baseline ga")
    Path("study/report.html").unlink()
    assert "Did you mean 'qd_score'" in nichekit("report study --baseline ga --score qd_scor", 2)
    assert Path("study/report.html").exists()
    assert "--rows" in nichekit("report study --out joined --baseline ga", 2)
    nichekit(f"{line} --seeds 6")
    with open("study/bench.csv") as file:
        assert [(r["algorithm"], r["runs"]) for r in csv.DictReader(file)] == [
            ("dns", "12"),
            ("ga", "12"),
        ]
    frame = library.sweep(out="study", seeds=6).across_tasks("dns", "coverage")
    assert frame.set_index("algorithm").iqm["ga"] < 1
    assert "Coverage, as a share of that of dns" in Path("study/report.html").read_text()
