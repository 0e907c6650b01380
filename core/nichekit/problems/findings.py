"""What a host task's function returned, checked, and fitted to the shapes of a compiled loop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Tree
from nichekit.files import objects
from nichekit.files.objects import Numbers, Objects
from nichekit.problems import calls, extras, numbers


class Finding(NamedTuple):
    """One evaluation. An extra is `Objects` of one, or holds only numbers."""

    fitness: np.ndarray
    descriptor: np.ndarray
    extras: dict[str, Any]

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.fitness) and np.isfinite(self.descriptor).all())


def checked(values: Any, count: int | None) -> list[Any]:
    """A finding or a failure for each row of a call, which had `count` rows if it had a batch."""
    if not isinstance(values, tuple | list) or len(values) not in (2, 3):
        raise UserError(f"The function must return (fitness, descriptor), not {values!r:.60}.")
    if not isinstance(more := values[2] if len(values) == 3 else {}, Mapping):
        raise UserError(f"The function's extras must be a dict, not a {type(more).__name__}.")
    if count is None:
        return [_finding(values[0], values[1], more)]
    parts = {"fitness": values[0], "descriptors": values[1], "extras": more}
    results: list[Any] = []
    for row in range(count):
        own = _row("result", parts, row, count)
        try:
            results.append(_finding(*own.values()))
        except UserError as error:
            results.append(calls.failure(error))
    return results


def _row(name: str, batch: Any, row: int, count: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: _row(key, part, row, count) for key, part in batch.items()}
    sized = isinstance(batch, list | tuple | Objects) or np.ndim(batch)
    if not sized or len(batch) != count:
        raise UserError(f"The function got {count} genotypes, and `{name}` must have as many rows.")
    return batch[row : row + 1] if isinstance(batch, Objects) else batch[row]


def _finding(fitness: Any, descriptor: Any, more: Mapping[str, Any]) -> Finding:
    fitness = numbers.array("fitness", fitness)
    descriptor = np.atleast_1d(numbers.array("descriptor", descriptor))
    if fitness.size != 1 or descriptor.ndim != 1:
        raise UserError(
            "The function must return one fitness and a vector, not shapes "
            f"{fitness.shape} and {descriptor.shape}."
        )
    kept = {name: _extra(name, value) for name, value in more.items()}
    return Finding(fitness.reshape(()).astype(float), descriptor.astype(float), kept)


def _extra(name: str, value: Any) -> Any:
    """Python's own values stay so, since they may yet be needed as JSON."""
    if isinstance(value, Objects):
        if len(value) != 1:
            raise UserError(f"The extra '{name}' must be Objects of one value, not {len(value)}.")
        return value
    if (found := extras.as_numbers(value)) is None:
        return Objects([extras.as_json(value)])
    leaves = jax.tree.leaves(value)
    plain = isinstance(value, dict | list | int | float | None)
    if plain and all(type(leaf) in (bool, int, float) for leaf in leaves):
        return extras.as_json(value)
    return found


def outline(found: Finding) -> Evaluation:
    """The shapes and types in which evaluations like this one are held."""
    scores = (numbers.held("fitness", np.zeros_like(x)) for x in found[:2])
    return Evaluation(*scores, {name: _blank(value) for name, value in found.extras.items()})  # type: ignore


def _blank(value: Any) -> Tree:
    if isinstance(value, Objects):
        return jax.tree.map(lambda x: 0 * x[0], extras.shelved(value, None))
    return jax.tree.map(np.zeros_like, extras.as_numbers(value))


def fitted(found: Finding, like: Evaluation) -> list[np.ndarray] | None:
    """The leaves of its extras, or None if `like` has to be widened for them."""
    if (
        found.descriptor.shape != like.descriptors.shape
        or found.extras.keys() != like.extras.keys()
    ):
        raise _changed(found, like)
    values = {}
    for name, value in found.extras.items():
        if isinstance(known := like.extras[name], Numbers):
            value = value if isinstance(value, Objects) else Objects([extras.as_json(value)])
            values[name] = extras.shelved(value, known).words[0]
        elif (value := _numbers(found, like, name)) is None or any(
            numbers.holding(x.dtype, new) != x.dtype
            for x, new in zip(*map(jax.tree.leaves, (known, value)), strict=True)
        ):
            return None
        else:
            values[name] = value
    return jax.tree.leaves(values)


def widened(like: Evaluation, found: Finding) -> Evaluation:
    def wider(name: str, known: Tree) -> Tree:
        if isinstance(known, Numbers):
            return known
        if (value := _numbers(found, like, name)) is None:
            return _blank(Objects([None]))
        return jax.tree.map(lambda x, new: x.astype(numbers.holding(x.dtype, new)), known, value)

    return like._replace(extras={name: wider(name, x) for name, x in like.extras.items()})


def _numbers(found: Finding, like: Evaluation, name: str) -> Tree | None:
    """An extra in the shapes that it has had. None if it can only be an object."""
    given = found.extras[name]
    if (value := extras.as_numbers(given)) is None:
        return None
    if jax.tree.map(np.shape, value) == jax.tree.map(np.shape, like.extras[name]):
        return value
    if isinstance(given, list | dict) and not any(
        hasattr(x, "shape") for x in jax.tree.leaves(given)
    ):
        return None
    raise _changed(found, like)


def _changed(found: Finding, like: Evaluation) -> UserError:
    then, now = (
        jax.tree.map(lambda x: x.shape, tuple(each)[1:], is_leaf=objects.is_objects)
        for each in (like, outline(found))
    )
    return UserError(f"Its results had the shapes {then}, and now {now}.")
