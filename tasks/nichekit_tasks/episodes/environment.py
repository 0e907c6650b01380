"""Wraps a user's `reset` and `step`: it checks them, and hands `step` a key if it takes one."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.require import SettingError

Reader = Callable[[Any], Any]


def field_reader(name: str, setting: str) -> Reader:
    """Returns a function that reads a state's attribute or entry `name`.

    It is the default where the user gave no function for `setting`, which its error names.
    """

    def read(state: Any) -> Any:
        if isinstance(state, Mapping) and name in state:
            return state[name]
        if not hasattr(state, name):
            raise SettingError(setting, f"must be a function, as the state has no `{name}`.")
        return getattr(state, name)

    return read


def join_leaves(observation: Any) -> Array:
    """Returns a single array as it is, or the leaves of a pytree joined into one vector."""
    parts = [jnp.asarray(x) for x in jax.tree.leaves(observation)]
    return parts[0] if len(parts) == 1 else jnp.concatenate([jnp.ravel(x) for x in parts])


class Environment:
    """The user's environment, with a state that is a pair.

    The pair holds the user's own state, and the key for the next step, or None if `step` takes no
    key.
    """

    def __init__(self, reset: Callable[[Array], Any], step: Callable[..., Any]) -> None:
        for name, function in (("reset", reset), ("step", step)):
            if not callable(function):
                raise SettingError(name, f"must be a function, not {function!r:.60}.")
        self._reset, self._step = jax.jit(_with_state_check(reset)), _with_key_last(step)
        self._takes_key = self._step is not step

    @functools.cached_property
    def state_shapes(self) -> Any:
        """The shapes and types of the user's state."""
        return jax.eval_shape(self._reset, jax.random.key(0))

    def reset(self, key: Array) -> tuple[Any, Array | None]:
        return self._reset(key), jax.random.fold_in(key, 2**31 - 1) if self._takes_key else None

    def step(self, state: tuple[Any, Array | None], action: Any) -> tuple[Any, Array | None]:
        old, key = state
        if key is None:
            return _require_same_structure(old, self._step(old, action)), None
        key, step_key = jax.random.split(key)
        return _require_same_structure(old, self._step(old, action, step_key)), key


def _with_state_check(reset: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Wraps `reset`, so that it raises an error unless it returns a pytree of arrays."""

    def checked_reset(key: Array) -> Any:
        for leaf in jax.tree.leaves(state := reset(key)):
            if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float)):
                raise SettingError(
                    "reset",
                    f"must return a pytree of arrays, and a {type(leaf).__name__} is none. "
                    "Use a dict, a NamedTuple or a flax.struct.dataclass.",
                )
        return state

    return checked_reset


def _with_key_last(step: Callable[..., Any]) -> Callable[..., Any]:
    """Adapts `step` to take `(state, action, key)`. Returns `step` itself if it takes no key."""
    signature = inspect.signature(step)
    names = list(signature.parameters)
    key = next((name for name in ("key", "rng") if name in names), None)
    others = [name for name in names if name != key][:2]

    def bind(*args: Any) -> inspect.BoundArguments:
        if key is None:
            return signature.bind(*args[:2])
        if names.index(key) > 2 or signature.parameters[key].kind is inspect.Parameter.KEYWORD_ONLY:
            return signature.bind(*args[:2], **{key: args[2]})
        return signature.bind(*args[: names.index(key)], args[2], *args[names.index(key) : 2])

    try:
        bind(0, 0, 0)
        if others[:1] == ["action"]:
            raise TypeError
    except TypeError:
        expected = "must take the state, then the action, and perhaps a `key`"
        raise SettingError("step", f"{expected}, not ({', '.join(names)}).") from None

    def step_with_key_last(*args: Any) -> Any:
        arguments = bind(*args)
        return step(*arguments.args, **arguments.kwargs)

    return step if key is None else step_with_key_last


def _require_same_structure(old: Any, new: Any) -> Any:
    """Returns the new state, after checking that it has the old one's structure, shapes and types.

    A compiled loop can carry the state only if it does.
    """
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
