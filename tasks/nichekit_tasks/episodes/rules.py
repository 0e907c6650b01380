"""Defines how one episode begins, steps and ends. The SIMD engine and XLA both run this code."""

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
    """Says how an episode is described: by the mean of `of_state` [D] or by its last value.

    The mean is used if `averaged`. `labels` name the descriptor's axes in pictures.
    """

    of_state: Callable[[Any], Array]
    averaged: bool
    bounds: tuple[Any, Any] | None
    labels: Sequence[str] = ()


class Episode(NamedTuple):
    """An episode in progress: the environment's state, and what has been counted so far."""

    state: Any
    steps: Array
    running: Array
    fitness: Array
    behaviour: Array  # the sum so far if the descriptor is averaged, else the last value
    snapshots: Array  # [len(times), ...]. After an episode has ended, its last entry repeats.


@dataclass(frozen=True, kw_only=True, eq=False)
class Rules:
    """The functions that define an episode of at most `length` steps.

    `sense` takes the state and the number of steps taken, and returns the policy's input. `advance`
    takes the state and an action, and returns the next state. `watch` takes a state, and its value
    after each number of steps in `times` is kept in the episode's `snapshots`.
    """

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
        first_snapshot = self.watch(state)
        snapshots = jnp.broadcast_to(first_snapshot, (len(self.times), *first_snapshot.shape))
        behaviour = jnp.zeros(jax.eval_shape(self.descriptor.of_state, state).shape)
        return Episode(state, jnp.int32(0), jnp.array(True), jnp.zeros(()), behaviour, snapshots)

    def step(self, old: Episode, genotype: Tree) -> Episode:
        """Takes one step. An ended episode's physics may run on, but nothing of it counts."""
        return self._apply_action(old, self.policy(genotype, self.sense(old.state, old.steps)))

    def play(self, genotype: Tree, start: Any, step_limit: Array) -> Episode:
        """Plays an episode to its end, or for `step_limit` steps if that is sooner."""
        return jax.lax.while_loop(
            lambda episode: episode.running & (episode.steps < step_limit),
            lambda episode: self.step(episode, genotype),
            self.begin(start),
        )

    def record(self, genotype: Tree, start: Any, step_limit: Array) -> tuple[Episode, Transitions]:
        """Plays an episode as `play` does, and also returns the transition of every step.

        An ended episode stands still until the time limit, and its transitions are zeros.
        """

        def step(old: Episode, _: None) -> tuple[Episode, Transitions]:
            old = old._replace(running=old.running & (old.steps < step_limit))
            action = self.policy(genotype, self.sense(old.state, old.steps))
            new = self._apply_action(old, action)
            next_input, ending = self.sense(new.state, new.steps), self.done(new.state) != 0
            transitions = Transitions(
                next_input, action, self.reward(new.state), ending, jnp.array(True)
            )
            blank = jax.tree.map(jnp.zeros_like, transitions)
            state, transitions = jax.tree.map(
                lambda a, b: jnp.where(old.running, a, b),
                (new.state, transitions),
                (old.state, blank),
            )
            return new._replace(state=state), transitions

        ended, transitions = jax.lax.scan(step, self.begin(start), length=self.length)
        first_input = self.sense(start, jnp.int32(0))[None]
        return ended, transitions._replace(
            observations=jnp.concatenate([first_input, transitions.observations])
        )

    def _apply_action(self, old: Episode, action: Array) -> Episode:
        """Returns the episode after this action. If it has ended, only its `state` changes."""
        state = self.advance(old.state, action)
        steps, behaviour = old.steps + 1, self.descriptor.of_state(state)
        due = jnp.asarray(self.times) >= steps
        new = Episode(
            state=None,
            steps=steps,
            running=(self.done(state) == 0) & (steps < self.length),
            fitness=old.fitness + self.reward(state),
            behaviour=behaviour + (old.behaviour if self.descriptor.averaged else 0),
            snapshots=jax.vmap(jnp.where, (0, None, 0))(due, self.watch(state), old.snapshots),
        )
        kept = jax.tree.map(
            lambda a, b: jnp.where(old.running, a, b), new, old._replace(state=None)
        )
        return kept._replace(state=state)
