"""Plays batches of episodes on the SIMD engine or in XLA, and films one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import UserError
from nichekit.kit import Tree
from nichekit_tasks import simd
from nichekit_tasks.locomotion import rollout
from nichekit_tasks.locomotion.episode import Episode, Rules

ENGINES = ("auto", "simd", "xla")


def poses(state: Any) -> Array:
    """Each link's position and rotation [links, 7]."""
    if not hasattr(state.pipeline_state, "x"):
        return jnp.zeros((0, 7))
    return jnp.hstack([state.pipeline_state.x.pos, state.pipeline_state.x.rot])


class Player:
    """Each episode starts from its own key if `random_start`, and else from one fixed pose."""

    def __init__(
        self,
        rules: Rules,
        sample: Callable[[Array, int], Tree],
        engine: str,
        lanes: int | None,
        random_start: bool,
    ) -> None:
        self._rules, self._engine, self._random_start = rules, engine, random_start
        self._lanes = lanes or 32
        self._reset = jax.jit(rules.env.reset)

        def episode(genotype: Tree, key: Array, most: Array) -> Episode:
            with jax.default_matmul_precision("highest"):
                start = self._reset(key if random_start else jax.random.key(0))
                ended = rules.play(genotype, start, most)
                return ended._replace(state=poses(ended.state))

        def example() -> tuple[Tree, Array, Array]:
            keys = jax.random.split(jax.random.key(0), 16)
            return jax.jit(sample, static_argnums=1)(keys[0], 16), keys, jnp.full(16, rules.length)

        episode.__name__ = f"the robot {type(getattr(rules.env, 'unwrapped', rules.env)).__name__}"
        self._compiled = simd.vmap(episode, fallback=self._fall_back, example=example)

    def play(self, genotypes: Tree, keys: Array, wanted: Array | None) -> Episode:
        """Every episode as it ended. Its `state` is not to be used."""
        if self._engine == "xla":
            return self._in_xla(self._rules, genotypes, keys)
        most = jnp.full(len(keys), self._rules.length, jnp.int32)
        return self._compiled(genotypes, keys, most if wanted is None else most * wanted)

    def film(self, genotype: Tree, key: Array) -> np.ndarray:
        """The `poses` at the start and after each step."""
        times = np.arange(self._rules.length + 1, dtype=np.int32)
        # Each frame ends an episode of its own, so the film comes from the code that scored it.
        copies = jax.tree.map(lambda x: jax.lax.broadcast(x, times.shape), (genotype, key))
        if self._engine != "xla" and self._compiled.is_compiled(*copies, times):
            ended = self._compiled(*copies, times)
            return np.asarray(ended.state)[: int(ended.steps[-1]) + 1]
        rules = replace(self._rules, watch=poses, times=times)
        ended = jax.jit(self._in_xla, static_argnums=0)(
            rules, *jax.tree.map(lambda x: x[:1], copies)
        )
        return np.asarray(ended.record)[0, : int(ended.steps[0]) + 1]

    def _fall_back(self, genotypes: Tree, keys: Array, most: Array) -> Episode:
        if self._engine == "simd":
            raise UserError(
                f"engine='simd' cannot be used: {self._compiled.reasons[-1]}. Say 'auto'."
            )
        ended = self._in_xla(self._rules, genotypes, keys)
        return ended._replace(state=jax.vmap(poses)(ended.state))

    def _in_xla(self, rules: Rules, genotypes: Tree, keys: Array) -> Episode:
        with jax.default_matmul_precision("highest"):  # a GPU's default has a 10-bit mantissa
            if self._random_start:
                starts = jax.vmap(self._reset)(keys)
            else:
                start = jax.lax.optimization_barrier(self._reset(jax.random.key(0)))
                starts = jax.tree.map(lambda x: jax.lax.broadcast(x, [len(keys)]), start)
            return rollout.play(rules, genotypes, starts, self._lanes)
