"""Wide policies, a robot's first call, and MuJoCo's physics against MuJoCo's own threads."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import loky
import numpy as np
from jax import Array

from benchmarks import processes
from benchmarks.timing import duration, once, ratio, side_by_side, table
from nichekit_tasks import brax_task, playground_task
from nichekit_tasks.locomotion import environments
from nichekit_tasks.policy import Policy
from nichekit_tasks.simd.kernel import Kernel

BATCH, KEY = 256, jax.random.key(0)
FIRST_CALL = """
import sys, time, jax, nichekit_tasks
jax.config.update("jax_enable_compilation_cache", False)
task, key = getattr(nichekit_tasks, sys.argv[1])(), jax.random.key(0)
genotypes, began = task.init(key, 256), time.perf_counter()
jax.block_until_ready(task.evaluate(key, genotypes))
print(time.perf_counter() - began)
"""


def main() -> None:
    header = ["Hidden units", "`jax.vmap`", "Ours", "Ratio", "The engine's own compiling"]
    table("Walker, 1,000 steps", header, map(_wide, (64, 128)))
    header = [
        "Task",
        "Steps",
        "`jax.vmap`",
        "MuJoCo's `rollout`",
        "Ours",
        "Against each",
        "First call",
    ]
    table(
        "Playground", header, (_mujoco(*row) for row in (("CheetahRun", 1000), ("WalkerWalk", 100)))
    )
    table("The first call", ["Task", "Time"], map(_first_call, ("walker", "ant")))


def _wide(width: int) -> list[str]:
    env, hidden, spent = environments.load("walker2d", "spring"), (width, width), []
    env._terminate_when_unhealthy = False
    task, making = brax_task(env, hidden=hidden, engine="simd"), Kernel.of
    genotypes = task.init(KEY, BATCH)

    def timed(*given: Any) -> Kernel:
        began, kernel = time.perf_counter(), making(*given)
        spent.append(time.perf_counter() - began)
        return kernel

    Kernel.of = timed  # type: ignore
    ours = side_by_side({"ours": lambda: task.evaluate(KEY, genotypes)}, 3)["ours"].seconds
    Kernel.of = staticmethod(making)  # type: ignore
    theirs = once(_plain(env, hidden, 1000, genotypes))
    return [
        f"{width} x {width}",
        *map(duration, (theirs, ours)),
        ratio(theirs, ours),
        duration(sum(spent)),
    ]


def _mujoco(name: str, steps: int) -> list[str]:
    """`rollout` gets its actions in advance, so it runs no policy and computes no reward."""
    with environments.quietly():
        import mujoco
        from mujoco import rollout
        from mujoco_playground import registry

    env = registry.load(name, config_overrides={"impl": "jax"})
    task, model = playground_task(env, steps=steps, engine="simd"), env.mj_model
    genotypes, threads = (
        task.init(KEY, BATCH),
        [mujoco.MjData(model) for _ in range(loky.cpu_count())],
    )
    start = np.zeros(mujoco.mj_stateSize(model, mujoco.mjtState.mjSTATE_FULLPHYSICS))
    start[1 : 1 + model.nq] = model.qpos0
    actions = np.random.default_rng(0).uniform(-1, 1, (BATCH, steps, model.nu))
    actions = actions.repeat(env.n_substeps, 1)
    times = side_by_side(
        {
            "ours": lambda: task.evaluate(KEY, genotypes),
            "native": lambda: rollout.rollout(model, threads, start, actions),
        },
        3,
    )
    xla, native, ours = (
        once(_plain(env, (16,), steps, genotypes)),
        times["native"].seconds,
        times["ours"],
    )
    against = f"{ratio(xla, ours.seconds)}, {ratio(native, ours.seconds)}"
    durations = map(duration, (xla, native, ours.seconds))
    return [f"`{name}`", f"{steps:,}", *durations, against, duration(ours.compiling)]


def _plain(env: Any, hidden: tuple[int, ...], steps: int, genotypes: Any) -> Callable[[], Array]:
    """Compiled. All episodes share one start and compute no descriptor, to its advantage."""
    policy = Policy(hidden, env.action_size)

    def episode(key: Array, genotype: Any) -> Array:
        def step(state: Any, _: None) -> tuple[Any, Array]:
            state = env.step(state, policy.apply(genotype, state.obs))
            return state, state.reward

        return jax.lax.scan(step, env.reset(key), length=steps)[1].sum()

    compiled = jax.jit(jax.vmap(episode, (None, 0))).lower(KEY, genotypes).compile()
    return functools.partial(compiled, KEY, genotypes)


def _first_call(name: str) -> list[str]:
    seconds = float(processes.python("-c", FIRST_CALL, name).output.split()[-1])
    return [f"`{name}`", duration(seconds)]
