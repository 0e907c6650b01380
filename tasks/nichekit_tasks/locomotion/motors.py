"""How a policy's actions, which lie in -1..1, meet the ranges of a robot's motors."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.require import SettingError
from nichekit_tasks.locomotion import environments

_log = logging.getLogger("nichekit")


def scaling(env: Any) -> Callable[[Array], Array]:
    """From -1..1 to the range of each motor that has one."""
    if (ranges := _ranges(env)) is None:
        raise SettingError("scale_actions", "needs a robot with one motor for each action.")
    low, high = ranges.astype(np.float32)
    return lambda action: low + (action + 1) / 2 * (high - low)


def warn_if_out_of_reach(env: Any) -> None:
    """Some environments scale the actions themselves, so it looks at what reaches the physics."""
    if (ranges := _ranges(env)) is None or (np.abs(ranges) <= 1).all():
        return
    sent = np.array([[-1.0], [1.0]]).repeat(env.action_size, 1)
    with contextlib.suppress(Exception):  # a task will report a faulty environment itself
        sent = np.asarray(jax.jit(jax.vmap(lambda action: _command(env, action)))(sent))
    slack = 0.01 * (ranges[1] - ranges[0])
    short = (sent.min(0) > ranges[0] + slack) | (sent.max(0) < ranges[1] - slack)
    if short.any():
        motor = int(short.argmax())
        _log.warning(
            "Motor %d has the range %g..%g, and the policy's actions reach only %g..%g. "
            "To use all of it, set scale_actions=True.",
            *(motor, *ranges[:, motor], *np.sort(sent[:, motor])),
        )


def _ranges(env: Any) -> np.ndarray | None:
    """[2, actions], with -1..1 for a motor that has no limits."""
    model = getattr(getattr(env, "sys", None), "mj_model", None)
    if model is None or model.nu != env.action_size:
        return None
    return np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-1], [1]])


def _command(env: Any, action: Array) -> Array:
    commands = []

    def note(physics: Any, command: Array) -> Any:
        commands.append(command)
        return physics

    def spying(env: Any) -> Any:
        if "env" in vars(env):
            return environments.altered(env, env=spying(env.env))
        return environments.altered(env, pipeline_step=note)

    spying(env).step(env.reset(jax.random.key(0)), action)
    return jnp.asarray(commands[0])
