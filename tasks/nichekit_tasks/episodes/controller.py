"""What a genotype does: from an observation to an action."""

import contextlib
import types
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import require
from nichekit.kit import Tree
from nichekit.require import SettingError
from nichekit_tasks.episodes.environment import Environment, Reader, field, joined


@dataclass(frozen=True, kw_only=True, eq=False)
class Controller:
    """A task's `policy`, which also knows the way from a state to it, and from it to an action.

    `clock` is the episode's length if the policy sees how much of that remains, and else 0.
    """

    module: Any
    environment: Environment
    observe: Reader
    to_action: Callable[[Array], Any]
    actions: int | None
    flat: bool
    clock: int

    def __call__(self, genotype: Tree, seen: Array) -> Array:
        action = self.module.apply(genotype, seen)
        shape = getattr(action, "shape", None)
        if shape is None or (self.actions and shape != (self.actions,)):
            wanted = f"shape ({self.actions},)" if self.actions else "one array"
            raise SettingError("policy", f"must return {wanted}, not {shape}.")
        return action

    def watch(self, state: Any) -> Array:
        return joined(self.observe(state))

    def sense(self, watched: Array, steps: Array) -> Array:
        observed = jnp.ravel(watched) if self.flat else watched
        return jnp.append(observed, 1 - steps / self.clock) if self.clock else observed

    def sample(self, key: Array, count: int) -> Tree:
        seen = jax.eval_shape(
            lambda s: self.sense(self.watch(s), jnp.int32(0)), self.environment.like
        )
        blank = jnp.zeros((count, *seen.shape), seen.dtype)
        return jax.vmap(self.module.init)(jax.random.split(key, count), blank)

    def entrance(self) -> tuple[Callable[[Array], Array], Any, str]:
        """From an array to what is watched, that array's shape, and what it is, in words.

        It is the state's `obs`, if that is one array and `observe` needs nothing else.
        """

        def from_obs(obs: Array) -> Array:
            like = self.environment.like
            return self.watch(
                {"obs": obs} if isinstance(like, dict) else types.SimpleNamespace(obs=obs)
            )

        with contextlib.suppress(Exception):
            obs = field("obs", "observe")(self.environment.like)
            if isinstance(obs, jax.ShapeDtypeStruct):
                jax.eval_shape(from_obs, obs)
                return from_obs, obs, "the environment's own"
        parts = jax.tree.leaves_with_path(jax.eval_shape(self.observe, self.environment.like))
        order = ", ".join(jax.tree_util.keystr(path) for path, _ in parts)
        words = f"these parts, flattened and joined in this order: {order}"
        like = jax.eval_shape(self.watch, self.environment.like)
        return lambda x: x, like, words if len(parts) > 1 else "what the task's `observe` gives"


def module_of(given: Any, hidden: Sequence[int], actions: int | None, discrete: bool) -> Any:
    from nichekit_tasks.policy import Policy

    require.layers("hidden", hidden)
    require.integer("actions", 1 if actions is None else actions)
    if given is None:
        if actions is None:
            raise SettingError("actions", "must say how many numbers the policy gives, such as 2.")
        return Policy(tuple(hidden), actions, not discrete)  # tanh would make large scores tie
    if isinstance(given, type) or not (hasattr(given, "init") and hasattr(given, "apply")):
        raise SettingError(
            "policy", f"must be an instance of a flax.linen module, not {given!r:.60}."
        )
    return given
