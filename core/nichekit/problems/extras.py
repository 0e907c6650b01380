"""The types of a user's extras, which widen as values arrive: integers to floats to objects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.files.objects import Numbers, Objects, Shelf
from nichekit.problems import numbers


def as_numbers(value: Any) -> Tree | None:
    """Arrays in the types that JAX gives them, or None if those cannot hold it."""
    if objects.holds_objects(value) or any(map(_is_huge, jax.tree.leaves(value))):
        return None
    try:
        return jax.tree.map(lambda x: numbers.held("extras", x), numbers.tree("extras", value))
    except UserError:
        return None


def _is_huge(leaf: Any) -> bool:
    return isinstance(leaf, int) and abs(leaf) > jnp.iinfo(
        jax.dtypes.canonicalize_dtype(int)
    ).max + (leaf < 0)


def as_json(value: Any) -> Any:
    """With lists in place of arrays and tuples."""
    if isinstance(value, dict):
        return {key: as_json(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(part) for part in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value


def shelved(values: Objects, like: Any) -> Numbers:
    """On the shelf of `like` if it has one, which learns from them how to decode."""
    shelf = like.shelf if isinstance(like, Numbers) else Shelf()
    if (codec := objects.codec_of(values)).decode:
        shelf.codec = codec
    return shelf.put(values)


def cast(tree: Tree, like: Tree) -> Tree:
    """In the wider types of `like`."""

    def one(wide: Any, x: Any) -> Any:
        if not isinstance(wide, Numbers):
            return x.astype(wide.dtype) if x.dtype != wide.dtype else x
        if isinstance(x, Numbers):
            return x if x.shelf is wide.shelf else wide.shelf.put(objects.revealed(x))
        return wide.shelf.put(x if isinstance(x, Objects) else as_objects(x, wide.shape))

    return jax.tree.map(one, like, tree, is_leaf=objects.is_objects)


def as_objects(arrays: Tree, shape: tuple[int, ...]) -> Objects:
    """An object for each place in the leading axes. A NaN was most likely None."""
    arrays = jax.tree.map(np.asarray, objects.revealed(arrays))

    def plain(x: Any) -> Any:
        return None if np.ndim(x) == 0 and x != x else x

    rows = (jax.tree.map(lambda x, at=at: plain(x[at]), arrays) for at in np.ndindex(shape))
    return objects.of(objects.texts_of(Objects(map(as_json, rows))).reshape(shape))
