import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from commands import ROOT
from nichekit.hooks.registry import Registry
from nichekit.runs.program import Program
from nichekit_plugins.competition import dns, ga
from nichekit_plugins.reproduction import gaussian, iso_line

ENGINE = sorted((ROOT / "core/nichekit/engine").glob("*.py"))
KEY = jax.random.key(0)
PLAIN = nichekit.function_task(lambda x: (x.sum(), x[:2]), 3)
NOISY = nichekit.function_task(lambda x, key: (jax.random.normal(key), x[:2]), 3)


def loop(task=PLAIN, competition=None, reproduction=None, **options):
    sizes = {"population_size": 16, "batch_size": 8} | options
    return nichekit.Loop(task, competition or ga(), reproduction or iso_line(0.1), **sizes)


def after(generations, loop, key=KEY):
    return jax.jit(
        lambda: jax.lax.fori_loop(0, generations, lambda _, s: loop.step(s), loop.init(key))
    )()


def test_ask_and_tell_make_a_step():
    one = loop(competition=dns())
    state = after(3, one)
    genotypes = jax.jit(one.ask)(state)
    told = jax.jit(one.tell)(state, genotypes, PLAIN.evaluate(KEY, genotypes))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), told, jax.jit(one.step)(state)
    )


def test_generation_0_is_one_random_batch():
    state = after(1, loop())
    assert (state.generation, state.population.alive.tolist()) == (0, [True] * 8 + [False] * 8)


def test_the_living_stay_oldest_first_and_the_older_wins_a_tie():
    level = loop(competition=lambda fitness, descriptors: jnp.zeros_like(fitness))
    first, second, late = (after(n, level).population.genotypes for n in (1, 2, 9))
    np.testing.assert_array_equal(second[:8], first[:8])
    np.testing.assert_array_equal(late, second)


@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf])
def test_non_finite_evaluations_are_counted_and_never_enter(junk):
    def evaluate(key, genotypes):
        fitness, descriptors = genotypes.sum(1).at[0].set(junk), genotypes.at[1, 0].set(junk)
        return fitness, descriptors

    task = nichekit.Task(init=PLAIN.init, evaluate=evaluate)
    state = after(2, loop(task, lambda fitness, descriptors: jnp.ones_like(fitness)))
    population = state.population
    assert (state.invalid, population.alive.sum()) == (4, 12)
    assert np.isfinite(population.descriptors).all()
    assert np.isfinite(population.fitness).tolist() == population.alive.tolist()


def test_with_nobody_alive_the_task_is_sampled_again():
    task = nichekit.function_task(lambda x: (jnp.where(x[0] > 0.99, 1.0, jnp.nan), x), 2)
    assert not after(1, loop(task)).population.alive.any()
    assert after(100, loop(task)).population.alive.any()


def test_genotypes_may_be_any_pytree_and_extras_follow_them():
    task = nichekit.function_task(
        lambda g: (g["a"], g["b"][0][0], {"twice": 2 * g["a"]}),
        lambda key: {"a": jax.random.normal(key), "b": (jnp.ones((2, 2)), jnp.arange(3))},
    )
    population = after(10, loop(task)).population
    np.testing.assert_array_equal(population.extras["twice"], 2 * population.genotypes["a"])
    assert population.genotypes["b"][1].dtype == jnp.int32


def test_whole_runs_can_be_vmapped():
    keys = jax.random.split(KEY, 2)
    together = jax.vmap(lambda key: after(5, loop(), key))(keys).population.fitness
    np.testing.assert_allclose(together[1], after(5, loop(), keys[1]).population.fitness, rtol=1e-5)


def test_repeats_average_the_noise():
    fitness = after(
        1, loop(NOISY, population_size=2000, batch_size=2000, repeats=16)
    ).population.fitness
    assert fitness.std() == pytest.approx(0.25, rel=0.1)


def test_reevaluation_stops_lucky_survivors_from_piling_up():
    lucky, fair = (after(200, loop(NOISY, reevaluate=flag)).population for flag in (False, True))
    assert lucky.fitness.min() > 1.5 > fair.fitness.mean()
    assert fair.alive.all()


def test_evaluations_count_repeats_and_the_reevaluations_of_the_living():
    options = {"population_size": 16, "batch_size": 8, "repeats": 3, "reevaluate": True}
    result = nichekit.run(NOISY, "ga", metrics=[], generations=10, **options)
    assert result.metrics["evaluations"].tolist() == [3 * 8, 3 * (8 + 16 + 9 * 24)]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"competition": lambda f, d: d},
            r"competition '<lambda>'.*`scores` must have shape \(24,\)",
        ),
        ({"competition": lambda f, d: f > 0}, "must be floats"),
        ({"competition": lambda f, d: f.nothing}, r"test_loop.py, line \d+.*AttributeError"),
        ({"reproduction": lambda key, p, n: p.genotypes}, r"reproduction.*`genotypes` must keep"),
        ({"metrics": [lambda p: {"all": p.fitness}]}, r"metric.*`all` must have shape \(\)"),
        ({"metrics": [lambda p: {"max_fitness": 1}]}, "already reports 'max_fitness'"),
        ({"metrics": [lambda p: {"=1+1": 1}]}, "cannot name a column"),
        (
            {"task": nichekit.Task(init=PLAIN.init, evaluate=lambda key, g: (g, g))},
            "task.*`fitness`",
        ),
        (
            {"task": nichekit.function_task(lambda x: (x[0], x), 3, bounds=([0, 0], 1))},
            r"shape \(3,\)",
        ),
        ({"competition": gaussian, "reproduction": dns()}, "Expected a nichekit.Reproduction"),
    ],
)
def test_a_broken_contract_names_the_component_and_the_fault(parts, message):
    with pytest.raises(nichekit.UserError, match=message):
        Program(loop(**parts))


def test_the_loop_names_no_algorithm_and_no_task():
    names = {name for name, e in Registry().entries.items() if e.kind in ("task", "competition")}
    names.remove("learned")  # the loop uses the plain word, of an encoder's descriptors
    for file in [
        *ENGINE,
        ROOT / "core/nichekit/hooks/registry.py",
        ROOT / "core/nichekit/hooks/specs.py",
    ]:
        assert not names & set(re.findall(r"\w+", file.read_text().lower()))


def test_the_engine_imports_only_jax_and_numpy():
    text = "".join(file.read_text() for file in ENGINE)
    imported = set(re.findall(r"^ *(?:from (\w+)\S* import|import (\w+))", text, re.M))
    assert {"".join(pair) for pair in imported} - sys.stdlib_module_names == {
        "jax",
        "numpy",
        "nichekit",
    }
