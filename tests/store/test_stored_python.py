"""What each release stored of components from Python goes on as if it had never stopped."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nichekit
import stored_python
from commands import ROOT, rows
from commands import nichekit as command


def sample(number, name):
    return shutil.copytree(ROOT / f"tests/format-{number}/{name}", "old")


@pytest.mark.parametrize("number", [2, 3, 4])
@pytest.mark.slow
def test_a_run_resumes_with_its_own_settings_only(number, caplog):
    before = rows(old := sample(number, "python-run"))
    assert nichekit.load(old).population.extras["parts"]["rest"].shape == (16, 3)
    with pytest.raises(nichekit.UserError, match="competition's k = 2, not 3"):
        stored_python.run(old, 6, k=3)
    with pytest.raises(nichekit.UserError, match=r"fitness_offset = 2\.0, not 3\.0"):
        stored_python.run(old, 6, offset=3)
    resumed, unbroken = stored_python.run(old, 6), stored_python.run("new", 6)
    assert rows(old)[:-1] == before
    np.testing.assert_allclose(resumed.population.fitness, unbroken.population.fitness, atol=1e-5)
    if number < 4:
        assert "cannot be compared with today's. It goes on" in caplog.text
        assert "differs" not in caplog.text


@pytest.mark.parametrize("number", [3, 4])
@pytest.mark.slow
def test_a_sweep_takes_another_seed_with_its_own_settings_only(number, caplog):
    old = sample(number, "python-sweep")
    made = Path(old, "near/seed-0/population.npz").stat().st_mtime_ns
    with pytest.raises(nichekit.UserError, match="near/seed-0 was run with"):
        stored_python.sweep(old, 2, k=3)
    study = stored_python.sweep(old, 2)
    assert Path(old, "near/seed-0/population.npz").stat().st_mtime_ns == made
    assert study.comparisons()[["runs_a", "runs_b"]].to_numpy().tolist() == [[2, 2]] * 3
    assert number == 4 or "They are taken to be the same" in caplog.text


@pytest.mark.parametrize("number", [3, 4])
def test_a_sweeps_rows_are_reported_on(number):
    path = ROOT / f"tests/format-{number}/python-sweep/rows.jsonl"
    command(f"report given --rows {path}")
    for line in map(json.loads, path.read_text().splitlines()):
        assert f"{line['metrics']['qd_score'][-1]}" in Path("given/summary.csv").read_text()


@pytest.mark.parametrize("number", [3, 4])
def test_an_optimizer_is_restored_with_its_own_settings_only(number):
    path = ROOT / f"tests/format-{number}/python-optimizer.npz"
    with pytest.raises(nichekit.UserError, match="competition's k = 2, not 3"):
        stored_python.optimizer(k=3).restore(path)
    (search := stored_python.optimizer()).restore(path)
    assert [trial.id for trial in search.pending] == [11, 12, 13] and search.available == 2
    stored_python.tell(search, search.pending + search.propose(2))
    population = search.result.population
    assert list(population.extras["note"]) == [f"é{number}" for number in population.ids]
    assert sorted(population.ids) == list(range(16))
