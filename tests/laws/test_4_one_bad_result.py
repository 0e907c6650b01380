"""One bad result spoils one evaluation, and is counted. Every call is counted, and paid once."""

import ast
import asyncio
import collections
import functools
import os
import threading
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import nichekit
import numbered
import ordinary

SMALL = dict(population_size=8, batch_size=4, metrics=[])


class Hostile:
    def __array__(self, *_, **__):
        raise RuntimeError("Call detach first.")


def bad_result(random):
    """A fitness, a descriptor and extras, of which one cannot be used."""
    deep = functools.reduce(lambda inner, _: [inner], range(2000), [])
    fitness = [
        None,
        np.nan,
        9**387,
        -(10**5000),
        1e39,
        "0.5",
        1j,
        [1, 2],
        pandas.NA,
        Hostile(),
        deep,
    ]
    descriptors = [
        None,
        [0.0],
        [0, 0, 0],
        [],
        [0, None],
        [0, 10**400],
        ["0", "1"],
        [[0], [0, 1]],
        {0},
    ]
    parts, which = [0.0, [0.0, 0.0], {}], random.integers(3)
    extras = [{"x": ordinary.unstorable(random)}, {"x": deep}, {"x": 0, 1: 0}]
    parts[which] = ordinary.pick(random, [fitness, descriptors, extras][which])
    return tuple(parts)


@pytest.mark.cases("seed", [0], range(12))
@pytest.mark.parametrize("way", numbered.WAYS_IN)
def test_only_the_bad_results_are_lost_and_no_call_is_repeated(way, seed):
    random, log = (
        np.random.default_rng([seed, numbered.WAYS_IN.index(way)]),
        Path("calls").absolute(),
    )
    bad = {
        number
        for number in range(32)
        if number % 4 == 1 or (number % 4 == 3 and random.random() < 0.5)
    }

    def evaluate(number):
        with log.open("a") as file:
            file.write(f"{number}\n")
        own = np.random.default_rng([seed, number, len(way)])
        if number not in bad:
            return number, [0.0, 1.0], {"passed": 3} if number % 8 else {"error": "no return"}
        if way not in ("tell", "trials") and own.random() < 0.2:
            raise ordinary.pick(own, [KeyError, SystemExit, asyncio.CancelledError, GeneratorExit])
        return bad_result(own)

    for result in numbered.search(way, evaluate, 32):
        living = numbered.survivors(result)
        assert set(living) == set(range(32)) - bad
        assert [result.metrics[n][-1] for n in ("evaluations", "invalid_evaluations")] == [
            32,
            len(bad),
        ]
        assert living[8].extras["passed"] is None and living[2].extras["passed"] == 3
    assert sorted(map(int, log.read_text().split())) == list(range(32))


@pytest.mark.parametrize(
    ("init", "task_options", "run_options"),
    [
        (3, {}, {}),
        (lambda rng: np.random.random(3), {}, {"repeats": 2}),
        (3, {"batched": 5}, {"seed": 2**32 - 1}),
        (3, {"batched": True}, {"initial": np.linspace(0, 1, 90).reshape(30, 3)}),
    ],
)
@pytest.mark.slow
def test_finding_the_shapes_costs_no_call(init, task_options, run_options):
    calls = []

    def costly(genes, seed):  # a tight constraint, reported as NaN
        calls.extend(np.atleast_2d(genes))
        return np.where(genes[..., 2] > 0.9, 1, np.nan), genes[..., :2]

    task = nichekit.host_task(costly, init, workers=0, **task_options)
    result = nichekit.run(
        task, "ga", generations=1, population_size=8, batch_size=16, metrics=[], **run_options
    )
    assert len(calls) == result.metrics["evaluations"][-1]


@pytest.mark.parametrize("returned", [1.0, (1.0, "left"), ([1, 2], [0]), (1.0, [0], "note")])
def test_a_result_of_the_wrong_form_is_refused_within_three_calls(returned):
    calls = []
    task = nichekit.host_task(lambda genes: calls.append(0) or returned, 3, workers=0)
    with pytest.raises(nichekit.UserError, match="must"):
        nichekit.run(task, "ga", generations=1, **SMALL)
    assert len(calls) <= 3


def test_numpys_strictness_does_not_reach_our_rounding():
    task = nichekit.host_task(lambda genes: (1e-60, [1e-60]), 1, workers=0)
    with np.errstate(all="raise"):
        assert task.evaluate(jax.random.key(0), np.ones((1, 1))).descriptors == 0


def test_first_results_that_say_they_failed_end_no_run():
    result = numbered.search("here", lambda n: (0.0, [n], {}) if n > 2 else (-np.inf, [], {}), 8)[0]
    assert set(numbered.survivors(result)) == set(range(3, 8))


def test_a_first_result_of_another_size_does_not_spoil_the_rest():
    result = numbered.search("here", lambda n: (0.0, [n, n] if n else [0], {}), 8)[0]
    assert set(numbered.survivors(result)) == set(range(1, 8))


def test_an_extra_that_a_rule_computes_with_spoils_only_the_results_that_lack_it(caplog):
    def rule(fitness, descriptors, extras):
        return jnp.where(extras["violation"] == 0, fitness, -jnp.inf)

    def evaluate(genes):
        number = int(genes[0])
        return (
            0.0,
            [0.0],
            {2: {}, 5: {"violation": "unknown"}}.get(
                number, {"violation": 0, "note": number or "none"}
            ),
        )

    task = nichekit.host_task(evaluate, np.arange(4)[:, None], workers=0)
    result = nichekit.run(task, rule, numbered.counting(), generations=1, **SMALL)
    assert set(numbered.survivors(result)) == {0, 1, 3, 4, 6, 7} and "'violation'" in caplog.text


