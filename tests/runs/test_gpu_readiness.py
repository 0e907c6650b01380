import csv
import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from benchmarks import absent_card, launches

import nichekit
from nichekit.experiments import RunSpec
from nichekit.hooks.registry import Registry
from nichekit.machine import compilation
from nichekit.runs.driver import Driver
from nichekit.runs.program import Program
from nichekit_plugins.competition import ga
from nichekit_plugins.reproduction import gaussian

SMALL = ["run.population_size=16", "run.batch_size=8", "projected.cells=16"]


def build(configs, *bindings):
    return RunSpec.from_command(configs.split(), bindings).build().loop


@pytest.mark.slow
def test_a_run_compiles_its_step_once_and_moves_nothing_between_logs(caplog):
    with jax.log_compiles():
        built = RunSpec.from_command(["maze", "dns"], [*SMALL, "run.generations=27"]).build()
        program = Program(built.loop)
        for seed in (0, 1):
            (driver := Driver(dataclasses.replace(built, seed=seed), program)).finish()
    assert [row["generation"] for row in driver.journal.rows] == [0, 10, 20, 27]
    assert len(re.findall(r"Compiling jit\(advance\)", caplog.text)) == 1
    state, count = driver.state, jax.device_put(np.int32(10))
    with jax.transfer_guard("disallow_explicit"):
        state = jax.block_until_ready(program.advance(state, count))
    assert state.generation == 37
    assert "callback" not in jax.jit(program.loop.step).lower(program.shapes).as_text()


CONFIGS = Registry().configs
TASKS, RULES = (
    [n for n, path in CONFIGS.items() if path.parent.name == kind]
    for kind in ("tasks", "algorithms")
)
# Each task is lowered once, and each algorithm on the simplest task that suits it.
ELSEWHERE = {"mome": "sphere_benchmark"}
ELSEWHERE |= dict.fromkeys(("ascii_me", "pga_me", "dcrl_me"), "pendulum")


def loops_with_unknown_ends(operation):
    """The while loops that do not compare a counter, which a constant steps, with a constant."""
    for inner in (op for region in operation.regions for block in region for op in block):
        yield from loops_with_unknown_ends(inner)
        if inner.operation.name == "stablehlo.while":
            test, body = (region.blocks[0] for region in inner.regions)
            names = [op.operation.name.removeprefix("stablehlo.") for op in test]
            if names not in (["constant", "compare", "return"], ["compare", "return"]):
                yield inner.location
                continue
            counter, end = list(test)[-2].operands
            end = inner.operands[list(test.arguments).index(end)] if end in test.arguments else end
            step = list(body)[-1].operands[list(test.arguments).index(counter)]
            made = [getattr(value.owner, "name", "") for value in (end, step)]
            if made != ["stablehlo.constant", "stablehlo.add"]:
                yield inner.location


with Path(__file__).with_name("launches.csv").open(newline="") as file:
    BUDGETS = {row["configs"]: row for row in csv.DictReader(file)}
FOR_AN_ARCHIVE = 80, 1  # the launches and waits that one adds to a method's own
MOST_ROUNDS = 100  # of Threshold-Elites' loop, in a generation
BUNDLED = [f"{ELSEWHERE.get(name, 'sphere')} {name}" for name in RULES]
BUNDLED += [f"{name} dns" for name in TASKS if name != "sphere"]
BUNDLED += ["maze threshold_elites", "maze cluster_elites"]


def test_every_bundled_task_and_method_has_a_budget():
    assert BUDGETS.keys() == set(BUNDLED)
    for configs in ("maze dns", "walker dns", "ant dns"):
        assert int(BUDGETS[configs]["launches"]) <= 300
    for configs in ("maze threshold_elites", "maze cluster_elites"):
        assert int(BUDGETS[configs]["launches"]) <= 2000


