"""Turns the values of PyTorch and pandas into those of NumPy and Python. It imports neither."""

import functools
import logging
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError

_log = logging.getLogger("nichekit")


def unwrap(value: Any) -> Any:
    """A tensor, a column or a frame as an array, or as lists if it holds more than numbers.

    pandas' missing value becomes None. Anything else is returned as it is.
    """
    torch, pandas = sys.modules.get("torch"), sys.modules.get("pandas")
    if torch and hasattr(value, "detach") and isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if "bfloat" in str(value.dtype) else value).numpy()
    if pandas is None:
        return value
    if value is pandas.NA or value is pandas.NaT:
        return None
    if type(value).__module__.startswith("pandas") and hasattr(value, "shape") and value.shape:
        types = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types):
            return value.to_numpy()
        cells = np.array(value.astype(object), object)
        cells[np.asarray(pandas.isna(value))] = None
        return cells.tolist()
    return value


def unwrap_all(value: Any) -> Any:
    """Applies `unwrap` inside lists, tuples and dicts too. Any mapping becomes a plain dict."""
    if isinstance(value, Mapping):
        return {key: unwrap_all(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(unwrap_all, value))
    return value if type(value) in (float, int, str, np.ndarray) else unwrap(value)


def named_columns(value: Any) -> Mapping[Any, Any] | None:
    """The parts of a mapping, or of a pandas frame or series whose labels are texts. Or None."""
    if isinstance(value, Mapping):
        return value
    if not hasattr(value, "iloc"):
        return None
    labels = list(value.keys())
    is_named = labels and all(isinstance(x, str) for x in labels) and len({*labels}) == len(labels)
    return dict(value.items()) if is_named else None


def require_one_order(*values: Any) -> None:
    """Refuses pandas' columns and frames that have the same row labels in different orders."""
    indexes = [list(value.index) for value in values if hasattr(value, "iloc")]
    if any(index != indexes[0] and set(index) == set(indexes[0]) for index in indexes[1:]):
        raise UserError(
            "The genotypes, fitness, descriptors and extras have their rows in different orders. "
            "Rows are taken in the order of the genotypes, whatever their index."
        )


def in_result_order(returned: Any) -> Any:
    """A named tuple with a field `fitness` gets that first, and any `extras` last."""
    if "fitness" not in (names := getattr(returned, "_fields", ())):
        return returned
    order = sorted(names, key=lambda name: (name == "extras") - (name == "fitness"))
    return tuple(getattr(returned, name) for name in order)


def warn_of_lost_labels(extras: Mapping[Any, Any], batched: bool) -> None:
    """Warns of an extra whose entries have names in pandas, since it is kept as a bare array."""
    for name, value in extras.items():
        if isinstance(value, Mapping):
            warn_of_lost_labels(value, batched)
        elif batched and isinstance(value, list | tuple) and value:
            warn_of_lost_labels({name: value[0]}, batched=False)
        elif hasattr(value, "iloc") and value.ndim > batched and named_columns(value):
            _warn_once(
                f"The extra {name!r} is kept without its labels from pandas, in whichever order "
                "each result has them. To keep them, give a dict in its place."
            )


def warn_of_mixed_columns(name: str, table: Any) -> None:
    """Warns of a frame's columns of whole numbers that its other columns make floats."""
    kinds = (
        {n: dtype.kind for n, dtype in table.dtypes.items()} if hasattr(table, "columns") else {}
    )
    if "f" in kinds.values() and (whole := [n for n, kind in kinds.items() if kind in "biu"]):
        _log.warning(
            "The columns %s of `%s` become floats like the others, so offspring will have "
            "fractions there. To keep them whole, give a dict of columns.",
            whole,
            name,
        )


@functools.cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)


def column_names(table: Any) -> list[str]:
    """The names of a pandas frame's columns, if they are texts. Anything else has none."""
    return list(named_columns(table) or ()) if hasattr(table, "columns") else []
