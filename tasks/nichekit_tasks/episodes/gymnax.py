"""A task from any environment of gymnax."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Task, require
from nichekit.require import SettingError
from nichekit_tasks import extras
from nichekit_tasks.episodes.task import episode_task
from nichekit_tasks.settings import noted


class State(NamedTuple):
    """`inner` is gymnax's own."""

    inner: Any
    obs: Array
    reward: Array
    done: Array


@noted
def gymnax_task(
    env: str = "Pendulum-v1",
    descriptor: Callable[[Any], Any] | Sequence[int] = (0, 1),
    *,
    settings: Mapping[str, Any] | None = None,
    steps: int | None = None,
    policy: Any = None,
    hidden: Sequence[int] = (16,),
    observe: Callable[[Any], Any] | None = None,
    reward: Callable[[Any], Array] | None = None,
    averaged: bool = False,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    random_start: bool = False,
    clock: bool = False,
    observations: int = 0,
    engine: str = "auto",
) -> Task:
    """An environment of gymnax. It needs the extra `gymnax`.

    Of discrete actions it takes the one with the policy's largest number. Continuous ones are
    stretched from -1..1 over their range. A state has `obs`, `reward`, `done`, and gymnax's own
    state as `inner`.

    Args:
        env: Its name.
        settings: Changes to its parameters, such as `{"g": 5.0}`.
        steps: By default its own limit.

    The other parameters are those of `episode_task`.
    """
    gymnax = extras.imported("gymnax", "gymnax")
    require.choice("env", env, gymnax.registered_envs)
    made, parameters = gymnax.make(env)
    for name in settings or {}:
        require.choice("settings", name, vars(parameters))
    limit = {} if steps is None else {"max_steps_in_episode": steps}
    parameters = parameters.replace(**{**(settings or {}), **limit})
    space = made.action_space(parameters)
    discrete = hasattr(space, "n")
    actions, to_action = (int(space.n), None) if discrete else _box(space)

    def reset(key: Array) -> State:
        obs, inner = made.reset_env(key, parameters)
        first = State(inner, obs, jnp.zeros(()), jnp.array(False))
        later = jax.eval_shape(lambda: step(first, space.sample(key), key))
        return jax.tree.map(
            lambda x, like: jnp.asarray(x, like.dtype).reshape(like.shape), first, later
        )

    def step(state: State, action: Array, key: Array) -> State:
        # `step` would start another episode at the end, and the last state would be lost.
        obs, inner, earned, ended, _ = made.step_env(key, state.inner, action, parameters)
        return State(
            inner, obs, jnp.asarray(earned, float).reshape(()), jnp.asarray(ended, bool).reshape(())
        )

    return episode_task(
        reset,
        step,
        descriptor,
        actions=actions,
        discrete=discrete,
        steps=parameters.max_steps_in_episode,
        policy=policy,
        hidden=hidden,
        observe=observe,
        reward=reward,
        to_action=to_action,
        averaged=averaged,
        bounds=bounds,
        fitness_offset=fitness_offset,
        random_start=random_start,
        clock=clock,
        observations=observations,
        engine=engine,
    )


def _box(space: Any) -> tuple[int, Callable[[Array], Array]]:
    if not hasattr(space, "low"):
        raise SettingError("env", "must have discrete actions, or a box of them.")
    low, high = (np.broadcast_to(np.float32(side), space.shape) for side in (space.low, space.high))
    middle, reach = (low + high) / 2, (high - low) / 2
    return low.size, lambda action: middle + reach * action.reshape(low.shape)
