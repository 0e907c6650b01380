"""Holds components to their contracts while JAX traces them, so it costs nothing at run time."""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import require
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import (
    Brood,
    Competition,
    Encoder,
    Evaluation,
    Metric,
    Population,
    Reproduction,
    Sampling,
    Task,
    Tree,
)

_OURS = ("nichekit.", "nichekit_plugins.", "nichekit_tasks.")  # no user can mend a line of these
DETAILS = ("genotypes", "extras", "age", "ids", "parents")
UNMADE = -(2**31)  # as a parent's slot: the operator made no offspring in this row


def _asked(function: Any, skipped: int, offered: Sequence[str]) -> tuple[str, ...]:
    """Its later parameters that have one of these names and no default."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[skipped:]
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in parameters if p.name in offered and p.default is p.empty)


def _competition(function: Any) -> Competition:
    asked = _asked(function, 2, (*DETAILS, "key"))

    def compete(state: Tree, key: Array, *both: Array, **details: Tree) -> tuple[Array, Tree]:
        return function(*both, **details, **({"key": key} if "key" in asked else {})), state

    asks = tuple(name for name in asked if name != "key")
    return Competition(
        compete=compete, asks=asks, scale_free=getattr(function, "scale_free", False)
    )


_FROM_FUNCTION = {
    Competition: _competition,
    Reproduction: lambda f: Reproduction(reproduce=lambda state, *rest: f(*rest)),
    Metric: lambda f: Metric(measure=lambda state, population: f(population)),
}
Component = Competition | Reproduction | Encoder | Metric | Sampling


def component(kind: Any, value: Any, name: str = "") -> Any:
    """`value` as a named component of the class `kind`, for which a plain function may stand."""
    if kind in _FROM_FUNCTION and callable(value) and not isinstance(value, Component):
        name = name or getattr(value, "__name__", "")
        value = _FROM_FUNCTION[kind](value)
    if not isinstance(value, kind):
        plain = " or a plain function" if kind in _FROM_FUNCTION else ""
        shown = label(value) if isinstance(value, Component) else f"{value!r:.60}"
        raise UserError(f"Expected a nichekit.{kind.__name__}{plain}, but got {shown}.")
    return dataclasses.replace(value, name=name) if name and kind is not Task else value


def label(part: Component | Task) -> str:
    name = getattr(part, "name", "")
    return f"the {type(part).__name__.lower()}" + (f" '{name}'" if name else "")


@contextlib.contextmanager
def blame(part: Component | Task) -> Iterator[None]:
    """Names the component in whatever it raises."""
    try:
        yield
    except Exception as error:
        trace, where = error.__traceback__, ""
        while trace and not isinstance(error, UserError):
            module = trace.tb_frame.f_globals.get("__name__", "")
            if not module.startswith(("jax", "numpy", "flax", "contextlib", *_OURS)):
                where = f" ({trace.tb_frame.f_code.co_filename}, line {trace.tb_lineno})"
            trace = trace.tb_next
        untraceable = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        problem = describe(error)
        if untraceable and isinstance(part, Task):
            problem = not_jax(error)
        elif untraceable and isinstance(part, Reproduction):
            problem += "\nWrite it with jax.numpy, or give plain Python to nichekit.host_operator."
        raise UserError(f"In {label(part)}{where}: {problem}") from error


def not_jax(error: Exception) -> str:
    return (
        f"JAX cannot trace the function ({type(error).__name__}).\nWrite it with jax.numpy, or "
        "give it to nichekit.host_task or nichekit.Optimizer, which take any Python code."
    )


def shape(name: str, value: Any, expected: tuple[int | str, ...]) -> None:
    """An array of this shape, in which a letter stands for any size but 0."""
    got = getattr(value, "shape", None)
    if got is not None and len(got) == len(expected):
        pairs = zip(got, expected, strict=True)
        if all(g > 0 if isinstance(e, str) else g == e for g, e in pairs):
            return
    wanted = str(expected).replace("'", "")
    received = f"shape {tuple(got)}" if got is not None else f"a {type(value).__name__}"
    raise UserError(f"`{name}` must have shape {wanted}, but has {received}.")


def batch(name: str, tree: Tree, count: int) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        shape(name + jax.tree_util.keystr(path), leaf, (count, *np.shape(leaf)[1:]))


def evaluation(result: Any, count: int) -> Evaluation:
    """What a task returned, with floating-point fitness and descriptors."""
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise UserError("Evaluation must return (fitness, descriptors), with or without extras.")
    fitness, descriptors, extras = Evaluation(*result)
    shape("fitness", fitness, (count,))
    shape("descriptors", descriptors, (count, "D"))
    if not isinstance(extras, Mapping):
        raise UserError(f"`extras` must be a dict of arrays, not a {type(extras).__name__}.")
    batch("extras", extras, count)
    return Evaluation(jnp.asarray(fitness, float), jnp.asarray(descriptors, float), dict(extras))


def asks(competition: Competition) -> tuple[str, ...]:
    """Which of `genotypes`, `extras`, `age`, `ids` and `parents` it needs."""
    return competition.asks or _asked(competition.compete, 4, DETAILS)


def compete(
    competition: Competition,
    state: Tree,
    key: Array,
    fitness: Array,
    descriptors: Array,
    **details: Tree,
) -> tuple[Array, Tree, dict[str, Array]]:
    """Its scores, state and notes, checked. It gets those of the `details` that it asks for."""
    for name in (name for name in asks(competition) if name not in details):
        raise UserError(f"It asks for `{name}`, and there is none here.")
    given = {name: details[name] for name in asks(competition)}
    result: Any = competition.compete(state, key, fitness, descriptors, **given)
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise UserError("`compete` must return (scores, state), with or without notes.")
    scores, state, notes = result if len(result) == 3 else (result[0], result[1], {})
    shape("scores", scores, (len(fitness),))
    if not jnp.issubdtype(scores.dtype, jnp.floating):
        raise UserError(f"`scores` must be floats, not {scores.dtype}: add `.astype(float)`.")
    batch("notes", notes, len(fitness))
    return jnp.asarray(scores, float), state, dict(notes)


def brood(made: Any, state: Tree, count: int) -> Brood:
    """What an operator in this `state` returned, with parents [count, 2] and a state."""
    genotypes, parents, new = made if isinstance(made, Brood) else Brood(made)
    slots = jnp.full((count, 2), -1, jnp.int32)
    if parents is not None:
        parents = parents[:, None] if jnp.ndim(parents) == 1 else parents
        shape("parents", parents, (count, min(2, jnp.shape(parents)[-1])))
        slots = slots.at[:, : parents.shape[1]].set(parents.astype(jnp.int32))
    unchanged("state", state, state if new is None else new)
    return Brood(genotypes, slots, state if new is None else new)


def reproduce(
    part: Reproduction, state: Tree, key: Array, parents: Population, count: int, wanted: Any = None
) -> Brood:
    """Its offspring, checked. It is told which rows are `wanted` [count], if it takes that."""
    mask = {"wanted": wanted} if wanted is not None and takes_mask(part.reproduce) else {}
    with blame(part):
        return brood(part.reproduce(state, key, parents, count, **mask), state, count)


def takes_mask(function: Any) -> bool:
    """Whether a task's `evaluate` or an operator's `reproduce` can leave out unwanted rows."""
    return takes_keyword(function, "wanted")


def takes_keyword(function: Any, name: str) -> bool:
    try:
        parameter = inspect.signature(function).parameters[name]
    except (KeyError, TypeError, ValueError):
        return False
    return parameter.kind is parameter.KEYWORD_ONLY


def learns(part: Reproduction | Metric) -> bool:
    """Whether it has an `update`."""
    return part.update is not type(part).update


def unchanged(name: str, before: Tree, after: Tree) -> None:
    """A compiled loop can only carry what keeps its structure, shapes and types."""

    def outline(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: f"{jax.typeof(x).dtype}{list(jnp.shape(x))}", tree)

    if outline(before) != outline(after):
        raise UserError(
            f"`{name}` must keep its structure, shapes and types, "
            f"but went from {outline(before)} to {outline(after)}."
        )


def numbers(values: Any, taken: Mapping[str, Any]) -> dict[str, Array]:
    if not isinstance(values, Mapping):
        raise UserError(f"Expected a dict of named numbers, but got a {type(values).__name__}.")
    for name, value in values.items():
        shape(name, jnp.asarray(value), ())
        if not (isinstance(name, str) and name.isidentifier()):
            raise UserError(f"{name!r} cannot name a column: use letters, digits and underscores.")
        if name in (*taken, "generation", "evaluations"):
            raise UserError(f"Something else already reports '{name}'.")
    return {name: jnp.asarray(value) for name, value in values.items()}


def bounds(limits: tuple[Any, Any] | None, size: int) -> tuple[Array, Array] | None:
    """A task's bounds as two arrays [size]."""
    if limits is None:
        return None
    try:
        low, high = (
            np.broadcast_to(np.asarray(side, float), (size,)) for side in require.as_sides(limits)
        )
    except (TypeError, ValueError):
        raise UserError(
            f"`bounds` must be (low, high), each a number or of shape ({size},), not {limits!r}."
        ) from None
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise UserError(f"`bounds` must be (low, high), finite and low < high, not {limits!r}.")
    with jax.ensure_compile_time_eval():
        return jax.device_put((low, high))
