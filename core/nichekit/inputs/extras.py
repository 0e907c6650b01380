"""Converts the values of an extra between Python, arrays and objects."""

import enum
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.files import json_values, objects
from nichekit.files.objects import ObjectRefs, Objects, ObjectTable
from nichekit.inputs import numbers


def as_numbers(value: Any, is_column: bool = False) -> Tree | None:
    """The value as NumPy arrays, or None if arrays of JAX's types cannot hold it.

    If it `is_column`, with a row for each individual, None may stand for a whole row.
    """
    try:
        if objects.holds_objects(value):
            return None
        converted = numbers.to_arrays("extras", value)
    except (TypeError, ValueError):  # which JAX raises for keys that it cannot sort
        return None
    for given, array in zip(*map(numbers.array_parts, (value, converted)), strict=True):
        rows = given if is_column and isinstance(given, list | tuple) else [given]
        if array.dtype.kind == "f" and (has_large_integers(given) or any(map(_has_gap, rows))):
            return None
        if array.dtype.kind in "iu":
            narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            if (narrow != array).any():
                return None
    return converted


def _has_gap(value: Any) -> bool:
    """Whether a bare None or NaN lies among rows, where an array would make a whole row of it."""
    if not isinstance(value, list | tuple):
        return False
    rows = [x for x in value if isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0]
    return bool(rows) and (len(rows) < len(value) or any(map(_has_gap, rows)))


def has_large_integers(value: Any) -> bool:
    """Whether it holds a whole number that JAX's floats would round."""
    limit = 2 ** (np.finfo(jax.dtypes.canonicalize_dtype(float)).nmant + 1)
    if isinstance(value, list | tuple | dict):
        return any(map(has_large_integers, value.values() if isinstance(value, dict) else value))
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "O":
        return has_large_integers(value.tolist())
    is_whole = isinstance(value, int) or kind in ("i", "u")
    return (
        is_whole and bool(np.size(value)) and max(int(np.max(value)), -int(np.min(value))) > limit
    )


def as_json(value: Any) -> Any:
    """The value with lists in place of its arrays and tuples, and an enum's value in its place."""
    if isinstance(value, dict):
        return json_values.with_any_keys({key: as_json(part) for key, part in value.items()})
    if type(value) is list or isinstance(value, tuple):
        return [as_json(part) for part in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind not in "mM":
        return as_json(value.tolist()) if value.dtype == object else value.tolist()
    return value.value if isinstance(value, enum.Enum) and value == value.value else value


def column_as_objects(name: str, column: Any, count: int) -> Objects:
    """One object for each of a column's `count` rows. A dict of columns gives a dict for each."""

    def rows_of(values: Any) -> Any:
        if isinstance(values, tuple) and hasattr(values, "_asdict"):
            values = values._asdict()
        if isinstance(values, str | bytes | set):
            raise TypeError(f"It is a single {type(values).__name__}.")
        if not isinstance(values, dict):
            return values
        parts = zip(range(count), *map(rows_of, values.values()), strict=True)
        return [dict(zip(values, row, strict=True)) for _, *row in parts]

    if isinstance(column, Objects):
        return column
    try:
        return Objects(map(as_json, rows_of(column)))
    except UserError as error:
        raise UserError(f"The extra {name!r} cannot be kept. {error}") from None
    except (TypeError, ValueError) as error:
        raise UserError(f"`extras` has no value for each individual in '{name}'. {error}") from None


def to_refs(values: Objects, like: Any) -> ObjectRefs:
    """Puts objects in the table of `like`, or in a new one. The table learns how to decode them."""
    table = like.table if isinstance(like, ObjectRefs) else ObjectTable()
    if (codec := objects.codec_of(values)).decode:
        table.codec = codec
    return table.put(values)


def cast(tree: Tree, like: Tree) -> Tree:
    """Converts a state or a population to the types of `like`, after a schema has widened.

    An extra that it lacks is None for everybody, or 0 if it is numbers.
    """

    def cast_part(wide: Any, x: Any) -> Any:
        if type(wide) is dict:
            return {name: cast((x or {}).get(name), part) for name, part in wide.items()}
        if not isinstance(wide, ObjectRefs):
            if x is None:
                return np.zeros(wide.shape, wide.dtype)
            return x.astype(wide.dtype) if x.dtype != wide.dtype else x
        if isinstance(x, ObjectRefs):
            return x if x.table is wide.table else wide.table.put(objects.resolve_refs(x))
        return wide.table.put(x if isinstance(x, Objects) else _arrays_as_objects(x, wide.shape))

    return jax.tree.map(
        cast_part, like, tree, is_leaf=lambda x: type(x) is dict or objects.is_objects(x)
    )


def _arrays_as_objects(arrays: Tree, shape: tuple[int, ...]) -> Objects:
    """An object for each index of the leading axes. A NaN becomes None, as it most likely was."""
    arrays = jax.tree.map(np.asarray, objects.resolve_refs(arrays))

    def nan_as_none(x: Any) -> Any:
        return None if np.ndim(x) == 0 and x != x else x

    rows = (jax.tree.map(lambda x, at=at: nan_as_none(x[at]), arrays) for at in np.ndindex(shape))
    return objects.from_json_texts(objects.json_texts(Objects(map(as_json, rows))).reshape(shape))
