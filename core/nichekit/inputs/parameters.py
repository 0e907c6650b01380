"""The kinds of parameter in a `Space`: a real number, a whole number and a choice.

The engine holds a real or a whole number as it is, and a choice as its index. An operator may also
work on *shares*, which say how far along its range each value lies, from 0 to 1.
"""

import ast
import logging
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine.errors import UserError, shown

_log = logging.getLogger("nichekit")
_FEWEST_FLOATS = 256  # that a range must hold, or the search would see it as a few steps
_KINDS = "a tuple (low, high), a range, a list of choices, Space.log(...) or Space.array(...)"


@dataclass(frozen=True, kw_only=True)
class Real:
    """A real number from `low` to `high`, on a linear or a logarithmic scale."""

    low: float
    high: float
    log: bool = False
    shape: tuple[int, ...] = ()
    levels = 0  # it has no countable values

    def __str__(self) -> str:
        return f"{'Space.log' if self.log else ''}({self.low!r}, {self.high!r})"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))

    @property
    def ends(self) -> tuple[Any, Any]:
        """The least and the greatest of the engine's floats that lie inside the range."""
        low, high = np.array([self.low, self.high], self.dtype)
        tiny = np.finfo(self.dtype).tiny  # XLA takes anything smaller for 0
        low = tiny if 0 < self.low < tiny else low
        high = -tiny if -tiny < self.high < 0 else high
        return (
            low if float(low) >= self.low else np.nextafter(low, high),
            high if float(high) <= self.high else np.nextafter(high, low),
        )

    def clip(self, values: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(values), *self.ends)

    def to_shares(self, values: Array) -> Array:
        if self.log:
            return jnp.log(values / self.low) / math.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def from_shares(self, shares: Array) -> Array:
        if self.log:
            return self.clip(self.low * jnp.exp(shares * math.log(self.high / self.low)))
        return self.clip(self.low + shares * (self.high - self.low))

    def to_user(self, values: np.ndarray) -> np.ndarray:
        return values.astype(float)

    def nearest(self, number: Any) -> Any:
        return min(max(number, self.low), self.high)

    def from_user(self, value: Any) -> Any:
        """The engine's number for one of the user's values, or None if that is outside."""
        if not isinstance(value, numbers.Real):
            return None
        low, high = self.ends
        # A bound that was itself rounded to the engine's floats still counts as inside.
        rounded = np.array([self.low, self.high], self.dtype).tolist()
        inside = min(self.low, rounded[0]) <= float(value) <= max(self.high, rounded[1])
        return min(max(float(value), float(low)), float(high)) if inside else None

    def to_record(self) -> dict[str, Any]:
        return {"log" if self.log else "real": [self.low, self.high]}


