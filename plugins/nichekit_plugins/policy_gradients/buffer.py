"""A ring of single steps, which the critics learn from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Transitions


class Steps(NamedTuple):
    """`aim` is the descriptor that the step's policy was meant to have."""

    seen: Array
    action: Array
    reward: Array
    following: Array
    ending: Array
    aim: Array


class Buffer(NamedTuple):
    steps: Steps
    filled: Array
    place: Array

    @staticmethod
    def empty(like: Transitions, aims: int, capacity: int) -> "Buffer":
        seen = like.observations.shape[1:]
        shapes = seen, like.actions.shape[1:], (), seen, (), (aims,)
        steps = Steps(*(jnp.zeros((capacity, *shape)) for shape in shapes))
        return Buffer(steps, jnp.int32(0), jnp.int32(0))

    def add(self, key: Array, taken: Transitions, aims: Array, scales: Array) -> "Buffer":
        """Takes the live steps, each episode's rewards times its scale.

        Of more than a quarter of its capacity it takes that many, evenly spaced, so that it always
        holds several generations.
        """
        capacity, ends = len(self.steps.reward), jnp.cumsum(taken.live.sum(1))
        most = min(max(1, capacity // 4), taken.live.size)
        count, order = jnp.minimum(ends[-1], most), jnp.arange(most)
        spaced = ((order + jax.random.uniform(key)) * (ends[-1] / most)).astype(int)
        numbers = jnp.minimum(jnp.where(ends[-1] > most, spaced, order), ends[-1] - 1)
        episode = jnp.searchsorted(ends, numbers, side="right")
        time = numbers - (ends - taken.live.sum(1))[episode]
        new = Steps(
            taken.observations[episode, time],
            taken.actions[episode, time],
            taken.rewards[episode, time] * scales[episode],
            taken.observations[episode, time + 1],
            taken.endings[episode, time],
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
