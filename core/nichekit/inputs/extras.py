"""Converts the values of an extra between Python, arrays and objects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.files.objects import ObjectRefs, Objects, ObjectTable
from nichekit.inputs import numbers


def as_numbers(value: Any) -> Tree | None:
    """The value as arrays in JAX's types, or None if those cannot hold it."""
    if objects.holds_objects(value) or any(map(_is_huge_integer, jax.tree.leaves(value))):
        return None
    try:
        converted = numbers.to_arrays("extras", value)
        return jax.tree.map(lambda x: numbers.to_jax_dtype("extras", x), converted)
    except UserError:
        return None


def as_json(value: Any) -> Any:
    """The value with lists in place of its arrays and tuples."""
    if isinstance(value, dict):
        return {key: as_json(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(part) for part in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value


def column_as_objects(name: str, column: Any, count: int) -> Objects:
    """One object for each of a column's `count` rows. A dict of columns gives a dict for each."""

    def rows_of(values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        parts = zip(range(count), *map(rows_of, values.values()), strict=True)
        return [dict(zip(values, row, strict=True)) for _, *row in parts]

    if isinstance(column, Objects):
        return column
    try:
        return Objects(rows_of(as_json(column)))
    except (TypeError, ValueError) as error:
        raise UserError(f"`extras` has no value for each individual in '{name}'. {error}") from None


def to_refs(values: Objects, like: Any) -> ObjectRefs:
    """Puts objects in the table of `like`, or in a new one. The table learns how to decode them."""
    table = like.table if isinstance(like, ObjectRefs) else ObjectTable()
    if (codec := objects.codec_of(values)).decode:
        table.codec = codec
    return table.put(values)


def cast(tree: Tree, like: Tree) -> Tree:
    """Converts a state or a population to the types of `like`, after a schema has widened."""

    def cast_leaf(wide: Any, x: Any) -> Any:
        if not isinstance(wide, ObjectRefs):
            return x.astype(wide.dtype) if x.dtype != wide.dtype else x
        if isinstance(x, ObjectRefs):
            return x if x.table is wide.table else wide.table.put(objects.resolve_refs(x))
        return wide.table.put(x if isinstance(x, Objects) else _arrays_as_objects(x, wide.shape))

    return jax.tree.map(cast_leaf, like, tree, is_leaf=objects.is_objects)


def _arrays_as_objects(arrays: Tree, shape: tuple[int, ...]) -> Objects:
    """An object for each index of the leading axes. A NaN becomes None, as it most likely was."""
    arrays = jax.tree.map(np.asarray, objects.resolve_refs(arrays))

    def nan_as_none(x: Any) -> Any:
        return None if np.ndim(x) == 0 and x != x else x

    rows = (jax.tree.map(lambda x, at=at: nan_as_none(x[at]), arrays) for at in np.ndindex(shape))
    return objects.from_json_texts(objects.json_texts(Objects(map(as_json, rows))).reshape(shape))


def _is_huge_integer(leaf: Any) -> bool:
    if not isinstance(leaf, int):
        return False
    limits = jnp.iinfo(jax.dtypes.canonicalize_dtype(int))
    return not limits.min <= leaf <= limits.max
