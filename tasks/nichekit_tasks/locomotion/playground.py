"""Defines `playground_task`, which makes a task from any environment of MuJoCo Playground."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Task, require
from nichekit.require import SettingError
from nichekit_tasks import optional_packages
from nichekit_tasks.episodes.task import episode_task
from nichekit_tasks.locomotion import descriptors, environments, sketch
from nichekit_tasks.recorded_arguments import records_arguments

_STEPS = 1000


@records_arguments
def playground_task(
    env: Any = "CheetahRun",
    descriptor: str | Callable[[Any], Any] | Sequence[int] = "feet_contact",
    *,
    settings: Mapping[str, Any] | None = None,
    steps: int = _STEPS,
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
) -> Task:
    """A robot of MuJoCo Playground, on MJX. It needs the extra `playground`.

    Args:
        env: A name, such as `"WalkerWalk"`, or an environment loaded with `impl="jax"`.
        descriptor: `"feet_contact"`, each foot's share of steps in contact; `"final_position"`,
            the first body's x and y; or a function or indices, as for `episode_task`.
        settings: Changes to Playground's config, such as `{"ctrl_dt": 0.02}`, if `env` is a name.
            As in Playground, `episode_length` counts each of an action's `action_repeat` steps.
        observe: From the state to what the policy sees. By default `state.obs`, or
            `state.obs["state"]` if it has that entry, since the other entries are privileged.
        feet: The names of the geoms that are feet. By default, the solid ones named "foot".

    The other parameters are those of `episode_task`.
    """
    settings = settings or {}
    if settings and not isinstance(env, str):
        raise SettingError("settings", "are for an environment that is given by name.")
    env = _load(env, settings) if isinstance(env, str) else env
    if not all(hasattr(env, part) for part in ("reset", "step", "mj_model", "mjx_model")):
        raise SettingError("env", f"must be a Playground environment or its name, not {env!r:.60}.")
    if env.mjx_model.impl.value != "jax":
        raise SettingError("env", "must be loaded with config_overrides={'impl': 'jax'}.")
    repeat = getattr(getattr(env, "_config", None), "action_repeat", 1)
    require.count("action_repeat", repeat, least=1)
    if "episode_length" in settings:
        if steps != _STEPS and steps != settings["episode_length"] // repeat:
            raise SettingError("steps", "and the setting `episode_length` disagree. Give one.")
        steps = settings["episode_length"] // repeat
    body = descriptors.Body(
        env.mj_model,
        lambda state: state.data._impl.contact,  # which is how MJX says to get them
        lambda state: state.data.xpos[1, :2],
        margin=None,
    )
    episode_descriptor = descriptors.for_body(body, descriptor, bounds, averaged, feet)

    def show(frames: np.ndarray, stem: Path) -> Path:
        from nichekit_tasks.locomotion import viewer

        return viewer.write_offline(env.mj_model, env.dt * repeat, frames, stem)

    task = episode_task(
        env.reset,
        env.step if repeat == 1 else functools.partial(_repeated_step, env.step, repeat),
        episode_descriptor.of_state,
        actions=env.action_size,
        steps=steps,
        policy=policy,
        hidden=hidden,
        observe=observe or _unprivileged,
        reward=reward,
        averaged=episode_descriptor.averaged,
        bounds=episode_descriptor.bounds,
        fitness_offset=fitness_offset,
        random_start=random_start,
        clock=clock,
        clip_reward=clip_reward,
        observations=observations,
        engine=engine,
        lanes=lanes,
        frame=lambda state: jnp.hstack([state.data.xpos, state.data.xquat])[1:],
        lengths=True,
        show=show,
    )
    scene = functools.partial(
        sketch.scene, task.replay, env.mj_model, float(env.dt) * repeat, steps
    )
    hints = {**task.hints, **descriptors.page_hints(episode_descriptor)}
    draw = descriptors.draw_function(episode_descriptor)
    return replace(task, hints=hints, draw=draw, scene=scene)


def _repeated_step(step: Callable[[Any, Array], Any], count: int, state: Any, action: Array) -> Any:
    """Takes `count` steps with one action, or fewer if the episode ends, and sums their rewards."""

    def again(_: Array, before: Any) -> Any:
        after = step(jax.tree.map(lambda x: x, before), action)  # some steps change their dicts
        after = after.replace(reward=before.reward + after.reward)
        return jax.tree.map(lambda old, new: jnp.where(before.done, old, new), before, after)

    blank = state.replace(reward=jnp.zeros_like(state.reward), done=jnp.zeros_like(state.done))
    return jax.lax.fori_loop(0, count, again, blank)


def _unprivileged(state: Any) -> Any:
    """Returns the observation without the entries that Playground counts as privileged."""
    return state.obs.get("state", state.obs) if isinstance(state.obs, Mapping) else state.obs


def _load(name: str, settings: Mapping[str, Any]) -> Any:
    """Loads the Playground environment of this name, with `settings` changed in its config."""
    with environments.quietly():
        registry = optional_packages.import_or_explain("mujoco_playground", "playground").registry
    require.choice("env", name, registry.ALL_ENVS)
    try:
        with environments.without_mujocos_log():
            return registry.load(name, config_overrides={"impl": "jax", **settings})
    except (KeyError, TypeError, AttributeError) as error:
        if not settings:
            raise
        raise SettingError("settings", f"do not suit {name}: {error}") from None
