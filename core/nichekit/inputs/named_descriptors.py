"""Converts descriptors that may have names, and puts those in one order."""

from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.inputs import foreign
from nichekit.inputs.numbers import to_array


def convert(name: str, values: Any, batched: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """Converts one descriptor or a batch of them, and also returns their names, if they have any.

    A batch with names is a frame, a dict of columns, or a list of dicts.
    """
    if type(values) is np.ndarray:
        return to_array(name, values), ()
    if batched and isinstance(values, list | tuple):
        rows = [_named_descriptor(row) for row in values]
        if first := next(filter(None, rows), None):
            if any(row.keys() != first.keys() for row in filter(None, rows)):
                raise UserError(f"Each row of `{name}` must have the names {list(first)}.")
            values = [
                [row[n] for n in first] if row else x for row, x in zip(rows, values, strict=True)
            ]
            return to_array(name, values), tuple(map(str, first))
    is_column = batched and hasattr(values, "iloc") and values.ndim == 1
    named = foreign.named_columns(values) if batched else _named_descriptor(values)
    if is_column or not named:
        return to_array(name, values), ()
    array = to_array(name, list(named.values()))
    if array.ndim != 1 + batched:
        raise UserError(f"Each of the named `{name}` must be one number for each genotype.")
    return array.T, tuple(map(str, named))


def _named_descriptor(one: Any) -> Any:
    return one._asdict() if hasattr(one, "_asdict") else foreign.named_columns(one)


def in_order_of_bounds(names: tuple[str, ...], bounds: Any) -> tuple[str, ...]:
    """The order for descriptors of these names: that of the bounds' labels, if they have those."""
    for side in bounds if isinstance(bounds, tuple | list) else ():
        if (labels := tuple(foreign.named_columns(side) or ())) and set(labels) == set(names):
            return labels
    return names


def in_order(descriptors: np.ndarray, names: tuple[str, ...], known: tuple[str, ...]) -> np.ndarray:
    """Descriptors [..., D] that came under these `names`, in the order of the `known` ones."""
    if not (names and known) or names == known:
        return descriptors
    if set(names) != set(known):
        raise UserError(f"The descriptors were {list(known)}, and now are {list(names)}.")
    return descriptors[..., [names.index(name) for name in known]]
