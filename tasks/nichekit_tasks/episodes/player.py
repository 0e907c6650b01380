"""Plays batches of episodes on the SIMD engine or in XLA, and films one."""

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
from nichekit_tasks.episodes import rollout
from nichekit_tasks.episodes.rules import Episode, Rules
from nichekit_tasks.simd import check

ENGINES = ("auto", "simd", "xla")
Played = tuple[Episode, Transitions | None]


class Player:
    """Each episode starts from its own key if `random_start`, and else from one fixed key."""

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
        self._compiled = {recorded: self._on_engine(recorded) for recorded in (False, True)}

    def play(self, genotypes: Tree, keys: Array, wanted: Array | None, recorded: bool) -> Played:
        """Every episode as it ended, and its steps if `recorded`. Its `state` is not to be used."""
        most = jnp.full(len(keys), self._rules.length, jnp.int32)
        play = self._compiled[recorded]
        if self._engine == "xla":
            play = functools.partial(self._without_engine, recorded)
        return play(genotypes, keys, most if wanted is None else most * wanted)

    def film(self, genotype: Tree, key: Array) -> np.ndarray:
        """The `frame` at the start and after each step."""
        times, compiled = np.arange(self._rules.length + 1, dtype=np.int32), self._compiled[False]
        # Each frame ends an episode of its own, so the film comes from the code that scored it.
        copies = jax.tree.map(lambda x: jax.lax.broadcast(x, times.shape), (genotype, key))
        if self._engine != "xla" and compiled.is_compiled(*copies, times):
            ended = compiled(*copies, times)[0]
            return np.asarray(ended.state)[: int(ended.steps[-1]) + 1]
        rules = replace(self._rules, watch=self._frame, times=times)
        ended = jax.jit(self._in_xla, static_argnums=0)(
            rules, *jax.tree.map(lambda x: x[:1], copies)
        )
        return np.asarray(ended.record)[0, : int(ended.steps[0]) + 1]

    def stills(self, genotypes: Tree, keys: Array, times: np.ndarray) -> np.ndarray | None:
        """[n, times, ...], each one's `frame` after so many steps. None if that is not quick."""
        rows = np.arange(len(keys)).repeat(len(times))
        copies = jax.tree.map(lambda x: x[rows], (genotypes, keys))
        given = *copies, np.tile(times.astype(np.int32), len(keys))
        if self._engine == "xla" or not self._compiled[False].is_compiled(*given):
            return None
        frames = np.asarray(self._compiled[False](*given)[0].state)
        return frames.reshape(len(keys), len(times), *frames.shape[1:])

    def _one(self, recorded: bool, genotype: Tree, key: Array, most: Array) -> Played:
        with jax.default_matmul_precision("highest"):
            given = genotype, self._rules.reset(key if self._random_start else jax.random.key(0))
            if recorded:
                ended, taken = self._rules.record(*given, most)
                return ended._replace(state=None), taken
            ended = self._rules.play(*given, most)
            return ended._replace(state=self._frame(ended.state)), None

    def _on_engine(self, recorded: bool) -> Any:
        def the_episode(genotype: Tree, key: Array, most: Array) -> Played:
            return self._one(recorded, genotype, key, most)

        def example() -> tuple[Tree, Array, Array]:
            keys = jax.random.split(jax.random.key(0), 16)
            return self._sample(keys[0], 16), keys, jnp.full(16, self._rules.length)

        def fall_back(*batch: Any) -> Played:
            if self._engine == "simd":
                raise UserError(f"engine='simd' cannot be used: {made.reasons[-1]}. Say 'auto'.")
            return self._without_engine(recorded, *batch)

        the_episode.__name__ = "the episode"
        made = simd.vmap(
            the_episode,
            fallback=fall_back,
            example=lambda: check.run_once(example),
            always=self._engine == "simd",
        )
        return made

    def _without_engine(self, recorded: bool, genotypes: Tree, keys: Array, most: Array) -> Played:
        if recorded:
            return jax.vmap(functools.partial(self._one, True))(genotypes, keys, most)
        ended = self._in_xla(self._rules, genotypes, keys)
        frames = None if self._engine == "xla" else jax.vmap(self._frame)(ended.state)
        return ended._replace(state=frames), None

    def _in_xla(self, rules: Rules, genotypes: Tree, keys: Array) -> Episode:
        with jax.default_matmul_precision("highest"):  # a GPU's default has a 10-bit mantissa
            if self._random_start:
                starts = jax.vmap(rules.reset)(keys)
            else:
                start = jax.lax.optimization_barrier(rules.reset(jax.random.key(0)))
                starts = jax.tree.map(lambda x: jax.lax.broadcast(x, [len(keys)]), start)
            return rollout.play(rules, genotypes, starts, self._lanes)
