"""Probation and Extract-QD: their accounts, their rules, and whether they beat luck."""

import collections

import jax
import numpy as np
import pytest

import nichekit
from commands import SMALL, assert_same_run
from commands import nichekit as command
from nichekit_plugins import sampling
from nichekit_plugins.competition import dns, map_elites
from nichekit_plugins.reproduction import gaussian, iso_line
from nichekit_tasks import arm

KEY = jax.random.key(0)


def true_score(rule, how):
    """The QD score of three runs on the noisy arm, by what their survivors do without the noise."""
    operator, total = iso_line(0.01, 0.1, (0, 1)), 0
    loop = nichekit.Loop(
        arm(noise=0.05), rule, operator, sampling=how, population_size=256, batch_size=64
    )
    run = jax.jit(lambda key: jax.lax.fori_loop(0, 2000, lambda _, s: loop.step(s), loop.init(key)))
    for key in jax.random.split(KEY, 3):
        own = jax.device_get(run(key).population)
        fitness, descriptors, _ = jax.device_get(arm().evaluate(KEY, own.genotypes))
        cells = np.where(own.alive, np.clip(descriptors * 16 // 1, 0, 15) @ [16, 1], -1)
        total += sum(fitness[cells == cell].max() + 0.5 for cell in set(cells) - {-1})
    return total


@pytest.mark.parametrize(("rule", "how"), [("dns", "probation"), ("map_elites", "extract_qd")])
@pytest.mark.slow
def test_every_evaluation_is_counted_and_each_estimate_is_the_mean_of_its_own(rule, how):
    samples = collections.defaultdict(list)

    def function(genes, seed):
        values = genes + 0.05 * np.random.default_rng(seed).normal(size=3)
        samples[genes.tobytes()].append(values)
        return None if seed % 50 == 0 else values[2], values[:2]

    task = nichekit.host_task(function, 3, bounds=(0, 1), workers=0)
    sizes = {"population_size": 16, "batch_size": 16, "generations": 30, "log_every": 1}
    result = nichekit.run(task, [rule, how], gaussian(), metrics=[], **sizes)
    own, spent = result.population, result.metrics["evaluations"]
    assert spent[-1] == sum(map(len, samples.values())) and set(np.diff(spent)[3:]) == {16}
    assert len(set(own.ids)) == len(own.ids) and own.samples.max() > 1
    for genes, count, *estimate in zip(
        own.genotypes, own.samples, *own.descriptors.T, own.fitness, strict=True
    ):
        assert count == len(samples[genes.tobytes()])
        np.testing.assert_allclose(estimate, np.mean(samples[genes.tobytes()], 0), atol=1e-5)
    assert how != "probation" or own.samples[own.born > 0].min() >= 4


@pytest.mark.parametrize(
    ("rule", "how"),
    [
        (dns, sampling.probation),
        (lambda: map_elites("regular"), sampling.probation),
        (lambda: map_elites("regular"), sampling.extraction),
    ],
)
@pytest.mark.slow
def test_the_same_budget_finds_truly_better_solutions(rule, how):
    assert true_score(rule(), how()) > 1.05 * true_score(rule(), None)


def test_a_competition_learns_nothing_from_the_provisional_scoring():
    counting = nichekit.Competition(
        init=lambda key, context: 0, compete=lambda count, key, fitness, _: (fitness, count + 1)
    )
    sizes = {"population_size": 8, "batch_size": 8, "generations": 5, "metrics": []}
    assert nichekit.run("arm", counting, sampling="probation", **sizes).state.competition == 6


@pytest.mark.parametrize("breeding", [0.0, 0.5, 1.0])
@pytest.mark.slow
def test_those_who_wait_are_that_share_of_the_parents_and_the_lineage_names_them(breeding):
    def reproduce(state, key, population, count):
        chosen = jax.random.choice(key, 32, (count,), p=population.alive / population.alive.sum())
        child = jax.random.uniform(key, (count, 3)).at[:, 2].set(population.ids[chosen])
        return nichekit.Brood(child, chosen)

    def evaluate(key, genes):
        return nichekit.Evaluation(genes[:, 0], genes[:, :2])

    task = nichekit.Task(init=lambda key, n: jax.random.uniform(key, (n, 3)), evaluate=evaluate)
    how, operator = (
        sampling.probation(breeding=breeding),
        nichekit.Reproduction(reproduce=reproduce),
    )
    loop = nichekit.Loop(task, dns(), operator, sampling=how, population_size=32, batch_size=64)
    step, ask = jax.jit(loop.step), jax.jit(loop.ask)
    state, named = step(step(loop.init(KEY))), []
    for _ in range(30):
        named += list(np.isin(ask(state)[:, 2], state.sampling.waiting.ids))
        state = step(state)
    assert np.mean(named) == pytest.approx(breeding, abs=0.06 * (0 < breeding < 1))
    own = jax.device_get(state.population)
    assert own.born.max() > 0
    np.testing.assert_array_equal(own.parents[own.born > 0, 0], own.genotypes[own.born > 0, 2])


def test_extract_qd_keeps_each_cells_best_in_the_population_and_the_next_in_reserve():
    seen = []

    def function(genes):
        seen.append(genes)
        return genes[1], genes[:1]

    task = nichekit.host_task(function, 2, bounds=(0, 1), workers=0)
    sizes = {"population_size": 4, "batch_size": 8, "generations": 20, "metrics": []}
    result = nichekit.run(
        task, map_elites("regular"), gaussian(0.2), sampling=sampling.extraction(3), **sizes
    )
    everyone, reserve = np.unique(seen, axis=0), result.state.sampling.reserve
    cells = np.clip(everyone[:, 0] * 4 // 1, 0, 3)
    tops = np.array([np.sort(everyone[cells == cell, 1])[-3:] for cell in range(4)])
    assert sorted(result.population.fitness) == sorted(tops[:, 2])
    assert sorted(reserve.fitness[reserve.alive]) == sorted(tops[:, :2].ravel())


@pytest.mark.slow
def test_probation_resumes_exactly_beside_an_encoder_repeats_and_a_warm_start():
    command(f"run maze_unsupervised pca {SMALL} -b maze.steps=30 --generations 0 --out first")
    line = f"run maze_unsupervised pca probation {SMALL} -b maze.steps=30 -b run.repeats=2"
    line += """ -b "run.initial='first'" """
    command(f"{line} --out whole")
    command(f"{line} --generations 10 --out halves")
    command("resume halves --generations 20")
    assert_same_run("whole", "halves")
    assert set(nichekit.load("whole").population.samples % 2) == {0}


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda: nichekit.run("arm", "dns", sampling="extraction"), "a competition with cells"),
        (
            lambda: nichekit.run("arm", map_elites("regular", shape=(3, 3)), sampling="extraction"),
            "Set population_size to 9, not 1024",
        ),
        (
            lambda: nichekit.run("arm", sampling="probation", reevaluate=True),
            "reevaluate must be False",
        ),
        (
            lambda: nichekit.run("arm", sampling=nichekit.Sampling(parents=lambda *x: x[2])),
            "has `parents`, and so needs `merge`",
        ),
        (lambda: nichekit.run("arm", sampling="probation", batch_size=1), "no room for offspring"),
        (
            lambda: nichekit.Optimizer(np.ones((8, 2)), ["dns", "probation"]),
            "cannot use the sampling",
        ),
    ],
)
def test_a_sampling_that_cannot_work_is_refused(start, message):
    with pytest.raises(nichekit.UserError, match=message):
        start()
