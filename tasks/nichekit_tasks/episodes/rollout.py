"""Plays a batch of episodes in XLA: on a CPU, without paying for those that have ended.

The physics is compiled for a fixed number of lanes. In each round the running episodes that are
furthest behind fill the lanes and advance a few steps. Every episode thus goes through the same
machine code whatever batch it is in, and chaotic dynamics still give the same result.
"""

import functools

import jax
import jax.numpy as jnp

from nichekit.kit import Tree
from nichekit_tasks.episodes.rules import Episode, Rules

_STEPS_PER_ROUND = 10


def play(rules: Rules, genotypes: Tree, starts: Tree, lanes: int) -> Episode:
    """Every episode as it ended, but for its `state`, which may have run on."""

    def play_round(episodes: Episode) -> Episode:
        queue = jnp.argsort(jnp.where(episodes.running, episodes.steps, rules.length))
        # The compiler may leave the last lane to scalar code, which rounds differently. So the
        # last is a spare, whose result is thrown away.
        chosen = jnp.resize(queue, (lanes + 1,))
        group, own = jax.tree.map(lambda x: x[chosen], (episodes, genotypes))
        group = jax.lax.fori_loop(
            0, _STEPS_PER_ROUND, lambda _, g: jax.vmap(rules.step)(g, own), group
        )
        return jax.tree.map(lambda x, y: x.at[chosen[:-1]].set(y[:-1]), episodes, group)

    def all_at_once(episodes: Episode) -> Episode:
        step = jax.vmap(rules.step)
        return jax.lax.fori_loop(0, rules.length, lambda _, e: step(e, genotypes), episodes)

    # A GPU has lanes to spare, and would have to ask the host after each round whether to go on.
    return jax.lax.platform_dependent(
        jax.vmap(rules.begin)(starts),
        cpu=functools.partial(jax.lax.while_loop, lambda e: e.running.any(), play_round),
        default=all_at_once,
    )
