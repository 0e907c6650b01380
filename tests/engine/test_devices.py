import json
import shlex
from pathlib import Path

import pytest

from commands import assert_same_run, finish, free_address, nichekit, rows, start, wait_for

# Neither the batch of 50 nor the 110 contestants divide by three devices.
SIZES = "-b run.population_size=60 -b run.batch_size=50 -b projected.cells=16 --generations 20"
THREE = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}


def command(line, **variables):
    return start("-m", "nichekit", *shlex.split(line), **variables)


@pytest.mark.slow
def test_forced_host_devices_give_the_single_device_run():
    several = command(f"run maze dns {SIZES} -b run.devices=3 --out three", **THREE)
    nichekit(f"run maze dns {SIZES} --out one")
    finish(several)
    assert_same_run("one", "three")
    assert json.loads(Path("three/run.json").read_text())["devices"] == 3


@pytest.mark.slow
def test_a_noisy_task_and_a_large_population_are_split_and_unchanged():
    script = """
import jax, numpy as np, nichekit
from nichekit_plugins.competition import dns
from nichekit_plugins.reproduction import iso_line
task = nichekit.function_task(lambda x, key: (x[0] + jax.random.uniform(key), x), 2)
def run(devices):
    sizes = dict(population_size=3000, batch_size=2000, devices=devices)
    loop = nichekit.Loop(task, dns(), iso_line(), **sizes)
    state = jax.jit(loop.init)(jax.random.key(0))
    step = jax.jit(loop.step)
    text = step.lower(state).compile().as_text()
    assert ("f32[667" in text and "f32[1667" in text) == (devices == "all")
    return step(step(step(state))).population
jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), run(1), run("all"))
print("same")
"""
    assert "same" in finish(start("-c", script, **THREE))


@pytest.mark.slow
def test_two_processes_give_the_single_device_run_and_one_writes_it():
    address = free_address()
    sizes = SIZES.replace("=50", "=51")
    both = [
        command(f"run sphere dns {sizes} --distributed {address},2,{i} --out p{i}") for i in (0, 1)
    ]
    try:
        nichekit(f"run sphere dns {sizes} --out one")
        outputs = [finish(process) for process in both]
    finally:
        for process in both:
            process.kill()
    assert_same_run("one", "p0")
    assert json.loads(Path("p0/run.json").read_text())["devices"] == 2
    assert not Path("p1").exists() and "Wrote" not in outputs[1]


@pytest.mark.slow
def test_sigterm_to_one_process_saves_and_stops_both():
    address = free_address()
    line = f"run sphere dns {SIZES.replace('=50', '=51')} --generations 9999999 --out shared"
    both = [command(f"{line} --distributed {address},2,{i}") for i in (0, 1)]
    try:
        wait_for(lambda: Path("shared/metrics.csv").exists() and len(rows("shared")) > 2)
        both[1].terminate()
        outputs = [finish(process, 143) for process in both]
    finally:
        for process in both:
            process.kill()
    assert all(f"resume shared --distributed {address},2,{i}" in outputs[i] for i in (0, 1))
    assert json.loads(Path("shared/run.json").read_text())["status"] == "interrupted"


@pytest.mark.parametrize(
    ("option", "message"), [("-b run.devices=64", "JAX sees 1"), ("--distributed x", "HOST:PORT")]
)
def test_devices_that_cannot_be_had_are_refused(option, message):
    assert message in nichekit(f"run sphere {option}", 2)
