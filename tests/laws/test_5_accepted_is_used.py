"""An argument or a setting takes effect, the same way in every way in, or is refused."""

import decimal
import functools
import logging
import shlex
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
import nichekit.testing
import ordinary
from commands import nichekit as command
from nichekit_plugins import competition, reproduction, sampling
from nichekit_tasks import arm

SMALL = dict(population_size=8, batch_size=4, metrics=[])
CHOICES = {
    "run.population_size": [3, 5],
    "run.batch_size": [2, 6],
    "run.seed": [7, 11],
    "run.competition": ["@ga()", "@novelty_search()"],
    "run.reproduction": ["@gaussian()", "@polynomial()"],
    "run.metrics": ["[]", "[@nearest_neighbour()]"],
}


@pytest.mark.cases("seed", [0], range(8))
@pytest.mark.slow
def test_random_bindings_mean_the_same_in_every_way_in(seed):
    random = np.random.default_rng(seed)
    chosen = {key: ordinary.pick(random, values) for key, values in CHOICES.items()}
    bindings = [f"{key}={value}" for key, value in chosen.items()]
    command(
        shlex.join(
            ["run", "arm", "--generations=3", "--out=command", *(f"-b{b}" for b in bindings)]
        )
    )
    expected = nichekit.load("command")
    study = nichekit.sweep("arm", seeds=1, generations=3, bindings=bindings, out="study")
    # The config `arm` bounds the genes, which the task alone does not.
    bounds = f"{chosen['run.reproduction'].strip('@()')}.bounds=(0.0, 1.0)"
    by_run = nichekit.run(arm(), generations=3, bindings=[*bindings, bounds])
    for result in (by_run, study.load(f"base/seed-{chosen['run.seed']}")):
        np.testing.assert_array_equal(result.population.genotypes, expected.population.genotypes)

    def told(*arguments, **options):
        optimizer = nichekit.Optimizer(np.linspace(0, 1, 8).reshape(4, 2), *arguments, **options)
        for _ in range(4):
            genes = optimizer.ask()
            optimizer.tell(genes.sum(1), genes)
        return optimizer.result

    named = {key[4:]: x.strip("@()") if isinstance(x, str) else x for key, x in chosen.items()}
    named["metrics"] = ["nearest_neighbour"] * (chosen["run.metrics"] != "[]")
    bound, given = told(bindings=bindings), told(**named)
    np.testing.assert_equal(vars(bound.population), vars(given.population))
    assert bound.metrics.keys() == expected.metrics.keys()


@pytest.mark.parametrize(
    "binding",
    [
        *("repeats=3", "sampling=@probation()", "reevaluate=True", "corrected_samples=4"),
        *("generations=5", "task=@arm()", "initial='first.csv'", "checkpoint_seconds=1"),
    ],
)
def test_an_optimizer_names_each_setting_that_it_cannot_follow(binding, caplog):
    try:
        nichekit.Optimizer(np.eye(4), bindings=[f"run.{binding}"])
    except nichekit.UserError as error:
        logging.getLogger("nichekit").warning(error)
    assert binding.partition("=")[0] in caplog.text


@pytest.mark.slow
def test_a_sweep_runs_each_part_under_its_own_name():
    options = dict(seeds=1, generations=0, **SMALL)
    each = [{"baseline": "ga", "other": "dns_cma"}]
    study = nichekit.sweep("arm", each=each, reproduction="gaussian", out="study", **options)
    assert list(study.to_frame().algorithm) == ["baseline", "other"]
    assert all("= @gaussian()" in file.read_text() for file in Path("study").rglob("config.gin"))
    for wrong, cause in ((lambda f, d: f, "replaces the argument"), ("gaussian", "no competition")):
        with pytest.raises(nichekit.UserError, match=cause):
            nichekit.sweep("arm", each=[["dns", "ga"]], competition=wrong, **options)
    assert "nichekit meta-train" in command("sweep meta_qd --list", status=2)


def test_telling_a_loop_follows_its_sampling():
    task = nichekit.function_task(lambda g, key: (g[0] + jax.random.normal(key), g), 2)
    parts = competition.ga(), reproduction.gaussian()
    loop = nichekit.Loop(
        task, *parts, population_size=16, batch_size=16, sampling=sampling.probation()
    )

    def told(_, state):
        genotypes = loop.ask(state)
        return loop.tell(state, genotypes, task.evaluate(jax.random.key(1), genotypes))

    state = jax.jit(lambda key: jax.lax.fori_loop(0, 6, told, loop.init(key)))(jax.random.key(0))
    assert state.population.samples.max() > 1


