"""A rover in the plane, which earns more the nearer it is to a beacon, and must not leave."""

import jax
import jax.numpy as jnp

from nichekit_tasks import episode_task

BEACON = jnp.array([0.6, -0.4])


def state_at(place):
    reward = 1 - jnp.abs(place - BEACON).sum() / 4
    obs = jnp.concatenate([place, jnp.ones(1)])
    return {"obs": obs, "reward": reward, "done": jnp.abs(place).max() > 1}


def reset(key):
    return state_at(jax.random.uniform(key, (2,), minval=-0.3, maxval=0.0))


def step(state, action):
    return state_at(state["obs"][:2] + 0.2 * action)


def task(**changes):
    settings = dict(descriptor=(0, 1), actions=2, steps=20, bounds=(-1.2, 1.2), hidden=(8,))
    return episode_task(**{"reset": reset, "step": step} | settings | changes)
