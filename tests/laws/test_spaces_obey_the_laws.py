"""The six laws, for spaces, named descriptors, constraints, budgets and archives."""

import csv
import pickle
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import designs
import nichekit
from commands import ROOT
from commands import nichekit as command
from designs import QUICK, SPACE, as_texts, judge
from nichekit import Space, UserError


def genotypes(result):
    return as_texts(individual.genotype for individual in result)


def test_1_designs_come_back_equal_from_every_store():
    calls = []
    result = nichekit.run(designs.task(calls), evaluations=100, out="run", **QUICK)
    assert len(calls) == 96 and all(map(designs.is_inside, calls))
    assert set(genotypes(result.archive)) <= set(as_texts(calls))
    assert result.best.fitness == pytest.approx(judge(result.best.genotype)[0])
    copies = [nichekit.load("run"), pickle.loads(pickle.dumps(result))]
    shutil.rmtree("run/checkpoint")
    for copy in (*copies, nichekit.load("run"), nichekit.load(result.archive.save("kept"))):
        pandas.testing.assert_frame_equal(copy.select(5).to_frame(), result.select(5).to_frame())
        assert genotypes(copy.archive) == genotypes(result.archive)

    command("select run --count 5")
    with Path("run/selected.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {"fitness", "mass_kg", "span (m)", "material", "tiles_1_1"} <= rows[0].keys()
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    optimizer, chosen = nichekit.Optimizer(SPACE, **QUICK), result.select(5)
    convert = optimizer._search.converter.from_user
    for source in ("run/selected.csv", chosen, chosen.to_frame(), [x.genotype for x in chosen]):
        assert as_texts(SPACE.decode(convert("initial", source))) == genotypes(chosen)


def test_1_a_stored_run_with_a_space_opens():
    result = nichekit.load(ROOT / "tests/format-4/python-space")
    assert result.task.space == SPACE and result.descriptor_names == ("mass_kg", "rate_log")
    assert len(result.archive) > len(result)
    assert all(x.fitness == pytest.approx(judge(x.genotype)[0]) for x in result.archive)


def test_2_choices_and_descriptors_go_by_name():
    def place(design):
        return design["x"], {"b": 100.0 * design["x"], "a": 0.5}

    bounds, first = {"a": (0, 1), "b": (0, 100)}, {"x": 0.25, "kind": "oak"}
    sizes = QUICK | {"generations": 0}
    space, reordered = (Space(x=(0, 1), kind=kinds) for kinds in (["oak", "ash"], ["ash", "oak"]))
    task = nichekit.function_task(place, space, bounds=bounds)
    result = nichekit.run(task, initial=[first], out="run", **sizes)
    other = nichekit.host_task(place, reordered, bounds=bounds, workers=0)
    optimizer = nichekit.Optimizer(reordered, bounds=bounds, **QUICK)
    optimizer.tell([0.25], [place(first)[1]], genotypes=result)
    for found in (result, nichekit.run(other, initial="run", **sizes), optimizer.result):
        assert found.best.genotype == first and found.best.descriptor.tolist() == [0.5, 25]
        assert found.to_frame()[["a", "b", "kind"]].values.tolist() == [[0.5, 25, "oak"]]
    misnamed = nichekit.host_task(place, space, bounds={"a": (0, 1), "c": (0, 1)}, workers=0)
    with pytest.raises(UserError, match="`bounds` names"):
        nichekit.run(misnamed, **sizes)


def test_3_a_refused_tell_changes_nothing_and_a_restored_search_goes_on_alike():
    optimizer, other = (nichekit.Optimizer(SPACE, metrics=[], batch_size=4) for _ in range(2))
    for _ in range(3):
        fitness, places, extras = zip(*map(judge, batch := optimizer.ask()), strict=True)
        with pytest.raises(UserError, match="outside its space"):
            optimizer.tell(fitness, places, repaired=[x | {"ribs": 3} for x in batch])
        assert as_texts(optimizer.ask()) == as_texts(batch)
        optimizer.tell(fitness, places, extras=extras)
    optimizer.save("saved.npz")
    other.restore("saved.npz")
    ours, theirs = ([trial.genotype for trial in x.propose(30)] for x in (optimizer, other))
    assert as_texts(ours) == as_texts(theirs) and all(map(designs.is_inside, ours))


def test_4_a_violation_may_be_left_out_and_the_infeasible_are_never_handed_over():
    def sparse(design):
        fitness, place, extras = judge(design)
        return (fitness, place, extras) if extras["violation"] else (fitness, place)

    first = SPACE.decode(SPACE.from_shares(jnp.zeros((1, len(SPACE.levels)))))
    first += SPACE.decode(SPACE.from_shares(jnp.ones((1, len(SPACE.levels)))))
    task = nichekit.host_task(sparse, SPACE, workers=0)
    result = nichekit.run(task, "ga", initial=first, generations=0, **QUICK)
    assert result.metrics["invalid_evaluations"][-1] == 0 and len(result) == 2
    assert result.best.genotype["ribs"] == 2 and result.metrics["max_fitness"][-1] < 7
    assert result.nearest({"mass_kg": 700, "rate_log": -1}).genotype["ribs"] == 2
    assert len(result.archive) == len(result.select(2)) == 1
    with pytest.raises(UserError, match="No survivor is feasible"):
        _ = result.subset([1]).best


@pytest.mark.parametrize(
    "more",
    [{"repeats": 3}, {"reevaluate": True}, {"corrected_samples": 2}, {"sampling": "probation"}],
)
@pytest.mark.slow
def test_5_the_budget_is_never_passed(more):
    calls = []
    nichekit.run(designs.task(calls), evaluations=203, **QUICK, **more)
    assert 150 < len(calls) <= 203


def test_5_a_budget_is_extended_by_resuming_and_refused_if_too_small(caplog):
    task, sizes = designs.task(calls := []), {"reproduction": "gaussian", "metrics": []}
    for budget in (50, 120):
        result = nichekit.run(task, evaluations=budget, out="run", resume=True, **sizes)
        assert budget - 4 < len(calls) == result.metrics["evaluations"][-1] <= budget
    with pytest.raises(UserError, match=r"evaluations.*first generation alone takes 8"):
        nichekit.run(task, evaluations=7, **QUICK)
    command("run arm ga --evaluations 300 -b run.metrics=[] --out arm")
    command("resume arm --evaluations 400 --generations 9999")
    assert 390 < nichekit.load("arm").metrics["evaluations"][-1] <= 400


def test_5_the_default_competition_of_a_space_takes_its_settings():
    from nichekit.experiments import RunSpec

    built = RunSpec.from_arguments({"task": designs.task()}, ["dns.k = 5"]).build()
    assert not built.saved.unused and built.saved.settings["dns.k"] == 5
    assert (built.loop.competition.name, built.loop.reproduction.name) == ("auto", "adaptive")


def test_6_a_run_does_not_go_on_in_another_space():
    def task(kinds):
        return nichekit.function_task(lambda d: (d["x"], d["x"]), Space(x=(0, 1), kind=kinds))

    nichekit.run(task(["oak", "ash"]), generations=0, out="run", **QUICK)
    with pytest.raises(UserError, match="parameter kind"):
        nichekit.run(task(["ash", "oak"]), generations=1, out="run", resume=True, **QUICK)
    assert np.isfinite(nichekit.load("run").best.fitness)


PLANE = Space(x=(0, 1), y=(0, 1))


@pytest.mark.parametrize("feasible", [{}, {"violation": None}, {"violation": []}, None])
def test_4_there_are_many_ways_to_say_feasible(feasible):
    optimizer = nichekit.Optimizer(PLANE, "ga", **QUICK)
    for extras in ([feasible, feasible], [{"violation": [0.0, 2.0]}, feasible]):
        optimizer.tell([5, 1], [[0], [1]], extras=extras, trials=optimizer.propose(2))
    assert optimizer.result.metrics["feasible_survivors"][-1] == 3 == len(optimizer.result) - 1


def test_4_a_late_or_malformed_violation_spoils_at_most_its_own_evaluation():
    said = iter([None] * 9 + ["too heavy", 1.0, None] + [[]] * 99)
    task = nichekit.host_task(lambda x: (x[0], x, {"violation": next(said)}), 2, workers=0)
    result = nichekit.run(task, "feasible_first", generations=1, **QUICK)
    assert result.metrics["invalid_evaluations"][-1] == 1
    assert result.metrics["feasible_survivors"][-1] == 14


def test_4_a_flag_that_any_sample_raises_means_infeasible():
    def flaky(design, rng):
        return design["x"], design["y"], {"violation": rng.random() < 0.5 and design["x"] > 0.5}

    task = nichekit.host_task(flaky, PLANE, workers=0)
    assert nichekit.run(task, "ga", generations=2, repeats=20, **QUICK).best.fitness <= 0.5


def test_5_neither_failures_nor_repeated_corrections_pass_the_budget():
    task = designs.task(calls := [])
    for budget in (100, 110, 200, 200):
        nichekit.run(task, evaluations=budget, corrected_samples=2, out="r", resume=True, **QUICK)
        assert len(calls) <= budget
    assert len(calls) > 180
    failing = nichekit.host_task(lambda design: calls.append(design) or 1 / 0, PLANE, workers=0)
    calls.clear()
    with pytest.raises(UserError, match="failed on all 16"):
        nichekit.run(failing, evaluations=20, **QUICK)
    assert len(calls) == 16


def test_2_a_resumed_jax_function_keeps_the_order_of_its_descriptors():
    def task(order):
        def place(design):
            named = {"mass": 1000 + design["x"], "length": design["y"]}
            return design["x"], {name: named[name] for name in order}

        return nichekit.function_task(place, PLANE)

    nichekit.run(task(["mass", "length"]), "ga", generations=1, out="run", **QUICK)
    again = nichekit.run(
        task(["length", "mass"]), "ga", generations=3, out="run", resume=True, **QUICK
    )
    assert again.to_frame()["mass"].min() >= 1000 and again.to_frame()["length"].max() <= 1


def test_1_awkward_names_and_choices_come_back_from_a_table():
    space = Space(fitness=(0, 1), score=Space.array(2, (0, 20)), penalty=[None, "l1", "l2"])
    optimizer = nichekit.Optimizer(space, "ga", **QUICK)
    optimizer.ask()
    optimizer.tell(np.arange(8), np.arange(8))
    result, read = optimizer.result, optimizer._search.converter.from_user
    command(f"select {result.save('run')} --count 8")
    for source in (result.to_frame(), "run/selected.csv"):
        assert as_texts(space.decode(read("initial", source))) == genotypes(result)
    Path("own.csv").write_text("score_1;penalty;fitness;score_0\r\n11,125;;0,5;7\r\n", "utf-16")
    assert read("initial", "own.csv")["score"].tolist() == [[7, 11.125]]
