"""The replay buffer that the critics learn from: a ring of single steps of episodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Transitions


class Steps(NamedTuple):
    """Steps of episodes, one in each row."""

    seen: Array  # the observation before the action
    action: Array
    reward: Array
    following: Array  # the observation after it
    ending: Array  # whether the episode ended there
    aim: Array  # the descriptor that the step's policy was meant to have


class Buffer(NamedTuple):
    steps: Steps
    filled: Array  # how many rows hold a step
    place: Array  # the next row to write

    @staticmethod
    def empty(like: Transitions, aim_size: int, capacity: int) -> "Buffer":
        observation_shape = like.observations.shape[1:]
        shapes = observation_shape, like.actions.shape[1:], (), observation_shape, (), (aim_size,)
        steps = Steps(*(jnp.zeros((capacity, *shape)) for shape in shapes))
        return Buffer(steps, jnp.int32(0), jnp.int32(0))

    def add(self, key: Array, transitions: Transitions, aims: Array, scales: Array) -> "Buffer":
        """Adds the live steps of a batch of episodes. Each episode's scale lies in 0..1.

        Rewards are multiplied by it, and negative ones by 2 minus it, so that a lower scale is
        always worse.

        If there are more than a quarter of the capacity, only that many are added, evenly spaced,
        so that the buffer always holds several generations.
        """
        capacity, ends = len(self.steps.reward), jnp.cumsum(transitions.live.sum(1))
        most = min(max(1, capacity // 4), transitions.live.size)
        count, order = jnp.minimum(ends[-1], most), jnp.arange(most)
        spaced = ((order + jax.random.uniform(key)) * (ends[-1] / most)).astype(int)
        numbers = jnp.minimum(jnp.where(ends[-1] > most, spaced, order), ends[-1] - 1)
        episode = jnp.searchsorted(ends, numbers, side="right")
        time = numbers - (ends - transitions.live.sum(1))[episode]
        rewards, scale = transitions.rewards[episode, time], scales[episode]
        new = Steps(
            transitions.observations[episode, time],
            transitions.actions[episode, time],
            rewards * jnp.where(rewards < 0, 2 - scale, scale),
            transitions.observations[episode, time + 1],
            transitions.endings[episode, time],
            aims[episode],
        )
        rows = jnp.where(order < count, (self.place + order) % capacity, capacity)
        steps = jax.tree.map(
            lambda old, x: old.at[rows].set(x.astype(old.dtype), mode="drop"), self.steps, new
        )
        return Buffer(
            steps, jnp.minimum(self.filled + count, capacity), (self.place + count) % capacity
        )

    def sample(self, key: Array, count: int) -> Steps:
        rows = jax.random.randint(key, (count,), 0, self.filled)
        return jax.tree.map(lambda x: x[rows], self.steps)
