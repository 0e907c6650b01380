"""Our rollouts against plain Brax under `vmap` and `scan`, on the same robots and policies."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from benchmarks.timing import duration, once, ratio, side_by_side, table
from nichekit_tasks import brax_task
from nichekit_tasks.locomotion import environments, robots
from nichekit_tasks.policy import Policy

BATCH, STEPS = 256, 1000
ROBOTS: dict[str, robots.RobotArguments] = {
    "walker": lambda backend, _: {"env": environments.load("walker2d", backend)},
    "ant": robots.ant_arguments(()),
    "ant_blocks": robots.ant_arguments(robots.BLOCKS),
}


def main() -> None:
    header = ["Task", "Plain Brax", "Ours", "Ratio", "Our steps a second", "Compiling: Brax, ours"]
    title = f"{BATCH} fresh policies, whole episodes of {STEPS:,} steps"
    table(title, header, map(_row, ROBOTS))


def _row(name: str) -> list[str]:
    plain, parts = (ROBOTS[name]("spring", engine) for engine in ("xla", "auto"))
    plain["env"]._terminate_when_unhealthy = parts["env"]._terminate_when_unhealthy = False
    key = jax.random.key(0)
    task = brax_task(**parts, steps=STEPS)
    genotypes = task.init(key, BATCH)
    compiled, compiling = [], []
    for function in (plain_brax(plain), task.evaluate):
        began = time.perf_counter()
        compiled.append(
            functools.partial(jax.jit(function).lower(key, genotypes).compile(), key, genotypes)
        )
        compiling.append(f"{time.perf_counter() - began:.0f} s")
    theirs = once(compiled[0])  # one call is long enough to time
    ours = side_by_side({"ours": compiled[1]})["ours"].seconds
    speed = f"{BATCH * STEPS / ours / 1e6:.2f} million"
    return [
        f"`{name}`",
        duration(theirs),
        duration(ours),
        ratio(theirs, ours),
        speed,
        ", ".join(compiling),
    ]


def plain_brax(parts: dict[str, Any]) -> Callable[[Array, Any], Any]:
    """It computes no descriptor, which is to its advantage."""
    env, observe = parts["env"], parts.get("observe", lambda state: state.obs)
    policy = Policy((16,), env.action_size)

    def episode(key: Array, genotype: Any) -> Array:
        def step(state: Any, _: None) -> tuple[Any, Array]:
            state = env.step(state, policy.apply(genotype, observe(state)))
            return state, state.reward

        return jax.lax.scan(step, env.reset(key), length=STEPS)[1].sum()

    return jax.vmap(episode, (None, 0))
