"""Defines `brax_task`, which makes a task from any Brax environment."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Task, require
from nichekit_tasks.episodes.task import episode_task
from nichekit_tasks.locomotion import descriptors, environments, motors, sketch
from nichekit_tasks.recorded_arguments import records_arguments


class _Default(int):
    """Marks a default value, so that it can be told from the same number given by the user."""


_DEFAULT_STEPS = _Default(1000)


@records_arguments
def brax_task(
    env: Any = "hopper",
    descriptor: str | Callable[[Any], Any] = "feet_contact",
    *,
    backend: str = "spring",
    steps: int = _DEFAULT_STEPS,
    policy: Any = None,
    hidden: Sequence[int] = (16,),
    observe: Callable[[Any], Any] | None = None,
    reward: Callable[[Any], Array] | None = None,
    feet: Sequence[str] | None = None,
    averaged: bool = False,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    random_start: bool = False,
    clock: bool = False,
    clip_reward: bool = False,
    observations: int = 0,
    engine: str = "auto",
    lanes: int | None = None,
    scale_actions: bool = False,
) -> Task:
    """Any Brax robot. When an episode ends, its reward stops and its descriptor freezes.

    The extra `episode_length` is its number of steps, which is below `steps` after a fall.

    Args:
        env: A Brax environment, or its name.
        descriptor: `"feet_contact"`, each foot's share of steps in contact; `"final_position"`,
            the first link's x and y; or a function from Brax's state to a vector.
        backend: Brax's physics, if `env` is a name: `"spring"`, `"positional"`, `"generalized"` or
            `"mjx"`.
        steps: The episode's length. If you leave it out, and `env` has a Brax wrapper with a
            shorter length, the wrapper's length is used.
        policy: A Flax module from the observation to the action. Its variables are the genotype.
        hidden: The sizes of the hidden layers of the default policy, an MLP.
        observe: From the state to what the policy sees. By default `state.obs`, as one vector.
        reward: From the state after a step to its reward. By default `state.reward`.
        feet: The names of the geoms that are feet. By default, the solid ones named "foot".
        averaged: Whether a function's descriptor is its mean over the episode, or its last value.
        bounds: The descriptor's `(low, high)`. A final position is clipped to them, by default ±30.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        random_start: Draws each episode's first pose from the key, which makes the task noisy.
        clock: Whether the policy also sees the share of the episode that remains.
        clip_reward: Whether a step's negative reward counts as 0. The offset is then 0 too.
        observations: How many evenly spaced observations to return for an encoder.
        engine: `"simd"`, `"xla"`, or `"auto"`, which uses the SIMD engine wherever it pays.
        lanes: How many episodes advance together in XLA on a CPU. By default 32.
        scale_actions: Whether actions in -1..1 are stretched over each motor's own range.
    """
    require.count("steps", steps, least=1)
    require.flag("scale_actions", scale_actions)
    if isinstance(env, str):
        env = environments.load(env, backend)
    else:
        env, wrapper_steps = environments.for_one_episode(env)
        steps = int(min(steps, wrapper_steps) if steps is _DEFAULT_STEPS else steps)
    episode_descriptor = descriptors.for_brax(env, descriptor, bounds, averaged, feet)
    if policy is None and not scale_actions:
        motors.warn_if_out_of_reach(env)

    def show(frames: np.ndarray, stem: Path) -> Path:
        from nichekit_tasks.locomotion import viewer

        return viewer.write(env, frames, stem)

    task = episode_task(
        env.reset,
        lambda state, action: env.step(state, action),
        episode_descriptor.of_state,
        actions=env.action_size,
        steps=int(steps),
        policy=policy,
        hidden=hidden,
        observe=observe,
        reward=reward,
        to_action=motors.action_scaler(env) if scale_actions else None,
        averaged=episode_descriptor.averaged,
        bounds=episode_descriptor.bounds,
        fitness_offset=fitness_offset,
        random_start=random_start,
        clock=clock,
        clip_reward=clip_reward,
        observations=observations,
        engine=engine,
        lanes=lanes,
        frame=_link_poses,
        show=show,
        lengths=True,
    )
    if hasattr(env, "sys"):
        scene = functools.partial(
            sketch.scene, task.replay, env.sys.mj_model, float(env.dt), int(steps)
        )
        task = replace(task, scene=scene)
    blocks = environments.blocks_in(env) if episode_descriptor.labels else ()
    return replace(
        task,
        hints={**task.hints, **descriptors.page_hints(episode_descriptor, blocks)},
        draw=descriptors.draw_function(episode_descriptor, blocks),
        replay=task.replay if hasattr(env, "sys") else None,
    )


def _link_poses(state: Any) -> Array:
    """Returns each link's position and rotation [links, 7]."""
    if not hasattr(state.pipeline_state, "x"):
        return jnp.zeros((0, 7))
    return jnp.hstack([state.pipeline_state.x.pos, state.pipeline_state.x.rot])
