import dataclasses
import re

import jax
import numpy as np
import pytest

from nichekit.experiments import RunSpec
from nichekit.hooks.registry import Registry
from nichekit.machine import compilation
from nichekit.runs.driver import Driver
from nichekit.runs.program import Program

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


@pytest.mark.parametrize(
    ("configs", "bindings"),
    [
        *((f"{ELSEWHERE.get(name, 'sphere')} {name}", []) for name in RULES),
        *((f"{name} dns", []) for name in TASKS if name != "playground_cheetah"),
        ("maze learned_attention", []),
        *((f"maze_unsupervised {name}", []) for name in ("pca", "mlp_autoencoder")),
        *((f"maze {name}", ["maze.points=30"]) for name in ("dns", "map_elites", "dms")),
        ("maze dns", ["maze.points=1000"]),
        ("maze dns", ["maze.engine='kheperax'"]),
        ("sphere dns", ["run.population_size=100000"]),
    ],
)
@pytest.mark.slow
def test_the_step_lowers_for_cuda_with_no_callback_full_precision_and_counted_loops(
    configs, bindings
):
    loop = build(configs, *bindings)
    step = jax.jit(lambda state: (new := loop.step(state), loop.measure(new)))
    lowered = step.trace(jax.eval_shape(loop.init, jax.random.key(0))).lower(
        lowering_platforms=("cuda",)
    )
    text = lowered.as_text()
    assert not re.search(r"custom_call @\w*(callback|nichekit)", text)
    assert all(
        "HIGHEST, HIGHEST" in line
        for line in text.splitlines()
        if "= stablehlo.dot_general" in line
    )
    unknown = loops_with_unknown_ends(lowered.compiler_ir().operation)
    assert all("forward/solve/" in str(place) for place in unknown)  # which is MJX's own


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
