"""Turns a state into the policy's input, and a genotype and that input into an action."""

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
from nichekit_tasks.episodes.environment import Environment, Reader, field_reader, join_leaves


@dataclass(frozen=True, kw_only=True, eq=False)
class Controller:
    """A task's `policy`: call it with a genotype and the policy's input to get an action.

    It also holds the steps on either side. `observe` reads a state, and `to_action` converts the
    action to what the environment takes. `flat` says whether the observation is flattened. `clock`
    is the episode's length if the policy sees how much of that remains, and else 0.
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
            expected = f"shape ({self.actions},)" if self.actions else "one array"
            raise SettingError("policy", f"must return {expected}, not {shape}.")
        return action

    def observation(self, state: Any) -> Array:
        """Returns the state's observation as one array."""
        return join_leaves(self.observe(state))

    def policy_input(self, observation: Array, steps: Array) -> Array:
        """Returns the policy's input, given the `observation` and the steps taken."""
        observed = jnp.ravel(observation) if self.flat else observation
        return jnp.append(observed, 1 - steps / self.clock) if self.clock else observed

    def sample(self, key: Array, count: int) -> Tree:
        """Returns `count` freshly initialised genotypes."""
        input_shape = jax.eval_shape(
            lambda s: self.policy_input(self.observation(s), jnp.int32(0)),
            self.environment.state_shapes,
        )
        blank = jnp.zeros((count, *input_shape.shape), input_shape.dtype)
        return jax.vmap(self.module.init)(jax.random.split(key, count), blank)

    def export_input(self) -> tuple[Callable[[Array], Array], Any, str]:
        """Chooses the array that an exported policy takes as its `observation`.

        That is the state's `obs`, if it is one array and `observe` needs nothing else. Otherwise it
        is the result of `observation`. Returns a function from that array to the result of
        `observation`, the array's shape and type, and a description of it for the exported
        docstring.
        """

        def from_obs(obs: Array) -> Array:
            shapes = self.environment.state_shapes
            return self.observation(
                {"obs": obs} if isinstance(shapes, dict) else types.SimpleNamespace(obs=obs)
            )

        with contextlib.suppress(Exception):
            obs = field_reader("obs", "observe")(self.environment.state_shapes)
            if isinstance(obs, jax.ShapeDtypeStruct):
                jax.eval_shape(from_obs, obs)
                return from_obs, obs, "the environment's own"
        parts = jax.tree.leaves_with_path(
            jax.eval_shape(self.observe, self.environment.state_shapes)
        )
        order = ", ".join(jax.tree_util.keystr(path) for path, _ in parts)
        description = f"these parts, flattened and joined in this order: {order}"
        shapes = jax.eval_shape(self.observation, self.environment.state_shapes)
        return (
            lambda x: x,
            shapes,
            description if len(parts) > 1 else "what the task's `observe` gives",
        )


def policy_module(policy: Any, hidden: Sequence[int], actions: int | None, discrete: bool) -> Any:
    """Returns the user's Flax module after checking it, or the default MLP if there is none."""
    from nichekit_tasks.policy import Policy

    require.layers("hidden", hidden)
    require.integer("actions", 1 if actions is None else actions)
    if policy is None:
        if actions is None:
            raise SettingError("actions", "must say how many numbers the policy gives, such as 2.")
        return Policy(tuple(hidden), actions, not discrete)  # tanh would make large scores tie
    if isinstance(policy, type) or not (hasattr(policy, "init") and hasattr(policy, "apply")):
        raise SettingError(
            "policy", f"must be an instance of a flax.linen module, not {policy!r:.60}."
        )
    return policy
