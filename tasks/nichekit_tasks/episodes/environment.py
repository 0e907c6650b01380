"""A user's `reset` and `step`, as the rules of an episode need them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.require import SettingError

Reader = Callable[[Any], Any]


def field(name: str, setting: str) -> Reader:
    """Reads a state's attribute or entry, where the user gave no function for that `setting`."""

    def read(state: Any) -> Any:
        if isinstance(state, Mapping) and name in state:
            return state[name]
        if not hasattr(state, name):
            raise SettingError(setting, f"must be a function, as the state has no `{name}`.")
        return getattr(state, name)

    return read


def joined(observation: Any) -> Array:
    """One array as it is, or the leaves of a pytree as one vector."""
    parts = [jnp.asarray(x) for x in jax.tree.leaves(observation)]
    return parts[0] if len(parts) == 1 else jnp.concatenate([jnp.ravel(x) for x in parts])


class Environment:
    """Its state is a pair: the user's own, and the key for the next step if `step` takes one."""

    def __init__(self, reset: Callable[[Array], Any], step: Callable[..., Any]) -> None:
        for name, function in (("reset", reset), ("step", step)):
            if not callable(function):
                raise SettingError(name, f"must be a function, not {function!r:.60}.")
        self._reset, self._step = jax.jit(reset), step
        self._keyed = "key" in inspect.signature(step).parameters

    @functools.cached_property
    def like(self) -> Any:
        """The shapes of the user's state."""
        return jax.eval_shape(self._reset, jax.random.key(0))

    def reset(self, key: Array) -> tuple[Any, Array | None]:
        return self._reset(key), jax.random.fold_in(key, 2**31 - 1) if self._keyed else None

    def step(self, state: tuple[Any, Array | None], action: Any) -> tuple[Any, Array | None]:
        old, key = state
        if key is None:
            return _like(old, self._step(old, action)), None
        key, now = jax.random.split(key)
        return _like(old, self._step(state=old, action=action, key=now)), key


def _like(old: Any, new: Any) -> Any:
    """The new state, which a compiled loop can carry only if it is built like the old."""
    if jax.tree.structure(old) != jax.tree.structure(new):  # type: ignore[operator]
        both = " and ".join(f"{jax.tree.structure(state)!s:.200}" for state in (old, new))
        raise SettingError(
            "step", f"must return a state built like `reset`'s, but they are {both}."
        )
    for (path, before), after in zip(
        jax.tree.leaves_with_path(old), map(jax.typeof, jax.tree.leaves(new)), strict=True
    ):
        was = jax.typeof(before)
        if was.shape != after.shape or not (was.weak_type or was.dtype == after.dtype):
            raise SettingError(
                "step",
                f"turns the state{jax.tree_util.keystr(path)} from {was.dtype}{list(was.shape)} "
                f"into {after.dtype}{list(after.shape)}. Make `reset` and `step` agree.",
            )
    return new