@dataclass(frozen=True, kw_only=True)
class Whole:
    """A whole number from a rising range."""

    values: range
    shape: tuple[int, ...] = ()
    dtype = np.dtype(np.int32)

    def __str__(self) -> str:
        return repr(self.values)

    @property
    def levels(self) -> int:
        return len(self.values)

    def clip(self, values: Array) -> Array:
        first, step = self.values.start, self.values.step
        above_first = jnp.clip(values, first, self.values[-1]) - first
        return first + step * (above_first // step + (above_first % step > step // 2))

    def to_shares(self, values: Array) -> Array:
        return ((values - self.values.start) // self.values.step + 0.5) / self.levels

    def from_shares(self, shares: Array) -> Array:
        index = jnp.clip((shares * self.levels).astype(self.dtype), 0, self.levels - 1)
        return self.values.start + self.values.step * index

    def to_user(self, values: np.ndarray) -> np.ndarray:
        return values.astype(int)

    def nearest(self, number: Any) -> Any:
        index = round((number - self.values.start) / self.values.step)
        return self.values[min(max(index, 0), self.levels - 1)]

    def from_user(self, value: Any) -> Any:
        is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
        return int(value) if is_whole and int(value) in self.values else None  # type: ignore[call-overload]

    def to_record(self) -> dict[str, Any]:
        return {"range": [self.values.start, self.values.stop, self.values.step]}


@dataclass(frozen=True, kw_only=True)
class Choice(Whole):
    """One of some `options`, which have no order. Its `values` are their indices."""

    options: tuple[Any, ...]

    def __str__(self) -> str:
        return repr(list(self.options))

    def to_user(self, values: np.ndarray) -> np.ndarray:
        kinds = {type(option) for option in self.options}
        table = np.fromiter(self.options, object, len(self.options))
        if len(kinds) == 1 and kinds <= {bool, int, float, str}:
            typed = np.array(self.options)
            table = typed if typed.tolist() == list(self.options) else table
        return table[values]

    def nearest(self, number: Any) -> Any:
        return number  # no option is nearer than another

    def from_user(self, value: Any) -> Any:
        equal = [index for index, option in enumerate(self.options) if _equal(option, value)]
        return equal[0] if equal else None

    def to_record(self) -> dict[str, Any]:
        return {"choices": list(map(repr, self.options))}


Parameter = Real | Whole


def parse(name: str, notation: Any) -> Parameter:
    """The parameter that the user's notation stands for. Errors call it by its `name`."""
    if isinstance(notation, Real | Whole):
        return notation
    if isinstance(notation, range):
        return _whole(name, notation)
    if isinstance(notation, tuple):
        return real(name, notation)
    if isinstance(notation, list) or (isinstance(notation, np.ndarray) and notation.ndim == 1):
        return _choice(name, list(notation))
    raise UserError(f"{name} must be {_KINDS}, not {shown(notation)}.")


def real(name: str, ends: tuple[Any, ...], log: bool = False) -> Real:
    """Checks the two ends of a real number's range."""
    if len(ends) != 2 or not all(_is_number(end) for end in ends):
        raise UserError(
            f"{name} is {shown(ends)}. A real number needs (low, high), and choices go in a list."
        )
    parameter = Real(low=float(ends[0]), high=float(ends[1]), log=log)
    low, high, floats = parameter.low, parameter.high, np.finfo(parameter.dtype)
    if not -math.inf < low < high < math.inf:
        raise UserError(f"{name} must have finite ends, and low below high, not {ends!r}.")
    if log and low <= 0:
        raise UserError(f"{name} must be above 0 for a logarithmic scale, not {ends!r}.")
    spacing = max(float(floats.eps) * max(-low, high), float(floats.tiny / floats.eps))
    too_wide = max(-low, high, high - low, high / low if log else 0) > float(floats.max) / 2
    if too_wide or high - low < _FEWEST_FLOATS * spacing or (log and low < float(floats.tiny)):
        raise UserError(
            f"{name} is {ends!r}, which floats of {floats.bits} bits cannot resolve. Search for "
            "its offset from low, or in another unit, or set JAX_ENABLE_X64=1."
        )
    return parameter


def from_record(record: dict[str, Any]) -> Parameter:
    """Undoes `to_record`, for a record to which the `shape` may have been added."""
    parameter: Parameter
    if "choices" in record:
        options = tuple(map(ast.literal_eval, record["choices"]))
        parameter = Choice(values=range(len(options)), options=options)
    elif "range" in record:
        parameter = Whole(values=range(*record["range"]))
    else:
        low, high = record.get("log") or record["real"]
        parameter = Real(low=low, high=high, log="log" in record)
    return replace(parameter, shape=tuple(record.get("shape", ())))


def _whole(name: str, values: range) -> Whole:
    if not values:
        raise UserError(f"{name} is {values!r}, which is empty.")
    first, last = sorted((values[0], values[-1]))
    if max(-first, last, last - first + 1) >= 2**31:
        raise UserError(f"{name} is {values!r}, which needs over 32 bits. Search a part of it.")
    if len(values) > 1 / np.finfo(jax.dtypes.canonicalize_dtype(float)).eps:
        message = (
            "%s has so many values that the search reaches only some. JAX_ENABLE_X64=1 mends that."
        )
        _log.warning(message, name)
    return Whole(values=range(first, last + 1, abs(values.step) if last > first else 1))


def _choice(name: str, options: list[Any]) -> Choice:
    if not options:
        raise UserError(f"{name} is an empty list, so there is nothing to choose.")
    options = [x.item() if isinstance(x, np.generic) else x for x in options]
    for place, option in enumerate(options):
        if not _can_be_stored(option):
            raise UserError(
                f"{name} has the choice {shown(option)}, which cannot be stored. A choice is a "
                "text, a finite number, True, False, None, or a tuple of those. Give it a name, "
                "and look that up in your function."
            )
        if any(_equal(option, earlier) for earlier in options[:place]):
            raise UserError(f"{name} has the choice {option!r} twice.")
    if len(options) == 2 and all(type(x) is float for x in options) and options[0] < options[1]:
        message = "%s is a list, so it takes only these two values. For a range, write (%r, %r)."
        _log.warning(message, name, *options)
    return Choice(values=range(len(options)), options=tuple(options))


def _can_be_stored(option: Any) -> bool:
    if type(option) is tuple:
        return all(map(_can_be_stored, option))
    if type(option) is float:
        return math.isfinite(option)
    return option is None or type(option) in (str, int, bool)


def _equal(option: Any, value: Any) -> bool:
    """True is not 1 here, but a tuple is still itself after JSON has made it a list."""
    if isinstance(option, tuple):
        is_alike = isinstance(value, tuple | list) and len(value) == len(option)
        return is_alike and all(map(_equal, option, value))
    is_plain = value is None or isinstance(value, str | numbers.Real)
    return is_plain and isinstance(option, bool) == isinstance(value, bool) and option == value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
