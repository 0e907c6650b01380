"""Corrected scores, on tasks whose true values are known."""

import csv
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from commands import ROOT, SMALL
from commands import nichekit as command

SIZES = {"population_size": 20, "batch_size": 8, "generations": 30}
GRID = ["projected.cells=16", "projected.centroids='regular'"]


def noisy(genes, key):
    noise = jax.random.normal(key, (3,)) * jnp.array([0.5, 0.02, 0.04])
    return (
        5 + genes[2] + noise[0],
        genes[:2] + noise[1:],
        {"noise": noise[0], "first": jax.random.bits(key)},
    )


TASK = nichekit.function_task(noisy, 3, bounds=(0, 1))


@pytest.mark.reports
@pytest.mark.slow
def test_fresh_means_find_the_true_values_and_their_spread():
    result = nichekit.run(TASK, bindings=GRID, out="out", **SIZES)
    checked, genes = result.reevaluate(samples=400), result.population.genotypes
    own = checked.population
    assert (result.population.fitness - 5 - genes[:, 2]).mean() > 0.4  # luck
    np.testing.assert_allclose(own.fitness, 5 + genes[:, 2], atol=0.1)
    np.testing.assert_allclose(own.descriptors, genes[:, :2], atol=0.01)
    np.testing.assert_allclose(own.extras["noise"], own.fitness - 5 - genes[:, 2], atol=1e-4)
    np.testing.assert_allclose(own.extras["fitness_spread"], 0.5, rtol=0.15)
    np.testing.assert_allclose(own.extras["descriptor_spread"], [[0.02, 0.04]] * 20, rtol=0.15)
    assert (own.extras["first"] == result.population.extras["first"]).all()
    cells = np.clip(own.descriptors * 4 // 1, 0, 3) @ [4, 1]
    best = [own.fitness[cells == cell].max() for cell in set(cells)]
    row = {name: column.item() for name, column in checked.metrics.items()}
    assert row["qd_score"] == pytest.approx(sum(best)) and row["coverage"] == len(best) / 16
    assert (row["generation"], row["evaluations"], set(own.samples)) == (30, 8000, {400})
    assert "these scores are optimistic" in Path("out/report.html").read_text()
    with pytest.raises(nichekit.UserError, match="came from Python"):
        nichekit.load("out").reevaluate()
    np.testing.assert_equal(nichekit.load("out").reevaluate(400, TASK).metrics, checked.metrics)


@pytest.mark.slow
def test_nothing_is_spent_unasked_and_a_failed_sample_is_left_out():
    calls = []

    def function(genes, seed):
        calls.append(seed)
        return None if len(calls) > 8 and (seed % 2 or genes[0] > 0.7) else genes[0], genes

    task = nichekit.host_task(function, 2, workers=0)
    result = nichekit.run(task, "ga", out="out", **SIZES | {"generations": 0})
    assert len(calls) == 8 and result.corrected is None
    checked, fitness = result.reevaluate(20), result.population.fitness
    assert len(set(calls[8:])) == len(calls[8:]) == 160
    np.testing.assert_array_equal(checked.population.fitness, fitness[fitness <= 0.7])
    assert checked.metrics["invalid_evaluations"][0] == 160 - checked.population.samples.sum()


def test_a_run_with_no_noise_keeps_its_scores_even_from_an_older_format():
    shutil.copytree(ROOT / "tests/format-1/run-arm", "old")
    command("reevaluate old --samples 2")
    result = nichekit.load("old")
    for name in ("qd_score", "coverage", "max_fitness"):
        assert result.corrected.metrics[name][0] == pytest.approx(result.metrics[name][-1])
    assert result.corrected.metrics["fitness_spread"][0] == 0


@pytest.mark.reports
@pytest.mark.slow
def test_the_setting_corrects_at_the_end_and_a_longer_run_drops_what_is_stale():
    line = f"run arm {SMALL} -b arm.noise=0.05"
    command(f"{line} --out plain")
    command(f"{line} -b run.corrected_samples=4 --out checked")
    assert Path("plain/metrics.csv").read_text() == Path("checked/metrics.csv").read_text()
    assert "qd_score" in command("reevaluate plain --samples 4")
    plain, checked = nichekit.load("plain"), nichekit.load("checked").save("copy")
    np.testing.assert_equal(plain.corrected.metrics, nichekit.load(checked).corrected.metrics)
    assert plain.corrected.centroids.tolist() == plain.centroids.tolist()
    assert "<th>Corrected</th>" in Path("plain/report.html").read_text()
    command("resume plain --generations 21")
    assert nichekit.load("plain").corrected is None and not Path("plain/corrected.npz").exists()


@pytest.mark.slow
def test_a_sweep_tests_both_kinds_of_score_and_its_rows_carry_both():
    command(
        f"sweep arm {SMALL} -b arm.noise=0.05 --each dns,probation --seeds 1 --workers 1 --out s"
    )
    assert "optimistic" in Path("s/report.html").read_text()
    assert "Corrected QD score" in command("reevaluate s --samples 3")
    assert "->" not in command("reevaluate s --samples 3")
    command("report gathered --rows s/rows.jsonl")
    with open("gathered/comparisons.csv") as file:
        tested = [row["metric"] for row in csv.DictReader(file)]
    assert tested[:4] == ["qd_score", "corrected_qd_score", "coverage", "corrected_coverage"]
    with open("gathered/summary.csv") as file:
        first = next(csv.DictReader(file))
    stored = json.loads(Path("s", first["run"], "run.json").read_text())["corrected"]["metrics"]
    assert float(first["corrected_qd_score"]) == stored["qd_score"] < float(first["qd_score"])
    assert "optimistic" not in Path("gathered/report.html").read_text()
