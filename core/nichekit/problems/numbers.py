"""Numbers that come from a user's own code, as the arrays that the engine holds."""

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
_ALWAYS, _EVERY = 32, 8  # the first batches are looked at for merged values, and then only some


def array(name: str, values: Any) -> np.ndarray:
    """None and masked entries become NaN. So does a whole row that is a bare None or NaN."""
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        return values
    if np.ma.isMaskedArray(values):
        values = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values.data
        )
    try:
        listed = isinstance(values, list | tuple) and not all(type(x) is float for x in values)
        if listed or (isinstance(values, np.ndarray) and values.dtype == object and values.ndim):
            values = _stacked([array(name, row) for row in values])
        found = np.asarray(np.nan if values is None else values)
        found = found.astype(float) if found.dtype == object else found
    except UserError:
        raise
    except (TypeError, ValueError):
        raise UserError(f"`{name}` must hold numbers, in rows of equal length.") from None
    if found.dtype.kind not in "biuf" and not jnp.issubdtype(found.dtype, jnp.floating):
        raise UserError(f"`{name}` must hold real numbers, not {found.dtype}.")
    return found


def held(name: str, values: np.ndarray) -> np.ndarray:
    """In the type that JAX gives them. Integers stay exact or are refused."""
    with np.errstate(over="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    if values.dtype.kind in "iu" and (narrow != values).any():
        raise UserError(f"`{name}` has integers that need over 32 bits. Set JAX_ENABLE_X64=1.")
    return narrow


def holding(dtype: Any, values: np.ndarray) -> np.dtype:
    """`dtype` if it holds these values, and else the type that holds both."""
    with np.errstate(all="ignore"):
        if np.array_equal(values.astype(dtype), values, equal_nan=True):
            return np.dtype(dtype)
    floats = any(jnp.issubdtype(each, jnp.floating) for each in (dtype, values.dtype))
    return np.dtype(jax.dtypes.canonicalize_dtype(float if floats else int))


def tree(name: str, values: Any) -> Any:
    """`array` of each part of a dict, at any depth. A list or a tuple is one array."""
    return jax.tree.map(
        lambda part: array(name, part),
        values,
        is_leaf=lambda x: x is None or type(x) in (list, tuple),
    )


def first_batch(name: str, values: Any) -> tuple[Any, Any]:
    """Genotypes as they are held, and the types that they came in."""
    if isinstance(values, Objects):
        given = values
    else:
        try:
            given = tree(name, values)
        except UserError as error:
            raise UserError(f"{error} Give texts and trees as nichekit.Objects([...]).") from None
    leaves = jax.tree.leaves(given)
    if not leaves or not leaves[0].shape or not len(leaves[0]):
        raise UserError(f"`{name}` must be a batch of genotypes, of shape (B, ...).")
    if given is values and isinstance(given, Objects):
        return given, None
    contracts.batch(name, given, len(leaves[0]))
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise UserError(f"`{name}` must be finite.")
    return jax.tree.map(lambda x: held(name, x), given), jax.tree.map(lambda x: x.dtype, given)


def as_genes(name: str, values: np.ndarray, dtype: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        cast = values.astype(dtype)
    if not np.isfinite(cast).all() or (dtype.kind in "biu" and (cast != values).any()):
        raise UserError(f"`{name}` must be finite, and fit the genotypes' type, {dtype}.")
    return cast


class Rounder:
    """Makes a batch JAX's floats, and warns once if that merges many of its values."""

    def __init__(self) -> None:
        self._warned, self._type = False, jax.dtypes.canonicalize_dtype(float)
        self._calls = collections.Counter[str]()

    def __call__(self, name: str, values: np.ndarray) -> Any:
        with np.errstate(over="ignore"):  # what overflows is counted as invalid
            narrow = values.astype(self._type)
        self._calls[name] += 1
        if (
            not self._warned
            and (self._calls[name] < _ALWAYS or not self._calls[name] % _EVERY)
            and values.size
            and (values.itemsize > narrow.itemsize or values.dtype.kind in "iu")
            and _distinct(narrow.reshape(len(narrow), -1)[:, 0]) < 0.9 * len(narrow)
        ):
            valid = np.isfinite(narrow).reshape(len(narrow), -1).all(1)
            before, after = (len({row.tobytes() for row in x[valid]}) for x in (values, narrow))
            if after < 0.9 * before:
                self._warned = True
                _log.warning(
                    "Distinct values of `%s` became equal in 32 bits: %d of %d are left. Subtract "
                    "what they share, or use JAX's 64-bit mode: set JAX_ENABLE_X64=1.",
                    *(name, after, before),
                )
        return narrow


def _distinct(values: np.ndarray) -> int:
    ordered = np.sort(values)
    return 1 + int(np.count_nonzero(ordered[1:] > ordered[:-1]))


def _stacked(rows: list[np.ndarray]) -> np.ndarray:
    shape = next((row.shape for row in rows if row.ndim), ())
    failed = [not row.ndim and np.isnan(row) for row in rows] if shape else [False] * len(rows)
    return np.array(
        [np.full(shape, np.nan) if bad else row for row, bad in zip(rows, failed, strict=True)]
    )
