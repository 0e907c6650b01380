"""What a user tells an optimizer, checked against what was told before."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Population, Tree
from nichekit.files import objects
from nichekit.files.objects import Numbers, Objects
from nichekit.problems import extras as kinds
from nichekit.problems import numbers


def scores(
    fitness: Any, descriptors: Any, count: int, size: int, settled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A descriptor has `size` elements if that is `settled`, or if all failed and show none."""
    fitness, descriptors = (
        numbers.array("fitness", fitness),
        numbers.array("descriptors", descriptors),
    )
    if fitness.shape == (count,) and descriptors.shape == (count, size):
        return fitness, descriptors
    if descriptors.shape == (count,) and np.isnan(descriptors).all():
        descriptors = np.full((count, size), np.nan)
    elif descriptors.shape == (count,) and size == 1:
        descriptors = descriptors[:, None]
    contracts.shape("fitness", fitness, (count,))
    contracts.shape("descriptors", descriptors, (count, size if settled else "D"))
    return fitness, descriptors


def valid(fitness: Any, descriptors: Any) -> np.ndarray:
    return np.isfinite(fitness) & np.isfinite(descriptors).all(1)


def extras(given: Any, sound: np.ndarray, slots: Population | None) -> dict[str, Tree]:
    """As the engine holds them: in the types of `slots`, or wider where those fall short."""
    if not isinstance(given, Mapping | None):
        raise UserError(f"`extras` must be a dict of arrays, not a {type(given).__name__}.")
    if slots and not sound.any():  # whatever a failed evaluation has is dropped
        return jax.tree.map(
            lambda x: np.zeros((len(sound), *x.shape[1:]), x.dtype), dict(slots.extras)
        )
    known = slots.extras if slots else {}
    found = {name: _column(name, x, known.get(name)) for name, x in (given or {}).items()}
    contracts.batch("extras", objects.revealed(found), len(sound))
    if not slots:
        return found
    before, now = (
        {
            n: "objects"
            if isinstance(found.get(n), Numbers)
            else jax.tree.map(lambda x: x.shape[1:], x)
            for n, x in own.items()
        }
        for own in (known, found)
    )
    if before != now:
        raise UserError(
            f"Each individual's `extras` must be as before, {before}, not {now}. "
            "Give one whose length varies as nichekit.Objects."
        )
    with np.errstate(invalid="ignore"):  # a failed evaluation's extras may be NaN
        return {
            name: x
            if isinstance(x, Numbers)
            else jax.tree.map(
                lambda x, like: x.astype(numbers.holding(like.dtype, x[sound])), x, known[name]
            )
            for name, x in found.items()
        }


def _column(name: str, values: Any, known: Any) -> Tree:
    if not isinstance(known, Numbers) and (found := kinds.as_numbers(values)) is not None:
        return found
    if not isinstance(values, Objects):
        try:
            rows = kinds.as_json(values)
            if isinstance(rows, dict):
                rows = [
                    dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)
                ]
            values = Objects(rows)
        except (TypeError, ValueError) as error:
            raise UserError(
                f"`extras` has no value for each individual in '{name}'. {error}"
            ) from None
    return kinds.shelved(values, known)


def jacobians(given: Any, count: int, outputs: int, genes: int) -> np.ndarray:
    found = numbers.array("jacobians", given)
    if found.shape == (count,) and np.isnan(found).all():
        found = np.zeros((count, outputs, genes))
    contracts.shape("jacobians", found, (count, outputs, genes))
    return found.astype(float)


def outline(rows: Evaluation | Population) -> Any:
    leaves, structure = jax.tree.flatten(dict(rows.extras))
    return structure, [(x.shape[1:], x.dtype) for x in (rows.descriptors, *leaves)]
