"""Our rollouts against QDax's scoring function, on the same Brax environment and policies."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import nichekit_tasks
from benchmarks.timing import duration, once, ratio, table
from nichekit_tasks.locomotion import bodies
from nichekit_tasks.locomotion.task import BLOCKS
from nichekit_tasks.policy import Policy

BATCH, STEPS = 256, 1000
BODIES: dict[str, Callable[[], bodies.Body]] = {
    "walker": lambda: bodies.walker("spring"),
    "ant": lambda: bodies.ant("spring", ()),
    "ant_blocks": lambda: bodies.ant("spring", BLOCKS),
}


def main() -> None:
    header = ["Task", "QDax", "Ours", "Ratio", "Compiling: QDax, ours"]
    table(f"{BATCH} fresh policies, episodes of {STEPS:,} steps", header, map(_row, BODIES))


def _row(name: str) -> list[str]:
    task, key = getattr(nichekit_tasks, name)(steps=STEPS), jax.random.key(0)
    genotypes = task.init(key, BATCH)
    rivals = {"ours": task.evaluate, "qdax": _qdax(BODIES[name]())}
    seconds, compiling = [], []
    for function in rivals.values():  # compiled ahead: one call is long enough to time
        began = time.perf_counter()
        compiled = jax.jit(function).lower(key, genotypes).compile()
        compiling.append(time.perf_counter() - began)
        seconds.append(once(functools.partial(compiled, key, genotypes)))
    ours, theirs = seconds
    both = f"{compiling[1]:.0f} s, {compiling[0]:.0f} s"
    return [f"`{name}`", duration(theirs), duration(ours), ratio(theirs, ours), both]


def _qdax(body: bodies.Body) -> Callable[[Array, Any], Any]:
    with bodies.quietly():
        from qdax.core.neuroevolution.buffers.buffer import QDTransition
        from qdax.tasks.brax.v2.env_creators import scoring_function_brax_envs

    policy = Policy((16,), body.env.action_size)

    def play_step(state: Any, genotype: Any, key: Array) -> tuple[Any, ...]:
        action = policy.apply(genotype, body.observe(state))
        after = body.env.step(state, action)
        transition = QDTransition(
            obs=state.obs,
            next_obs=after.obs,
            rewards=body.reward(after),
            dones=after.done,
            truncations=jnp.zeros(()),
            actions=action,
            state_desc=body.behaviour(after),
            next_state_desc=body.behaviour(after),
        )
        return after, genotype, key, transition

    def describe(data: Any, mask: Array) -> Array:
        return data.state_desc.mean(1, where=mask[..., None] == 0)

    # Only fitness and descriptors are returned, so XLA spares QDax its transitions.
    return lambda key, genotypes: scoring_function_brax_envs(
        genotypes, key, STEPS, lambda _: body.env.reset(jax.random.key(0)), play_step, describe
    )[:2]