def test_what_the_user_has_bound_stays_bound():
    def by_seed(genes, seed):
        return float(seed), genes

    def by_key(genes, key):
        return jax.random.uniform(key), genes

    wrapped = functools.wraps(bound := functools.partial(by_seed, seed=7))(
        lambda *a, **k: bound(*a, **k)
    )
    key, genes = jax.random.key(0), np.eye(2, dtype="f")
    for function in (bound, wrapped, lambda seed: (7.0, seed)):
        assert nichekit.host_task(function, 2, workers=0).evaluate(key, genes).fitness.tolist() == [
            7,
            7,
        ]
    fixed = nichekit.function_task(functools.partial(by_key, key=key), 2).evaluate(key, genes)
    assert fixed.fitness.tolist() == [jax.random.uniform(key)] * 2


def test_a_worker_computes_with_the_scripts_settings_and_is_named_as_a_cause():
    def look(genes):
        assert genes[0], "an environment is not registered"
        return decimal.getcontext().prec, [np.geterr()["over"] == "raise", len(str(genes[:1]))]

    task = nichekit.host_task(look, np.zeros((1, 1)), workers=1)
    with pytest.raises(nichekit.UserError, match="It ran in a worker"):
        nichekit.run(task, "ga", **SMALL)
    with decimal.localcontext(prec=50), np.errstate(over="raise"):
        found = task.evaluate(jax.random.key(0), np.ones((1, 1), "f"))
    assert (found.fitness[0], found.descriptors[0, 0]) == (50, 1)


