"""Plays batches of episodes on the SIMD engine or in XLA, and collects frames for replays."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Transitions, UserError
from nichekit.kit import Tree
from nichekit_tasks import simd
from nichekit_tasks.episodes import xla_rollout
from nichekit_tasks.episodes.rules import Episode, Rules
from nichekit_tasks.simd import check, costs

ENGINES = ("auto", "simd", "xla")
Outcome = tuple[Episode, Transitions | None]


class Player:
    """Plays episodes by the `rules`, on the chosen engine.

    Each episode starts from its own key if `random_start`, and else from one fixed key. `sample`
    draws the genotypes on which the SIMD engine's code is checked. `frame` turns a state into the
    array that a replay shows.
    """

    def __init__(
        self,
        rules: Rules,
        sample: Callable[[Array, int], Tree],
        frame: Callable[[Any], Array],
        engine: str,
        lanes: int | None,
        random_start: bool,
    ) -> None:
        self._rules, self._sample, self._frame = rules, sample, frame
        self._engine, self._lanes, self._random_start = engine, lanes or 32, random_start
        self._compiled = {recorded: self._batch_for_simd(recorded) for recorded in (False, True)}

    def play(self, genotypes: Tree, keys: Array, wanted: Array | None, recorded: bool) -> Outcome:
        """Returns every episode as it ended, and its transitions if `recorded`.

        `wanted` masks the episodes that count, and the others get a limit of 0 steps. The caller
        must not use the episodes' `state`, which holds a frame or nothing.
        """
        step_limit = jnp.full(len(keys), self._rules.length, jnp.int32)
        play = self._compiled[recorded]
        if self._engine == "xla":
            play = functools.partial(self._play_in_xla, recorded)
        return play(genotypes, keys, step_limit if wanted is None else step_limit * wanted)

    def all_frames(self, genotype: Tree, key: Array) -> np.ndarray:
        """Returns one episode's `frame` at the start and after each step."""
        times, compiled = np.arange(self._rules.length + 1, dtype=np.int32), self._compiled[False]
        # Each frame ends an episode of its own, so it comes from the code that gave the fitness.
        copies = jax.tree.map(lambda x: jax.lax.broadcast(x, times.shape), (genotype, key))
        if self._engine != "xla" and compiled.is_compiled(*copies, times):
            ended = compiled(*copies, times)[0]
            return np.asarray(ended.state)[: int(ended.steps[-1]) + 1]
        rules = replace(self._rules, watch=self._frame, times=times)
        ended = jax.jit(self._reset_and_roll_out, static_argnums=0)(
            rules, *jax.tree.map(lambda x: x[:1], copies)
        )
        return np.asarray(ended.snapshots)[0, : int(ended.steps[0]) + 1]

    def frames_at(self, genotypes: Tree, keys: Array, times: np.ndarray) -> np.ndarray | None:
        """Returns each episode's `frame` after each number of steps in `times`: [n, times, ...].

        Returns None unless the episodes run on the SIMD engine, since this would be slow in XLA.
        """
        rows = np.arange(len(keys)).repeat(len(times))
        copies = jax.tree.map(lambda x: x[rows], (genotypes, keys))
        batch = *copies, np.tile(times.astype(np.int32), len(keys))
        if self._engine == "xla" or not self._compiled[False].is_compiled(*batch):
            return None
        frames = np.asarray(self._compiled[False](*batch)[0].state)
        return frames.reshape(len(keys), len(times), *frames.shape[1:])

    def _play_one(self, recorded: bool, genotype: Tree, key: Array, step_limit: Array) -> Outcome:
        """Plays one episode. Unless it is `recorded`, its `state` is replaced by its last frame."""
        with jax.default_matmul_precision("highest"):
            start = self._rules.reset(key if self._random_start else jax.random.key(0))
            if recorded:
                ended, transitions = self._rules.record(genotype, start, step_limit)
                return ended._replace(state=None), transitions
            ended = self._rules.play(genotype, start, step_limit)
            return ended._replace(state=self._frame(ended.state)), None

    def _batch_for_simd(self, recorded: bool) -> Any:
        """Returns `_play_one` mapped over a batch by the SIMD engine, with XLA as its fallback."""

        def the_episode(genotype: Tree, key: Array, step_limit: Array) -> Outcome:
            return self._play_one(recorded, genotype, key, step_limit)

        def example() -> tuple[Tree, Array, Array]:
            keys = jax.random.split(jax.random.key(0), 16)
            return self._sample(keys[0], 16), keys, jnp.full(16, self._rules.length)

        def fall_back(*batch: Any) -> Outcome:
            if self._engine == "simd":
                raise UserError(f"engine='simd' cannot be used: {batched.reasons[-1]}. Say 'auto'.")
            return self._play_in_xla(recorded, *batch)

        the_episode.__name__ = "the episode"
        batched = simd.vmap(
            the_episode,
            fallback=fall_back,
            example=lambda: check.run_once(example),
            always=self._engine == "simd",
        )
        batched.least_speedups = costs.LEAST_SPEEDUPS_OF_EPISODES
        return batched

    def _play_in_xla(
        self, recorded: bool, genotypes: Tree, keys: Array, step_limit: Array
    ) -> Outcome:
        """Plays a batch without the SIMD engine. This is also the fallback of `_batch_for_simd`."""
        if recorded:
            return jax.vmap(functools.partial(self._play_one, True))(genotypes, keys, step_limit)
        ended = self._reset_and_roll_out(self._rules, genotypes, keys)
        frames = None if self._engine == "xla" else jax.vmap(self._frame)(ended.state)
        return ended._replace(state=frames), None

    def _reset_and_roll_out(self, rules: Rules, genotypes: Tree, keys: Array) -> Episode:
        with jax.default_matmul_precision("highest"):  # a GPU's default has a 10-bit mantissa
            if self._random_start:
                starts = jax.vmap(rules.reset)(keys)
            else:
                start = jax.lax.optimization_barrier(rules.reset(jax.random.key(0)))
                starts = jax.tree.map(lambda x: jax.lax.broadcast(x, [len(keys)]), start)
            return xla_rollout.play(rules, genotypes, starts, self._lanes)
