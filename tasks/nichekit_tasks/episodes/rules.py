"""The rules of one episode, which both engines play by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Transitions
from nichekit.kit import Tree


class Descriptor(NamedTuple):
    """The episode's mean of `of_state` [D] if `averaged`, else its last value."""

    of_state: Callable[[Any], Array]
    averaged: bool
    bounds: tuple[Any, Any] | None
    labels: Sequence[str] = ()


class Episode(NamedTuple):
    state: Any
    steps: Array
    running: Array
    fitness: Array
    behaviour: Array  # the sum so far if the descriptor is averaged, else the last value
    record: Array  # [len(times), ...]. After an episode has ended, its last entry repeats.


@dataclass(frozen=True, kw_only=True, eq=False)
class Rules:
    """`sense` takes the state and the steps done. `watch` is recorded after `times`."""

    reset: Callable[[Array], Any]
    sense: Callable[[Any, Array], Array]
    policy: Callable[[Tree, Array], Array]
    advance: Callable[[Any, Array], Any]
    done: Callable[[Any], Array]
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
        return self._after(old, self.policy(genotype, self.sense(old.state, old.steps)))

    def play(self, genotype: Tree, start: Any, most: Array) -> Episode:
        """The episode at its end, or after `most` steps if that is sooner."""
        return jax.lax.while_loop(
            lambda now: now.running & (now.steps < most),
            lambda now: self.step(now, genotype),
            self.begin(start),
        )

    def record(self, genotype: Tree, start: Any, most: Array) -> tuple[Episode, Transitions]:
        """As `play`, with every step. An ended episode stands still until the time limit."""

        def step(old: Episode, _: None) -> tuple[Episode, Transitions]:
            old = old._replace(running=old.running & (old.steps < most))
            action = self.policy(genotype, self.sense(old.state, old.steps))
            new = self._after(old, action)
            seen, ending = self.sense(new.state, new.steps), self.done(new.state) != 0
            taken = Transitions(seen, action, self.reward(new.state), ending, jnp.array(True))
            blank = jax.tree.map(jnp.zeros_like, taken)
            state, taken = jax.tree.map(
                lambda a, b: jnp.where(old.running, a, b), (new.state, taken), (old.state, blank)
            )
            return new._replace(state=state), taken

        ended, taken = jax.lax.scan(step, self.begin(start), length=self.length)
        first = self.sense(start, jnp.int32(0))[None]
        return ended, taken._replace(observations=jnp.concatenate([first, taken.observations]))

    def _after(self, old: Episode, action: Array) -> Episode:
        state = self.advance(old.state, action)
        steps, behaviour = old.steps + 1, self.descriptor.of_state(state)
        due = jnp.asarray(self.times) >= steps
        new = Episode(
            state=None,
            steps=steps,
            running=(self.done(state) == 0) & (steps < self.length),
            fitness=old.fitness + self.reward(state),
            behaviour=behaviour + (old.behaviour if self.descriptor.averaged else 0),
            record=jax.vmap(jnp.where, (0, None, 0))(due, self.watch(state), old.record),
        )
        kept = jax.tree.map(
            lambda a, b: jnp.where(old.running, a, b), new, old._replace(state=None)
        )
        return kept._replace(state=state)