@pytest.mark.parametrize(
    ("configs", "bindings"),
    [
        *((configs, []) for configs in BUNDLED),
        ("maze learned_attention", []),
        *((f"maze_unsupervised {name}", []) for name in ("pca", "mlp_autoencoder")),
        *((f"maze {name}", ["maze.points=30"]) for name in ("dns", "map_elites", "dms")),
        ("maze dns", ["maze.points=1000"]),
        ("maze dns", ["maze.engine='kheperax'"]),
        ("sphere dns", ["run.population_size=100000"]),
    ],
)
@pytest.mark.slow
def test_a_logged_generation_suits_a_gpu_and_keeps_its_budget(configs, bindings):
    """It has no callback, products at full precision, counted loops, and few launches and waits."""
    if not absent_card.is_installed():
        pytest.skip("make .venv/cuda")
    loop = build(configs, *bindings)
    state = jax.eval_shape(loop.init, jax.random.key(0))
    lowered = absent_card.lower(lambda x: (new := loop.step(x), loop.measure(new)), [state])
    text = lowered.as_text()
    assert not re.search(r"custom_call @\w*(callback|nichekit)", text)
    assert all(
        "HIGHEST, HIGHEST" in line
        for line in text.splitlines()
        if "= stablehlo.dot_general" in line
    )
    unknown = list(loops_with_unknown_ends(lowered.compiler_ir().operation))
    assert len(unknown) == ("threshold_elites" in configs)
    if configs in BUDGETS and not bindings:
        count = absent_card.count(lowered, {"xla_gpu_deterministic_ops": True})
        further_rounds = MOST_ROUNDS - 1 if unknown else 0
        total = count.launches + further_rounds * count.launches_per_turn
        launches_more, waits_more = FOR_AN_ARCHIVE if loop.archive else (0, 0)
        assert total <= int(BUDGETS[configs]["launches"]) + launches_more
        assert count.waits + further_rounds <= int(BUDGETS[configs]["waits"]) + waits_more


@pytest.mark.slow
def test_threshold_elites_settles_in_few_rounds():
    rounds = launches.rounds_of_threshold_elites(build("maze threshold_elites"), (0, 1, 5, 100))
    assert len(rounds) == 4 and max(rounds) <= MOST_ROUNDS


def test_launches_are_counted_through_loops_and_branches():
    program = """
%turn (p: s32[]) -> s32[] {
  %a = s32[] fusion(%p), kind=kLoop, calls=%ignored
  %b = s32[] bitcast(%a)
}
%idle (p: s32[]) -> s32[] {
  %a = s32[] parameter(0)
}
ENTRY %main (p: s32[]) -> s32[] {
  %a = s32[] while(%p), condition=%turn, body=%turn, backend_config={"known_trip_count":{"n":"7"}}
  %b = s32[] while(%a), condition=%turn, body=%turn
  %c = s32[] conditional(%b, %b, %b), branch_computations={%idle, %turn}
  %d = s32[] custom-call(%c), custom_call_target="kernel"
}
"""
    assert absent_card.count_in(program) == (7 + 2 + 1 + 1, 2, 2)


@pytest.mark.parametrize("way", ["jax", "host"])
@pytest.mark.slow
def test_a_run_whose_state_is_donated_ends_the_same(way, monkeypatch):
    def judge(genes):
        return genes.sum(), genes[:2]

    def run(out, generations):
        task = nichekit.host_task(judge, 3, workers=0) if way == "host" else "sphere"
        sizes = {"population_size": 8, "batch_size": 4, "metrics": [], "log_every": 2}
        return nichekit.run(task, "ga", out=out, resume=True, generations=generations, **sizes)

    expected = run("kept", 5)
    monkeypatch.setattr(compilation, "donates_state", lambda: True)
    run("donated", 3)
    np.testing.assert_array_equal(run("donated", 5).population.fitness, expected.population.fitness)
    if way == "jax":
        program = Program(build("sphere ga", *SMALL))
        program.advance(before := program.start(0), 1)
        assert before.population.genotypes.is_deleted()


@pytest.mark.parametrize(("platform", "unknown"), [("cpu", 1), ("cuda", 0)])
def test_that_check_sees_the_counter_that_the_maze_hides_on_a_cpu(platform, unknown):
    task = build("maze").task
    traced = jax.jit(lambda key: task.evaluate(key, task.init(key, 2))).trace(jax.random.key(0))
    module = traced.lower(lowering_platforms=(platform,)).compiler_ir().operation
    assert len(list(loops_with_unknown_ends(module))) == unknown


def test_the_user_can_switch_determinism_off(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_deterministic_ops=false")
    assert compilation.options(build("sphere"), "gpu") == {}


def test_a_gpu_is_told_to_be_deterministic_in_words_that_xla_knows(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    options = compilation.options(build("maze"), "gpu")
    assert options == {"xla_gpu_deterministic_ops": True}
    assert jax.jit(lambda: 1, compiler_options=options)() == 1


def test_a_program_that_calls_back_leaves_the_old_state_to_be_saved(monkeypatch):
    def judge(genes):
        return jax.pure_callback(np.sum, genes[0], genes, vmap_method="sequential"), genes

    monkeypatch.setattr(compilation, "donates_state", lambda: True)
    sizes = {"population_size": 8, "batch_size": 4}
    loop = nichekit.Loop(nichekit.function_task(judge, 2), ga(), gaussian(), **sizes)
    program = Program(loop)
    program.advance(before := program.start(0), 1)
    assert not before.population.genotypes.is_deleted()
