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
        self._reset, self._step = jax.jit(_checked(reset)), _with_key_last(step)
        self._keyed = self._step is not step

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
        return _like(old, self._step(old, action, now)), key


def _checked(reset: Callable[[Array], Any]) -> Callable[[Array], Any]:
    def first(key: Array) -> Any:
        for leaf in jax.tree.leaves(state := reset(key)):
            if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float)):
                raise SettingError(
                    "reset",
                    f"must return a pytree of arrays, and a {type(leaf).__name__} is none. "
                    "Use a dict, a NamedTuple or a flax.struct.dataclass.",
                )
        return state

    return first


def _with_key_last(step: Callable[..., Any]) -> Callable[..., Any]:
    """The function itself, if it takes no key."""
    signature = inspect.signature(step)
    names = list(signature.parameters)
    key = next((name for name in ("key", "rng") if name in names), None)
    others = [name for name in names if name != key][:2]

    def bound(*given: Any) -> inspect.BoundArguments:
        if key is None:
            return signature.bind(*given[:2])
        if names.index(key) > 2 or signature.parameters[key].kind is inspect.Parameter.KEYWORD_ONLY:
            return signature.bind(*given[:2], **{key: given[2]})
        return signature.bind(*given[: names.index(key)], given[2], *given[names.index(key) : 2])

    try:
        bound(0, 0, 0)
        if others[:1] == ["action"]:
            raise TypeError
    except TypeError:
        wanted = "must take the state, then the action, and perhaps a `key`"
        raise SettingError("step", f"{wanted}, not ({', '.join(names)}).") from None
    return step if key is None else lambda *given: step(*(own := bound(*given)).args, **own.kwargs)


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
