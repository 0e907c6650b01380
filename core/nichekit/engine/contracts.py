"""Calls components and checks what they return. The checks run only while JAX traces."""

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

_BUILT_IN_MODULES = (
    "nichekit.",
    "nichekit_plugins.",
    "nichekit_tasks.",
)  # no user can mend a line of these
DETAILS = ("genotypes", "extras", "age", "ids", "parents")
NO_OFFSPRING = -(2**31)  # as a parent's slot: the operator made no offspring in this row


def _required_parameters(function: Any, skipped: int, offered: Sequence[str]) -> tuple[str, ...]:
    """The `offered` names that the function requires after its first `skipped` parameters."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[skipped:]
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in parameters if p.name in offered and p.default is p.empty)


def _competition_from_function(function: Any) -> Competition:
    """Wraps a plain function of fitness and descriptors as a competition with no state."""
    asked = _required_parameters(function, 2, (*DETAILS, "key"))

    def compete(state: Tree, key: Array, *arrays: Array, **details: Tree) -> tuple[Array, Tree]:
        if "key" in asked:
            details["key"] = key
        return function(*arrays, **details), state

    asks = tuple(name for name in asked if name != "key")
    return Competition(
        compete=compete, asks=asks, scale_free=getattr(function, "scale_free", False)
    )


_FROM_FUNCTION = {
    Competition: _competition_from_function,
    Reproduction: lambda f: Reproduction(reproduce=lambda state, *rest: f(*rest)),
    Metric: lambda f: Metric(measure=lambda state, population: f(population)),
}
Component = Competition | Reproduction | Encoder | Metric | Sampling


def component(kind: Any, value: Any, name: str = "") -> Any:
    """Returns `value` as a component of the class `kind`, wrapping a plain function if need be."""
    if kind in _FROM_FUNCTION and callable(value) and not isinstance(value, Component):
        name = name or getattr(value, "__name__", "")
        value = _FROM_FUNCTION[kind](value)
    if not isinstance(value, kind):
        plain = " or a plain function" if kind in _FROM_FUNCTION else ""
        shown = label(value) if isinstance(value, Component) else f"{value!r:.60}"
        raise UserError(f"Expected a nichekit.{kind.__name__}{plain}, but got {shown}.")
    return dataclasses.replace(value, name=name) if name and kind is not Task else value


def label(part: Component | Task) -> str:
    """What messages call a component, such as "the competition 'mine'"."""
    name = getattr(part, "name", "")
    return f"the {type(part).__name__.lower()}" + (f" '{name}'" if name else "")


@contextlib.contextmanager
def blame(part: Component | Task) -> Iterator[None]:
    """Turns an exception into a `UserError` that names this component and the user's line."""
    try:
        yield
    except Exception as error:
        trace, where = error.__traceback__, ""
        while trace and not isinstance(error, UserError):
            module = trace.tb_frame.f_globals.get("__name__", "")
            if not module.startswith(("jax", "numpy", "flax", "contextlib", *_BUILT_IN_MODULES)):
                where = f" ({trace.tb_frame.f_code.co_filename}, line {trace.tb_lineno})"
            trace = trace.tb_next
        untraceable = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        problem = describe(error)
        if untraceable and isinstance(part, Task):
            problem = untraceable_message(error)
        elif untraceable and isinstance(part, Reproduction):
            problem += "\nWrite it with jax.numpy, or give plain Python to nichekit.host_operator."
        raise UserError(f"In {label(part)}{where}: {problem}") from error


def untraceable_message(error: Exception) -> str:
    return (
        f"JAX cannot trace the function ({type(error).__name__}).\nWrite it with jax.numpy, or "
        "give it to nichekit.host_task or nichekit.Optimizer, which take any Python code."
    )


def shape(name: str, value: Any, expected: tuple[int | str, ...]) -> None:
    """Requires an array of the `expected` shape, in which a letter stands for any size but 0."""
    actual = getattr(value, "shape", None)
    if actual is not None and len(actual) == len(expected):
        pairs = zip(actual, expected, strict=True)
        if all(g > 0 if isinstance(e, str) else g == e for g, e in pairs):
            return
    wanted = str(expected).replace("'", "")
    received = f"shape {tuple(actual)}" if actual is not None else f"a {type(value).__name__}"
    raise UserError(f"`{name}` must have shape {wanted}, but has {received}.")