@pytest.mark.skipif(not ordinary.HAS_TORCH, reason="PyTorch is not installed")
@pytest.mark.slow
def test_workers_get_pytorchs_settings_and_a_shared_generator_is_named(caplog):
    import torch

    generator = torch.Generator().manual_seed(0)

    def noisy(genes):
        time.sleep(0.3)
        return torch.tensor(1e8 + 1) - 1e8, torch.rand(1, generator=generator)

    torch.set_default_dtype(torch.float64)
    try:
        found = nichekit.host_task(noisy, 1, workers=2).evaluate(
            jax.random.key(0), np.ones((16, 1))
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert (found.fitness == 1).all() and "copies of one random generator" in caplog.text


@pytest.mark.parametrize("chances", [lambda f: f * jnp.nan, lambda f: f - 10, lambda f: 0 * f])
@pytest.mark.slow
def test_chances_that_are_no_weights_are_named(chances, caplog):
    rule = nichekit.Competition(
        compete=lambda s, key, f, d: (f, s), chances=lambda s, f, d: chances(f)
    )
    with pytest.raises(AssertionError, match="chances"):
        nichekit.testing.check_competition(rule)
    nichekit.run(nichekit.function_task(lambda g: (g[0], g), 2), rule, generations=0, **SMALL)
    assert "`chances`" in caplog.text


def test_what_nothing_would_await_is_refused():
    async def function(value):
        return 0.0, [0.0]

    for make in (
        lambda: nichekit.function_task(function, 2),
        lambda: nichekit.host_task(sum, function),
        lambda: nichekit.run("arm", observers=[function], generations=0, **SMALL),
    ):
        with pytest.raises(nichekit.UserError, match="async"):
            make()


def test_rewards_can_plot_a_rule_that_asks_for_anything():
    Path("mine.py").write_text(
        "import nichekit\n"
        "def mine():\n"
        "    return lambda f, d, ids, parents, genotypes: ids + parents[:, 0] + genotypes[:, 0]\n"
        "@nichekit.hookimpl\n"
        "def nichekit_competitions():\n"
        "    return {'mine': mine}\n"
    )
    nichekit.run("arm", "mine.py", generations=1, out="run", **SMALL)
    assert "Wrote" in command("rewards run --fitness 0") and Path("run/rewards-mine.png").exists()


def test_a_config_changed_in_a_module_is_named_and_a_workers_child_can_be_stopped(
    tmp_path, monkeypatch, caplog
):
    Path("my_simulator.py").write_text(
        "import multiprocessing, time\n"
        "CONFIG = {'weight': 1}\n"
        "def simulate(genes):\n"
        "    child = multiprocessing.get_context('fork').Process(target=time.sleep, args=[9])\n"
        "    child.start(), time.sleep(0.3), child.terminate(), child.join()\n"
        "    return child.exitcode, genes\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import my_simulator

    my_simulator.CONFIG["weight"] = 5
    task = nichekit.host_task(my_simulator.simulate, 1, workers=1)
    assert task.evaluate(jax.random.key(0), np.ones((1, 1))).fitness[0] == -15
    assert "my_simulator.CONFIG is 5 here" in caplog.text
    del sys.modules["my_simulator"]


def test_an_async_function_that_blocks_past_its_timeout_is_invalid():
    async def blocking(genes):
        time.sleep(0.2)
        return 1.0, genes

    with pytest.raises(nichekit.UserError, match=r"more than 0\.1 s"):
        nichekit.host_task(blocking, 1, timeout=0.1).evaluate(jax.random.key(0), np.ones((1, 1)))


def test_a_resumed_run_says_if_it_ignores_its_warm_start(caplog):
    task = nichekit.function_task(lambda genes: (genes.sum(), genes), 2)
    options = dict(generations=1, out="run", resume=True, **SMALL)
    for initial, warnings in ((np.eye(2), 0), (np.eye(2), 0), (np.ones((2, 2)), 1)):
        nichekit.run(task, "ga", initial=initial, **options)
        assert caplog.text.count("`initial` is not used") == warnings


@pytest.mark.slow
def test_settings_of_any_plain_kind_that_workers_lack_are_named(tmp_path, monkeypatch, caplog):
    Path("settings_of_mine.py").write_text(
        "import pathlib\nclass Config: weight = 1\nconfig, other = Config(), Config()\n"
        "PENALTY, DATA, TAGS, SAME = None, pathlib.Path('a'), {'x'}, {'x', 'y', None}\n"
        "def drag(): pass\ndef simulate(genes): return 0, genes\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import settings_of_mine as module

    module.Config.weight, module.config.size, module.PENALTY = 5, 3, 7
    module.other.size, module.DATA, module.TAGS, module.drag = 3, Path("b"), {"y"}, lambda: 1
    nichekit.run(nichekit.host_task(module.simulate, 2, workers=1), generations=0, **SMALL)
    del sys.modules["settings_of_mine"]
    named = {record.getMessage().split()[0].partition(".")[2] for record in caplog.records}
    assert named == {"Config.weight", "config", "other", "PENALTY", "DATA", "TAGS", "drag"}


def test_a_word_for_false_is_never_taken_as_true():
    Path("rule.py").write_text(
        "import nichekit\ndef rule(invert=False): return lambda f, d: f\n"
        "@nichekit.hookimpl\ndef nichekit_competitions(): return {'rule': rule}\n"
    )
    listed = command("sweep arm rule.py --vary rule.invert=true --vary rule.invert=false --list")
    assert "invert=true-" in listed and "invert=false-" in listed
    assert "True or False" in command("sweep arm rule.py --vary rule.invert=yes,no --list", 2)


def test_variants_that_a_binding_makes_one_are_named():
    assert "same settings" not in command("sweep arm --each dns,ga --list")
    listed = command("sweep arm --each dns,ga -b run.competition=@novelty_search() --list")
    assert "dns and ga have the same settings" in listed


@pytest.mark.parametrize(
    ("fitness", "descriptors", "warning"),
    [(1e-39, 1, "it counts as 0"), (1, 1e-21, "distances round to 0"), (1e-30, 1e-9, "")],
)
def test_values_too_small_to_compete_draw_a_warning(fitness, descriptors, warning, caplog):
    task = nichekit.host_task(lambda x: (float(x[0]) * fitness, x * descriptors), 2, workers=0)
    nichekit.run(task, "ga", generations=0, **SMALL)
    assert warning in caplog.text and len(caplog.records) == bool(warning)


@pytest.mark.parametrize("gene", [0.3, 0.31])
def test_first_genotypes_outside_the_operators_bounds_draw_a_warning(gene, caplog):
    operator = reproduction.gaussian(bounds=(0, 0.3))
    optimizer = nichekit.Optimizer(np.array([[0.1], [gene]]), "ga", operator, **SMALL)
    optimizer.tell([0, 1], optimizer.ask(2))
    assert ("outside the operator's `bounds`" in caplog.text) == (gene > 0.3)


@pytest.mark.parametrize("threads", [1, 4])
def test_a_seed_that_threads_cannot_keep_to_draws_a_warning(threads, caplog):
    def judge(genes, seed):
        np.random.seed(seed)
        return np.random.normal(), genes

    nichekit.run(nichekit.host_task(judge, 2, threads=threads), "ga", generations=0, **SMALL)
    assert ("threads share NumPy's global generator" in caplog.text) == (threads > 1)


@pytest.mark.slow
def test_a_change_that_workers_do_not_see_draws_a_warning(caplog):
    settings = {"weight": 1}
    task = nichekit.host_task(lambda genes: (settings["weight"], genes), 2, workers=1)
    nichekit.run(task, "ga", generations=1, **SMALL)
    assert not caplog.records
    nichekit.run(
        task, "ga", generations=1, observers=[lambda row: settings.update(weight=2)], **SMALL
    )
    assert "The workers kept it as it was at the start" in caplog.text


def test_an_extra_that_cannot_be_averaged_draws_a_warning(caplog):
    def judge(genes):
        return 0, genes, {"text": "a"} | ({"loss": 0.5} if genes[0] else {})

    task = nichekit.host_task(judge, np.eye(2), workers=0)
    result = nichekit.run(task, "ga", generations=0, **SMALL)
    assert not caplog.records
    result.reevaluate(2)
    nichekit.run(task, "ga", generations=0, repeats=2, **SMALL)
    assert caplog.text.count("'loss' holds objects") == len(caplog.records) == 2


def test_no_observer_sees_what_another_has_changed():
    def spoil(row, population):
        row.clear()
        population.fitness[:] = 7

    seen = []
    observers = [spoil, lambda row, population: seen.append((row, population.fitness))]
    task = nichekit.host_task(lambda genes: (1, genes), 2, workers=0)
    nichekit.run(task, "ga", generations=0, observers=observers, **SMALL)
    assert [(row["generation"], fitness.max()) for row, fitness in seen] == [(0, 1)]


def offspring_of(operator, parents):
    optimizer = nichekit.Optimizer(parents, "ga", operator, batch_size=200, metrics=[])
    count = len(jax.tree.leaves(optimizer.ask(len(jax.tree.leaves(parents)[0])))[0])
    optimizer.tell(np.zeros(count), np.zeros((count, 2)))
    return optimizer.ask()


@pytest.mark.parametrize(
    ("dtype", "low"),
    [("i4", 1_700_000_001), ("i4", -(2**31)), ("u4", 2**32 - 9), ("i1", 119), ("u1", 0)],
)
def test_integer_genes_step_alike_wherever_they_are(dtype, low):
    def moved(operator, dtype, low):
        parents = np.array([[low + 1] * 3, [low + 6] * 3], dtype)
        return offspring_of(operator(sigma=3, bounds=(low, low + 8)), parents).astype(int) - low

    for operator in (reproduction.gaussian, reproduction.crossover):
        np.testing.assert_array_equal(moved(operator, dtype, low), moved(operator, "i4", 100))
    assert len(np.unique(moved(reproduction.gaussian, dtype, low))) == 9


def test_an_operator_keeps_the_settings_that_it_was_made_with(caplog):
    sigma, high = np.zeros(2), np.ones(2)
    operator = reproduction.gaussian(sigma, bounds=(-1, high), tournament_size=5)
    sigma[:], high[:] = 1, -0.5
    assert not offspring_of(operator, np.zeros((2, 2))).any()
    assert "`tournament_size` is not used" in caplog.text


def test_bounds_may_be_pairs_in_nested_dicts():
    bounds = {"z": (10, 11), "m": {"lr": (0, 1), "b": (5, 6)}}
    operator = reproduction.gaussian(9, bounds=bounds)
    parents = {"z": np.full(2, 10.0), "m": {"lr": np.zeros(2), "b": np.full(2, 5.0)}}
    ranges = jax.tree.map(lambda x: (x.min(), x.max()), offspring_of(operator, parents))
    assert ranges == bounds
