"""Defines `gymnax_task`, which makes a task from any environment of gymnax."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Task, require
from nichekit.require import SettingError
from nichekit_tasks import optional_packages
from nichekit_tasks.episodes.task import episode_task
from nichekit_tasks.recorded_arguments import records_arguments


class State(NamedTuple):
    """The state that the user's functions receive. `inner` is gymnax's own state."""

    inner: Any
    obs: Array
    reward: Array
    done: Array


@records_arguments
def gymnax_task(
    env: Any = "Pendulum-v1",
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
    options: Mapping[str, Any] | None = None,
) -> Task:
    """An environment of gymnax. It needs the extra `gymnax`.

    If the actions are discrete, the policy's largest output picks one. Continuous actions are
    stretched from -1..1 over their range. A state has `obs`, `reward`, `done`, and gymnax's own
    state as `inner`.

    Args:
        env: The environment's name, the environment, or the pair that `gymnax.make` returns.
        settings: Changes to the environment's parameters, such as `{"g": 5.0}`.
        steps: The episode's greatest length. By default, the environment's own limit.
        options: Further arguments for `gymnax.make`, if `env` is a name.

    The other parameters are those of `episode_task`.
    """
    environment, parameters = _load(env, options or {})
    for name in settings or {}:
        require.choice("settings", name, vars(parameters))
    limit = {} if steps is None else {"max_steps_in_episode": steps}
    parameters = parameters.replace(**{**(settings or {}), **limit})
    space = environment.action_space(parameters)
    discrete = hasattr(space, "n")
    actions, to_action = (int(space.n), None) if discrete else _box_actions(space)

    def reset(key: Array) -> State:
        obs, inner = environment.reset_env(key, parameters)
        first = State(inner, obs, jnp.zeros(()), jnp.array(False))
        later = jax.eval_shape(lambda: step(first, space.sample(key), key))
        return jax.tree.map(
            lambda x, like: jnp.asarray(x, like.dtype).reshape(like.shape), first, later
        )

    def step(state: State, action: Array, key: Array) -> State:
        # gymnax's `step` would start another episode at the end, and lose the last state.
        obs, inner, earned, ended, _ = environment.step_env(key, state.inner, action, parameters)
        return State(
            inner, obs, jnp.asarray(earned, float).reshape(()), jnp.asarray(ended, bool).reshape(())
        )

    return episode_task(
        reset,
        step,
        descriptor,
        actions=actions,
        discrete=discrete,
        steps=_whole(parameters.max_steps_in_episode),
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


def _load(env: Any, options: Mapping[str, Any]) -> tuple[Any, Any]:
    """Returns the environment and its parameters."""
    if isinstance(env, str):
        gymnax = optional_packages.import_or_explain("gymnax", "gymnax")
        require.choice("env", env, gymnax.registered_envs)
        try:
            return gymnax.make(env, **options)
        except TypeError as error:
            raise SettingError("options", f"do not suit {env}: {error}") from None
    if options:
        raise SettingError("options", "are for an environment that is given by name.")
    environment, parameters = env if isinstance(env, tuple) and len(env) == 2 else (env, None)
    if not hasattr(environment, "step_env"):
        raise SettingError("env", f"must be a gymnax environment or its name, not {env!r:.60}.")
    return environment, environment.default_params if parameters is None else parameters


def _whole(limit: Any) -> Any:
    """Some environments give their limit as a float or an array."""
    return int(limit) if np.ndim(limit) == 0 and limit == np.floor(limit) < np.inf else limit


def _box_actions(space: Any) -> tuple[int, Callable[[Array], Array]]:
    """Returns the number of actions in a box, and a function that maps -1..1 onto the box."""
    if not hasattr(space, "low"):
        raise SettingError("env", "must have discrete actions, or a box of them.")
    low, high = (np.broadcast_to(np.float32(side), space.shape) for side in (space.low, space.high))
    middle, reach = (low + high) / 2, (high - low) / 2
    return low.size, lambda action: middle + reach * action.reshape(low.shape)
