"""The rules of one episode, which both engines play by."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.kit import Tree
from nichekit_tasks.locomotion.descriptors import Descriptor


class Episode(NamedTuple):
    state: Any
    steps: Array
    running: Array
    fitness: Array
    behaviour: Array  # the sum so far if the descriptor is averaged, else the last value
    record: Array  # [len(times), ...]. After an episode has ended, its last entry repeats.


@dataclass(frozen=True, kw_only=True, eq=False)
class Rules:
    """`act` takes a genotype, the state and the steps done. `watch` is recorded after `times`."""

    env: Any
    act: Callable[[Tree, Any, Array], Array]
    reward: Callable[[Any], Array]
    descriptor: Descriptor
    length: int
    watch: Callable[[Any], Array]
    times: np.ndarray

    def begin(self, state: Any) -> Episode:
        seen = self.watch(state)
        record = jnp.broadcast_to(seen, (len(self.times), *seen.shape))
        behaviour = jnp.zeros(jax.eval_shape(self.descriptor.of_state, state).shape)
        return Episode(state, jnp.int32(0), jnp.array(True), jnp.zeros(()), behaviour, record)

    def step(self, old: Episode, genotype: Tree) -> Episode:
        """One step. An ended episode's physics may run on, but nothing of it counts."""
        state = self.env.step(old.state, self.act(genotype, old.state, old.steps))
        steps, behaviour = old.steps + 1, self.descriptor.of_state(state)
        due = jnp.asarray(self.times) >= steps
        new = Episode(
            state=None,
            steps=steps,
            running=(state.done == 0) & (steps < self.length),
            fitness=old.fitness + self.reward(state),
            behaviour=behaviour + (old.behaviour if self.descriptor.averaged else 0),
            record=jax.vmap(jnp.where, (0, None, 0))(due, self.watch(state), old.record),
        )
        kept = jax.tree.map(
            lambda a, b: jnp.where(old.running, a, b), new, old._replace(state=None)
        )
        return kept._replace(state=state)

    def play(self, genotype: Tree, start: Any, most: Array) -> Episode:
        """The episode at its end, or after `most` steps if that is sooner."""
        return jax.lax.while_loop(
            lambda now: now.running & (now.steps < most),
            lambda now: self.step(now, genotype),
            self.begin(start),
        )
