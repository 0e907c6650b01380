"""Plays a batch of episodes in XLA. On a CPU, episodes that have ended cost no more time.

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
    """Returns every episode as it ended. Only its `state` may have run on beyond the end."""

    def play_round(episodes: Episode) -> Episode:
        queue = jnp.argsort(jnp.where(episodes.running, episodes.steps, rules.length))
        # The compiler may leave the last lane to scalar code, which rounds differently. So the
        # last is a spare, whose result is thrown away.
        rows = jnp.resize(queue, (lanes + 1,))
        group, group_genotypes = jax.tree.map(lambda x: x[rows], (episodes, genotypes))
        group = jax.lax.fori_loop(
            0, _STEPS_PER_ROUND, lambda _, g: jax.vmap(rules.step)(g, group_genotypes), group
        )
        return jax.tree.map(lambda x, y: x.at[rows[:-1]].set(y[:-1]), episodes, group)

    def all_at_once(episodes: Episode) -> Episode:
        step = jax.vmap(rules.step)
        return jax.lax.fori_loop(0, rules.length, lambda _, e: step(e, genotypes), episodes)

    # A GPU has lanes to spare, and would have to ask the host after each round whether to go on.
    return jax.lax.platform_dependent(
        jax.vmap(rules.begin)(starts),
        cpu=functools.partial(jax.lax.while_loop, lambda e: e.running.any(), play_round),
        default=all_at_once,
    )
