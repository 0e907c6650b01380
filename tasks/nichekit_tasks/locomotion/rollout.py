"""Plays a batch of episodes that end at different times, without paying for those that have ended.

The physics is compiled for a fixed number of lanes. In each round the running episodes that are
furthest behind fill the lanes and advance a few steps. Every episode thus goes through the same
machine code whatever batch it is in, and chaotic dynamics still give the same result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.types import Tree
from nichekit_tasks.locomotion.bodies import Body

_STEPS_PER_ROUND = 10


class Episode(NamedTuple):
    state: Any
    steps: Array
    running: Array
    fitness: Array
    behaviour: Array  # the sum so far if the body's descriptor is averaged, else the last value
    record: Array  # [len(times), ...]. After an episode has ended, its last entry repeats.


def play(
    body: Body,
    act: Callable[[Tree, Array], Any],
    genotypes: Tree,
    starts: Any,
    length: int,
    lanes: int,
    watch: Callable[[Any], Array],
    times: Array,
) -> Episode:
    """Every episode as it ended. `watch(state)` is recorded after each of `times` steps."""

    def begin(state: Any) -> Episode:
        record = jnp.broadcast_to(watch(state), (len(times), *watch(state).shape))
        return Episode(state, jnp.int32(0), jnp.array(True), jnp.zeros(()), jnp.zeros(2), record)

    def step(old: Episode, genotype: Tree) -> Episode:
        state = body.env.step(old.state, act(genotype, body.observe(old.state)))
        steps = old.steps + 1
        new = Episode(
            state=None,
            steps=steps,
            running=(state.done == 0) & (steps < length),
            fitness=old.fitness + body.reward(state),
            behaviour=body.behaviour(state) + (old.behaviour if body.averaged else 0),
            record=jax.vmap(jnp.where, (0, None, 0))(times >= steps, watch(state), old.record),
        )
        # An ended episode's physics may run on to the end of the round. Nothing of it counts.
        kept = jax.tree.map(
            lambda a, b: jnp.where(old.running, a, b), new, old._replace(state=None)
        )
        return kept._replace(state=state)

    def play_round(episodes: Episode) -> Episode:
        queue = jnp.argsort(jnp.where(episodes.running, episodes.steps, length))
        # The compiler may leave the last lane to scalar code, which rounds differently. So the
        # last is a spare, whose result is thrown away.
        chosen = jnp.resize(queue, (lanes + 1,))
        group, own = jax.tree.map(lambda x: x[chosen], (episodes, genotypes))
        group = jax.lax.fori_loop(0, _STEPS_PER_ROUND, lambda _, g: jax.vmap(step)(g, own), group)
        return jax.tree.map(lambda x, y: x.at[chosen[:-1]].set(y[:-1]), episodes, group)

    return jax.lax.while_loop(lambda e: e.running.any(), play_round, jax.vmap(begin)(starts))
