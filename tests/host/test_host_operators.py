"""Plain Python operators, and the other ways in which a host calls a function."""

import os
import threading
import time

import jax
import numpy as np
import pytest

import nichekit
from nichekit_plugins.reproduction import gaussian, mix

SIZES = {"population_size": 16, "batch_size": 8, "generations": 20, "metrics": []}


def judge(genes):
    return -np.abs(genes).sum(-1), genes[..., :2]


@pytest.mark.slow
def test_an_operator_is_seeded_whatever_it_runs_on_and_its_lineage_is_kept():
    def blend(one, other, rng):
        one += rng.normal(size=one.shape) * 0.4  # its own copy
        return (one + other) / 2

    task = nichekit.function_task(lambda genes: (-abs(genes).sum(), genes[:2]), 4)
    first, *others = (
        nichekit.run(task, "ga", nichekit.host_operator(blend, 2, **where), **SIZES)
        for where in ({}, {"threads": 3}, {"workers": 2})
    )
    for other in others:
        np.testing.assert_array_equal(other.population.genotypes, first.population.genotypes)
    assert first.best.fitness > 0.4 * first.metrics["max_fitness"][0]
    own = first.population
    assert (
        (own.parents >= 0).all() and (own.ids > own.parents.T).all() and len(set(own.fitness)) == 16
    )


@pytest.mark.slow
def test_a_failure_spoils_one_offspring_which_is_not_evaluated(caplog):
    def vary(genes, rng):
        what = rng.integers(12)
        time.sleep(
            600 * (what == 0 and not os.path.exists("slept") and not open("slept", "w").close())
        )
        faults = {1: lambda: {}["mine"], 2: lambda: None, 3: lambda: [1], 4: lambda: genes + 0.5}
        return faults.get(what, lambda: genes + 1)()

    judged = []
    task = nichekit.host_task(
        lambda g: judged.append(g) or (g.sum(), g), np.zeros((8, 2), int), workers=0
    )
    result = nichekit.run(task, "ga", nichekit.host_operator(vary, workers=1, timeout=2), **SIZES)
    total, invalid = (result.metrics[name][-1] for name in ("evaluations", "invalid_evaluations"))
    assert total == 168 and 30 < invalid == total - len(judged)
    for text in ("KeyError: 'mine'", "more than 2 s", "returned None", "shape (2,)", "type, int32"):
        assert caplog.text.count(text) == 1


def test_an_operator_that_keeps_failing_stops_a_run_or_a_proposal():
    vary = nichekit.host_operator(lambda genes: 1 / 0)
    with pytest.raises(
        nichekit.UserError, match=r"(?s)Every offspring failed.*ZeroDivision.*saved"
    ):
        nichekit.run("arm", "ga", vary, **SIZES)
    with pytest.raises(nichekit.UserError, match=r"(?s)times running.*ZeroDivision"):
        nichekit.Optimizer(np.ones((2, 2)), "ga", vary).propose(3)
    flaky = nichekit.host_operator(lambda genes, rng: genes + 1 // int(rng.integers(2)))
    trials = nichekit.Optimizer(np.ones((2, 2)), "ga", flaky).propose(30)
    assert [trial.genotype[0] for trial in trials] == [1] * 2 + [2] * 28


def test_a_bandit_calls_a_python_operator_only_for_its_share_and_learns_that_it_fails():
    calls = []
    poor = nichekit.host_operator(lambda genes: calls.append(1) or genes + 99)
    result = nichekit.run(
        "sphere", "ga", mix([poor, gaussian()], bandit=True, memory=2), log_every=1, **SIZES
    )
    assert len(calls) == 8 * result.metrics["share_0"][1:].sum() < 50


def test_a_python_operator_given_bare_points_to_host_operator():
    with pytest.raises(nichekit.UserError, match="host_operator"):
        nichekit.run("arm", "ga", lambda key, own, count: np.asarray(own.genotypes), **SIZES)


@pytest.mark.parametrize(("batched", "sizes"), [(True, {8}), (3, {2, 3})])
@pytest.mark.slow
def test_functions_of_a_batch_search_as_those_of_one_genotype_do(batched, sizes):
    def run(**how):
        def evaluate(genes):
            seen.add(len(genes["w"]))
            return *judge(genes["w"]), {
                "label": np.where(genes["w"][..., 0] > 0, "a", "b").tolist()
            }

        task = nichekit.host_task(evaluate, lambda rng: {"w": rng.normal(size=5)}, workers=0, **how)
        vary = nichekit.host_operator(lambda a, b: {"w": (a["w"] + b["w"]) / 2.1}, 2, **how)
        return nichekit.run(task, "dns", vary, **SIZES).population

    seen = set()
    together, alone = run(batched=batched), run()
    assert seen == {5, *sizes} and together.extras["label"] == alone.extras["label"]
    np.testing.assert_array_equal(together.genotypes["w"], alone.genotypes["w"])


def test_threads_wait_at_once():
    barrier = threading.Barrier(4, timeout=60)

    def waiting(genes):
        return (barrier.wait() if genes[0] else 0), genes

    task = nichekit.host_task(waiting, np.zeros((1, 1)), threads=4)
    assert set(task.evaluate(jax.random.key(0), np.ones((8, 1))).fitness.tolist()) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    "init", [lambda rng: rng.integers(9, size=6), lambda rng: jax.random.randint(rng, (6,), 0, 9)]
)
@pytest.mark.slow
def test_an_init_may_take_a_generator_or_a_key_by_one_name(init):
    task = nichekit.host_task(judge, init, workers=0)
    first, again, other = (
        nichekit.run(task, "ga", seed=seed, **SIZES | {"generations": 0}).population.genotypes
        for seed in (0, 0, 1)
    )
    assert (first == again).all() and len(np.unique(np.r_[first, other], axis=0)) == 16
    assert first.dtype == np.int32
