"""Converts numbers from the user's code to arrays in the types that JAX uses."""

import collections
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.files.objects import Objects

_log = logging.getLogger("nichekit")
# The first batches are all checked for values that rounding merges, and later only some.
_ALWAYS_CHECKED, _CHECK_EVERY = 32, 8


def to_array(name: str, values: Any) -> np.ndarray:
    """Converts to a NumPy array of real numbers, with NaN for None and for masked entries.

    Among rows of numbers, a bare None or NaN becomes a whole row of NaN.
    """
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        return values
    if np.ma.isMaskedArray(values):
        values = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values.data
        )
    try:
        listed = isinstance(values, list | tuple) and not all(type(x) is float for x in values)
        if listed or (isinstance(values, np.ndarray) and values.dtype == object and values.ndim):
            values = _stack_rows([to_array(name, row) for row in values])
        array = np.asarray(np.nan if values is None else values)
        array = array.astype(float) if array.dtype == object else array
    except UserError:
        raise
    except (TypeError, ValueError):
        raise UserError(f"`{name}` must hold numbers, in rows of equal length.") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise UserError(f"`{name}` must hold real numbers, not {array.dtype}.")
    return array


def to_jax_dtype(name: str, values: np.ndarray) -> np.ndarray:
    """Casts to the type that JAX would give the values. Integers stay exact or are refused."""
    with np.errstate(over="ignore"):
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
    return jax.tree.map(
        lambda part: to_array(name, part),
        values,
        is_leaf=lambda x: x is None or type(x) in (list, tuple),
    )


def first_batch(name: str, values: Any) -> tuple[Any, Any]:
    """Checks a user's first genotypes. Returns them in JAX's types, and their original types.

    For `Objects`, the types are None.
    """
    if isinstance(values, Objects):
        batch = values
    else:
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


class FloatRounder:
    """Casts batches to JAX's floats, and warns once if that makes many distinct values equal."""

    def __init__(self) -> None:
        self._warned, self._type = False, jax.dtypes.canonicalize_dtype(float)
        self._calls = collections.Counter[str]()

    def __call__(self, name: str, values: np.ndarray) -> Any:
        with np.errstate(over="ignore"):  # what overflows is counted as invalid
            narrow = values.astype(self._type)
        self._calls[name] += 1
        if (
            not self._warned
            and (self._calls[name] < _ALWAYS_CHECKED or not self._calls[name] % _CHECK_EVERY)
            and values.size
            and (values.itemsize > narrow.itemsize or values.dtype.kind in "iu")
            and _count_distinct(narrow.reshape(len(narrow), -1)[:, 0]) < 0.9 * len(narrow)
        ):
            valid = np.isfinite(narrow).reshape(len(narrow), -1).all(1)
            before, after = (len({row.tobytes() for row in x[valid]}) for x in (values, narrow))
            if after < 0.9 * before:
                self._warned = True
                _log.warning(
                    "Distinct values of `%s` became equal in 32 bits: %d of %d are left. Subtract "
                    "what they share, or use JAX's 64-bit mode: set JAX_ENABLE_X64=1.",
                    name,
                    after,
                    before,
                )
        return narrow


def _count_distinct(values: np.ndarray) -> int:
    ordered = np.sort(values)
    return 1 + int(np.count_nonzero(ordered[1:] > ordered[:-1]))


def _stack_rows(rows: list[np.ndarray]) -> np.ndarray:
    shape = next((row.shape for row in rows if row.ndim), ())
    failed = [not row.ndim and np.isnan(row) for row in rows] if shape else [False] * len(rows)
    return np.array(
        [np.full(shape, np.nan) if bad else row for row, bad in zip(rows, failed, strict=True)]
    )
