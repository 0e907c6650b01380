"""Rounds fitness and descriptors to JAX's floats, and notices when that merges distinct values."""

import collections
import logging
from typing import Any

import jax
import numpy as np

_log = logging.getLogger("nichekit")
# The first batches are all checked for values that rounding merges, and later only some.
_ALWAYS_CHECKED, _CHECK_EVERY = 32, 8
_WINDOW = 32  # smaller batches are also checked together with those before them


class FloatRounder:
    """Casts batches to JAX's floats, and warns once if that makes many distinct values equal."""

    def __init__(self) -> None:
        self._warned, self._type = False, jax.dtypes.canonicalize_dtype(float)
        self._calls = collections.Counter[str]()
        self._recent: dict[str, list[np.ndarray]] = {}  # the last few small batches

    def __call__(self, name: str, values: np.ndarray) -> Any:
        with np.errstate(all="ignore"):  # what overflows is counted as invalid
            narrow = values.astype(self._type)
        may_merge = values.itemsize > narrow.itemsize or values.dtype.kind in "iu"
        if self._warned or not (values.size and may_merge):
            return narrow
        self._calls[name] += 1
        recent = [values]
        if len(values) < _WINDOW:
            earlier = [x for x in self._recent.get(name, ()) if x.shape[1:] == values.shape[1:]]
            recent = self._recent[name] = [*earlier[-(_WINDOW // len(values)) :], values.copy()]
        if self._calls[name] < _ALWAYS_CHECKED or not self._calls[name] % _CHECK_EVERY:
            self._check(name, values)
            if len(recent) > 1 and not self._warned:
                self._check(name, np.concatenate(recent))
        return narrow

    def _check(self, name: str, values: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            narrow = values.astype(self._type).reshape(len(values), -1)
        if _count_distinct(narrow[:, 0]) >= 0.9 * len(narrow):
            return
        valid = np.isfinite(narrow).all(1)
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


def _count_distinct(values: np.ndarray) -> int:
    ordered = np.sort(values)
    return 1 + int(np.count_nonzero(ordered[1:] > ordered[:-1]))
