"""Holds components to their contracts while JAX traces them, so it costs nothing at run time."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Competition, Encoder, Evaluation, Metric, Reproduction, Task, Tree

_FROM_FUNCTION = {
    Competition: lambda f: Competition(compete=lambda state, key, *both: (f(*both), state)),
    Reproduction: lambda f: Reproduction(reproduce=lambda state, *rest: f(*rest)),
    Metric: lambda f: Metric(measure=lambda state, population: f(population)),
}
Component = Competition | Reproduction | Encoder | Metric


def component(kind: Any, value: Any, name: str = "") -> Any:
    """`value` as a named component of the class `kind`, for which a plain function may stand."""
    if kind in _FROM_FUNCTION and callable(value):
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
            if not module.startswith(("jax", "numpy", "flax", "contextlib", "nichekit.")):
                where = f" ({trace.tb_frame.f_code.co_filename}, line {trace.tb_lineno})"
            trace = trace.tb_next
        raise UserError(f"In {label(part)}{where}: {describe(error)}") from error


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


def scores(result: Any, count: int) -> tuple[Array, Tree]:
    if not isinstance(result, tuple) or len(result) != 2:
        raise UserError("`compete` must return (scores, state).")
    shape("scores", result[0], (count,))
    if not jnp.issubdtype(result[0].dtype, jnp.floating):
        raise UserError(f"`scores` must be floats, not {result[0].dtype}: add `.astype(float)`.")
    return jnp.asarray(result[0], float), result[1]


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
        low, high = (np.broadcast_to(np.asarray(side, float), (size,)) for side in limits)
    except (TypeError, ValueError):
        raise UserError(
            f"`bounds` must be (low, high), each a number or of shape ({size},), not {limits!r}."
        ) from None
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise UserError(f"`bounds` must be (low, high), finite and low < high, not {limits!r}.")
    return jnp.asarray(low, float), jnp.asarray(high, float)
