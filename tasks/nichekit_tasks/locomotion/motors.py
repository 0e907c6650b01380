"""Scales a policy's actions from -1..1 to a robot's motor ranges, or warns if they fall short."""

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


def action_scaler(env: Any) -> Callable[[Array], Array]:
    """Returns a function that maps actions from -1..1 to the range of each motor that has one."""
    if (ranges := _motor_ranges(env)) is None:
        raise SettingError("scale_actions", "needs a robot with one motor for each action.")
    low, high = ranges.astype(np.float32)
    return lambda action: low + (action + 1) / 2 * (high - low)


def warn_if_out_of_reach(env: Any) -> None:
    """Warns if actions in -1..1 cannot reach the whole range of some motor.

    Some environments scale the actions themselves, so this looks at what reaches the physics.
    """
    if (ranges := _motor_ranges(env)) is None or (np.abs(ranges) <= 1).all():
        return
    commands = np.array([[-1.0], [1.0]]).repeat(env.action_size, 1)
    with contextlib.suppress(Exception):  # a task will report a faulty environment itself
        commands = np.asarray(
            jax.jit(jax.vmap(lambda action: _motor_command(env, action)))(commands)
        )
    slack = 0.01 * (ranges[1] - ranges[0])
    falls_short = (commands.min(0) > ranges[0] + slack) | (commands.max(0) < ranges[1] - slack)
    if falls_short.any():
        motor = int(falls_short.argmax())
        _log.warning(
            "Motor %d has the range %g..%g, and the policy's actions reach only %g..%g. "
            "To use all of it, set scale_actions=True.",
            motor,
            *ranges[:, motor],
            *np.sort(commands[:, motor]),
        )


def _motor_ranges(env: Any) -> np.ndarray | None:
    """Returns the motors' low and high limits [2, actions], with -1..1 for an unlimited motor.

    Returns None unless the environment has a MuJoCo model with one motor for each action.
    """
    model = getattr(getattr(env, "sys", None), "mj_model", None)
    if model is None or model.nu != env.action_size:
        return None
    return np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-1], [1]])


def _motor_command(env: Any, action: Array) -> Array:
    """Returns the command that the environment passes to its physics for this action."""
    commands = []

    def record_command(physics: Any, command: Array) -> Any:
        commands.append(command)
        return physics

    def copy_with_recorder(env: Any) -> Any:
        if "env" in vars(env):
            return environments.copy_with(env, env=copy_with_recorder(env.env))
        return environments.copy_with(env, pipeline_step=record_command)

    copy_with_recorder(env).step(env.reset(jax.random.key(0)), action)
    return jnp.asarray(commands[0])