def check_batch(name: str, tree: Tree, count: int) -> None:
    """Requires every array in the pytree to have `count` rows."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        shape(name + jax.tree_util.keystr(path), leaf, (count, *np.shape(leaf)[1:]))


def check_evaluation(result: Any, count: int) -> Evaluation:
    """Checks what a task returned, and gives it floating-point fitness and descriptors."""
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise UserError("Evaluation must return (fitness, descriptors), with or without extras.")
    fitness, descriptors, extras = Evaluation(*result)
    shape("fitness", fitness, (count,))
    shape("descriptors", descriptors, (count, "D"))
    if not isinstance(extras, Mapping):
        raise UserError(f"`extras` must be a dict of arrays, not a {type(extras).__name__}.")
    check_batch("extras", extras, count)
    return Evaluation(jnp.asarray(fitness, float), jnp.asarray(descriptors, float), dict(extras))


def asks(competition: Competition) -> tuple[str, ...]:
    """Which of `genotypes`, `extras`, `age`, `ids` and `parents` the competition asks for."""
    return competition.asks or _required_parameters(competition.compete, 4, DETAILS)


def compete(
    competition: Competition,
    state: Tree,
    key: Array,
    fitness: Array,
    descriptors: Array,
    **details: Tree,
) -> tuple[Array, Tree, dict[str, Array]]:
    """Calls the competition, and returns its checked scores, state and notes.

    Of the `details`, such as `age=...`, it gets those that it asks for.
    """
    if missing := [name for name in asks(competition) if name not in details]:
        raise UserError(f"It asks for `{missing[0]}`, and there is none here.")
    asked_for = {name: details[name] for name in asks(competition)}
    result: Any = competition.compete(state, key, fitness, descriptors, **asked_for)
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise UserError("`compete` must return (scores, state), with or without notes.")
    scores, state, notes = result if len(result) == 3 else (result[0], result[1], {})
    shape("scores", scores, (len(fitness),))
    if not jnp.issubdtype(scores.dtype, jnp.floating):
        raise UserError(f"`scores` must be floats, not {scores.dtype}: add `.astype(float)`.")
    check_batch("notes", notes, len(fitness))
    return jnp.asarray(scores, float), state, dict(notes)


def brood(made: Any, state: Tree, count: int) -> Brood:
    """Checks what an operator `made`, and returns it as a `Brood` with every field filled in.

    The parents have shape [count, 2]. An operator that returned no state keeps this `state`.
    """
    genotypes, parents, new = made if isinstance(made, Brood) else Brood(made)
    slots = jnp.full((count, 2), -1, jnp.int32)
    if parents is not None:
        parents = parents[:, None] if jnp.ndim(parents) == 1 else parents
        shape("parents", parents, (count, min(2, jnp.shape(parents)[-1])))
        slots = slots.at[:, : parents.shape[1]].set(parents.astype(jnp.int32))
    check_unchanged("state", state, state if new is None else new)
    return Brood(genotypes, slots, state if new is None else new)


def reproduce(
    part: Reproduction,
    state: Tree,
    key: Array,
    parents: Population,
    count: int,
    wanted: Any = None,
    judge: Any = None,
) -> Brood:
    """Calls the operator for `count` offspring, and returns them checked.

    An operator that can skip rows is told which are `wanted` [count]. One that asks for a `judge`
    gets that.
    """
    offered = {"wanted": wanted, "judge": judge}.items()
    options = {n: x for n, x in offered if x is not None and takes_keyword(part.reproduce, n)}
    with blame(part):
        return brood(part.reproduce(state, key, parents, count, **options), state, count)


def takes_mask(function: Any) -> bool:
    """Whether a task's `evaluate` or an operator's `reproduce` can leave out unwanted rows."""
    return takes_keyword(function, "wanted")


def takes_keyword(function: Any, name: str) -> bool:
    """Whether the function has a keyword-only parameter of this name."""
    try:
        parameter = inspect.signature(function).parameters[name]
    except (KeyError, TypeError, ValueError):
        return False
    return parameter.kind is parameter.KEYWORD_ONLY


def learns(part: Reproduction | Metric) -> bool:
    """Whether the operator or metric has an `update` of its own."""
    return part.update is not type(part).update


def update(part: Reproduction | Metric, state: Tree, *arguments: Any) -> Tree:
    """Calls the component's `update`, and checks that its state keeps its shapes."""
    with blame(part):
        updated = part.update(state, *arguments)
        check_unchanged("state", state, updated)
    return updated


def check_unchanged(name: str, before: Tree, after: Tree) -> None:
    """Requires a pytree to keep its structure, shapes and types, as a compiled loop does."""

    def outline(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: f"{jax.typeof(x).dtype}{list(jnp.shape(x))}", tree)

    if outline(before) != outline(after):
        raise UserError(
            f"`{name}` must keep its structure, shapes and types, "
            f"but went from {outline(before)} to {outline(after)}."
        )


def check_numbers(values: Any, taken: Mapping[str, Any]) -> dict[str, Array]:
    """Checks a dict of named numbers for the log. Their names must not be `taken` already."""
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
    """Checks a task's bounds, and returns them as `(low, high)`, each an array [size]."""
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
