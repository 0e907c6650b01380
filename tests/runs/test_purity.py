import random
import time
import warnings

import jax
import numpy as np
import pytest

import nichekit
from commands import SMALL
from commands import nichekit as command
from nichekit.runs.program import Program
from nichekit_plugins.reproduction import gaussian, mix

pytestmark = pytest.mark.purity
GENERATOR = np.random.default_rng(0)
SOURCES = {
    "global": lambda: np.random.normal(size=2),
    "kept": lambda: GENERATOR.normal(size=2),
    "fresh": lambda: np.random.default_rng().normal(size=2),
    "python": random.random,
    "clock": lambda: time.perf_counter() % 1,
}


def loop(place, draw):
    def noise(where):
        return np.float32(draw()).sum() if where == place else 0.0

    def operator(key, population, count):
        return population.genotypes[:count] + noise("operator")

    task = nichekit.function_task(
        lambda genes: (genes.sum() + noise("task"), genes),
        lambda key: jax.random.uniform(key, (2,)) + noise("init"),
    )
    return nichekit.Loop(
        task,
        lambda fitness, descriptors: fitness + noise("competition"),
        mix([operator, gaussian()]),
        metrics=[lambda population: {"mine": population.fitness.max() + noise("metric")}],
        population_size=4,
        batch_size=4,
    )


@pytest.mark.parametrize(
    ("place", "source"),
    list(zip(["init", "task", "operator", "competition", "metric"], SOURCES, strict=True)),
)
@pytest.mark.slow
def test_values_from_outside_jax_are_noticed_and_traced_to_their_line(place, source):
    with pytest.warns(RuntimeWarning, match=r"test_purity\.py:\d+.* from outside JAX"):
        Program(loop(place, SOURCES[source]))


def test_a_generator_is_noticed_in_a_function_that_jax_traces_only_once():
    with pytest.warns(RuntimeWarning, match="from outside JAX"):
        Program(loop("task", lambda once=[]: (once or once.append(GENERATOR.normal()) or once)[0]))


def test_a_constant_from_a_seeded_generator_is_no_fault():
    with warnings.catch_warnings(record=True, action="always") as said:
        Program(loop("task", lambda: np.random.default_rng(1).normal(size=2)))
    assert not said


@pytest.mark.slow
def test_the_command_says_so_as_it_says_anything_else(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import nichekit, numpy as np\n@nichekit.hookimpl\ndef nichekit_competitions():\n"
        "    return {'mine': lambda: lambda f, d: f + np.random.normal(size=len(f))}\n"
    )
    assert "Warning: The code at" in command(f"run arm mine.py {SMALL} --generations 0")
