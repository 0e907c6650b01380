import dataclasses
import re

import jax
import numpy as np
import pytest

from nichekit.config import experiment
from nichekit.hooks.registry import Registry
from nichekit.runs.driver import Driver
from nichekit.runs.program import Program

SMALL = ["run.population_size=16", "run.batch_size=8", "projected.cells=16"]


def build(configs, *bindings):
    return experiment.build(configs.split(), bindings, Registry()).loop


def test_a_run_compiles_its_step_once_and_moves_nothing_between_logs(caplog):
    with jax.log_compiles():
        built = experiment.build(["maze", "dns"], [*SMALL, "run.generations=27"], Registry())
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


@pytest.mark.parametrize(
    ("configs", "bindings"),
    [
        *((f"maze {name}", ["maze.points=30"]) for name in Registry().names("competition")),
        ("maze dns", ["maze.points=1000"]),
        ("sphere dns", ["run.population_size=100000"]),
        ("maze_unsupervised dns", []),
    ],
)
def test_the_step_lowers_for_cuda_with_no_callback_and_full_precision(configs, bindings):
    loop = build(configs, *bindings)
    state = jax.eval_shape(loop.init, jax.random.key(0))
    step = jax.jit(lambda state: jax.tree.leaves((new := loop.step(state), loop.measure(new))))
    flat = jax.jit(lambda leaves: step(jax.tree.structure(state).unflatten(leaves)))
    exported = jax.export.export(flat, platforms=["cuda"])(jax.tree.leaves(state))
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and not re.search(r"custom_call @\w*callback", text)
    products = [
        line for line in text.splitlines() if "dot_general" in line and "= stablehlo" in line
    ]
    if bindings and "maze" in configs:  # an encoder's own products need no such care
        assert products and all("HIGHEST, HIGHEST" in line for line in products)
