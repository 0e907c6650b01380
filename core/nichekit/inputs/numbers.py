"""Converts numbers from the user's code to arrays in the types that JAX uses."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError, describe
from nichekit.files.objects import Objects
from nichekit.inputs import foreign, gene_columns

_USUAL_TYPES = frozenset(map(np.dtype, ("f4", "f8", "i4", "i8", "u1", "?")))


def to_array(name: str, values: Any) -> np.ndarray:
    """Converts to a NumPy array of real numbers, with NaN for None and for masked entries.

    Among rows of numbers, a bare None or NaN becomes a whole row of NaN.
    """
    if type(values) is np.ndarray and values.dtype in _USUAL_TYPES:
        return values
    try:
        array = _to_any_array(name, foreign.unwrap(values))
    except UserError:
        raise
    except Exception as error:  # the value's own methods may raise anything
        cause = "" if isinstance(error, TypeError | ValueError) else f" ({describe(error)})"
        raise UserError(f"`{name}` must hold numbers, in rows of equal length{cause}.") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise UserError(f"`{name}` must hold real numbers, not {array.dtype}.")
    with np.errstate(all="ignore"):
        return array.astype(float if array.itemsize > 8 else array.dtype.newbyteorder("="))


def _to_any_array(name: str, values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values.data
        )
    if isinstance(values, list | tuple) and not all(type(x) is float for x in values):
        return _stack_rows([to_array(name, row) for row in values])
    array = np.asarray(np.nan if values is None else values)
    if array.dtype != object:
        return array
    if array.ndim:
        return _stack_rows([to_array(name, row) for row in array])
    if isinstance(value := array.item(), str | bytes):  # `float` would read it
        raise TypeError
    try:
        return np.asarray(float(value))
    except OverflowError:
        return np.asarray(np.inf if value > 0 else -np.inf)


def to_jax_dtype(name: str, values: np.ndarray) -> np.ndarray:
    """Casts to the type that JAX would give the values. Integers stay exact or are refused."""
    with np.errstate(all="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    if values.dtype.kind in "iu" and (narrow != values).any():
        raise UserError(f"`{name}` has integers that need over 32 bits. Set JAX_ENABLE_X64=1.")
    return narrow


def smallest_common_dtype(dtype: Any, values: np.ndarray) -> np.dtype:
    """Returns `dtype` if it holds these values exactly, and otherwise a type that holds both."""
    with np.errstate(all="ignore"):
        if np.array_equal(values.astype(dtype), values, equal_nan=True):
            return np.dtype(dtype)
    floats = any(jnp.issubdtype(kind, jnp.floating) for kind in (dtype, values.dtype))
    return np.dtype(jax.dtypes.canonicalize_dtype(float if floats else int))


def to_arrays(name: str, values: Any) -> Any:
    """Applies `to_array` to each part of a dict, at any depth. A list or a tuple is one array."""
    return jax.tree.map(lambda part: to_array(name, part), values, is_leaf=_is_one_array)


def array_parts(values: Any) -> list[Any]:
    """The parts that `to_arrays` makes an array of each."""
    return jax.tree.leaves(values, is_leaf=_is_one_array)


def _is_one_array(part: Any) -> bool:
    return part is None or type(part) in (list, tuple)


def first_batch(name: str, values: Any) -> tuple[Any, Any]:
    """Checks a user's first genotypes. Returns them in JAX's types, and their original types.

    For `Objects`, the types are None.
    """
    foreign.warn_of_mixed_columns(name, values)
    gene_columns.warn_of_other_columns(name, foreign.column_names(values))
    if isinstance(values, Objects):
        batch = values
    else:
        if isinstance(values, list) and values and all(isinstance(x, dict) for x in values):
            raise UserError(
                f"`{name}` is a list of dicts. Give a dict of columns, or nichekit.Objects([...])."
            )
        try:
            batch = to_arrays(name, values)
        except UserError as error:
            raise UserError(f"{error} Give texts and trees as nichekit.Objects([...]).") from None
    leaves = jax.tree.leaves(batch)
    if not leaves or not leaves[0].shape or not len(leaves[0]):
        raise UserError(f"`{name}` must be a batch of genotypes, of shape (B, ...).")
    if batch is values and isinstance(batch, Objects):
        return batch, None
    contracts.check_batch(name, batch, len(leaves[0]))
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise UserError(f"`{name}` must be finite.")
    return jax.tree.map(lambda x: to_jax_dtype(name, x), batch), jax.tree.map(
        lambda x: x.dtype, batch
    )


def as_genes(name: str, values: np.ndarray, dtype: Any) -> np.ndarray:
    """Casts values to the genotypes' type. They must be finite, and integers must fit exactly."""
    with np.errstate(all="ignore"):
        cast = values.astype(dtype)
    if not np.isfinite(cast).all() or (dtype.kind in "biu" and (cast != values).any()):
        raise UserError(f"`{name}` must be finite, and fit the genotypes' type, {dtype}.")
    return cast


def _stack_rows(rows: list[np.ndarray]) -> np.ndarray:
    shape = next((row.shape for row in rows if row.ndim), ())
    failed = [not row.ndim and np.isnan(row) for row in rows] if shape else [False] * len(rows)
    return np.array(
        [np.full(shape, np.nan) if bad else row for row, bad in zip(rows, failed, strict=True)]
    )