def test_an_offspring_that_does_not_come_back_spoils_only_itself():
    def extend(tree, rng):
        if (draw := rng.random()) < 0.1:
            return functools.reduce(lambda x, _: ast.UnaryOp(ast.USub(), x), range(2000), tree.body)
        return ast.Expression(
            ast.BinOp(tree.body, ast.Add(), ast.Name("2x" if draw < 0.3 else "x"))
        )

    parse = functools.partial(ast.parse, mode="eval")
    task = nichekit.host_task(
        lambda tree: (1.0, [0.0]), nichekit.Objects([parse("x")], ast.unparse, parse), workers=0
    )
    result = nichekit.run(task, "ga", nichekit.host_operator(extend), generations=8, **SMALL)
    assert result.generation == 8 and 3 < result.metrics["invalid_evaluations"][-1] < 20


@pytest.mark.slow
def test_a_correction_counts_every_sample_and_is_paid_for_once():
    calls = collections.Counter()

    def simulate(genes, rng):
        calls["all"] += 1
        if calls["all"] == 40:
            raise KeyboardInterrupt
        damage = max(0, rng.normal() - 1) if calls["all"] > 4 else 0
        return -damage, genes, {"damage": damage}

    def run():
        task = nichekit.host_task(simulate, nichekit.Objects([[0], [1], [2], [3]]), workers=0)
        options = dict(generations=0, corrected_samples=16, out="run", resume=True, **SMALL)
        return nichekit.run(task, "ga", nichekit.host_operator(lambda x: x), **options).corrected

    with pytest.raises(KeyboardInterrupt):
        run()
    for corrected in (run(), run()):
        assert corrected.metrics["invalid_evaluations"] == [0] and calls["all"] == 4 + 64 + 1
        np.testing.assert_allclose(
            corrected.population.extras["damage"], -corrected.population.fitness
        )
        assert corrected.population.fitness.mean() < 0


def test_offspring_that_are_all_invalid_draw_a_warning(caplog):
    task = nichekit.function_task(lambda g: (jnp.where(g.max() <= 1, 0, jnp.nan), g[:2]), 50)
    nichekit.run(task, "ga", "gaussian", generations=20, bindings=["gaussian.sigma=9"], **SMALL)
    assert caplog.text.count("Nearly all recent offspring were invalid") == 1


@pytest.mark.parametrize(("options", "most"), [({}, 16), ({"threads": 3}, 3)])
@pytest.mark.slow
def test_async_functions_are_awaited_many_at_a_time_on_one_loop(options, most):
    loops, waiting, peaks = set(), [0], collections.Counter()

    async def call(role):
        loops.add(asyncio.get_running_loop())
        waiting[0] += 1
        peaks[role] = max(peaks[role], waiting[0])
        await asyncio.sleep(0.2 * (peaks[role] < most))
        waiting[0] -= 1

    async def judge(text):
        await call("judge")
        if text == "hang":
            await asyncio.sleep(60)
        return len(text), [0.0]

    class Client:
        async def __call__(self, text):
            await call("vary")
            return text + "!"

    async def in_a_notebook():
        first = nichekit.Objects(["a"] * 15 + ["hang"])
        task = nichekit.host_task(judge, first, timeout=1, **options)
        operator = nichekit.host_operator(Client(), **options)
        return nichekit.run(task, "ga", operator, generations=1, batch_size=16, metrics=[])

    result = asyncio.run(in_a_notebook())
    assert result.best.genotype == "a!" and result.metrics["invalid_evaluations"][-1] == 1
    assert len(loops) == 1 and peaks["vary"] == most and most - 1 <= peaks["judge"] <= most


def test_telling_a_trial_copies_none_of_the_others():
    optimizer = nichekit.Optimizer(np.zeros((1000, 5000), "f"), "ga", **SMALL)
    trials = optimizer.propose(1000)
    optimizer.tell(0.0, [0.0], trials=trials.pop())
    tracemalloc.start()
    optimizer.tell(0.0, [0.0], trials=trials.pop())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000  # a tenth of what is out


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_call_that_fails_in_another_folder_spoils_no_other(workers):
    def judge(genes):
        os.chdir("case")
        fitness = 1 / int(genes[0])
        os.chdir("..")
        return fitness, genes

    Path("case").mkdir()
    task = nichekit.host_task(judge, np.float32([[1], [0], [2], [4]]), workers=workers)
    result = nichekit.run(task, "ga", generations=0, **SMALL)
    assert result.population.fitness.tolist() == [1, 0.5, 0.25]


def test_threads_that_hang_after_a_time_out_keep_no_other_call_waiting():
    released = threading.Event()

    async def judge(genes):
        await asyncio.to_thread(released.wait if genes[0] else int)
        return 0, genes

    first = np.float32([[0]] + [[1]] * 40 + [[0]] * 3)
    try:
        task = nichekit.host_task(judge, first, timeout=2)
        assert np.isfinite(task.evaluate(jax.random.key(0), first).fitness).sum() == 4
    finally:
        released.set()
