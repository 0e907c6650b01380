"""Turns the values of PyTorch and pandas into those of NumPy and Python. It imports neither."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np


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
