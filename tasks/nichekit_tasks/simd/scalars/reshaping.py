"""Translates the primitives that only move elements, such as reshapes. They make no new node."""

from typing import Any

import numpy as np

from nichekit_tasks.simd.scalars.values import Nodes, Rule, shape_of


def _result_shape(equation: Any) -> tuple[int, ...]:
    return shape_of(equation.outvars[0].aval)


def _permute_axes(x: Nodes, order: Any) -> Nodes:
    """Transposes `x` if there is an `order`. The axis of a random key's words stays last."""
    return x.transpose(*order, *range(len(order), x.ndim)) if order else x


def _broadcast(equation: Any, x: Nodes) -> Nodes:
    axes, rank = equation.params["broadcast_dimensions"], len(equation.params["shape"])
    sizes = dict(zip(axes, x.shape, strict=False))
    shape = (*(sizes.get(axis, 1) for axis in range(rank)), *x.shape[len(axes) :])
    return np.broadcast_to(x.reshape(shape), _result_shape(equation))


def _slice(equation: Any, x: Nodes) -> Nodes:
    starts, ends, strides = (
        equation.params[p] for p in ("start_indices", "limit_indices", "strides")
    )
    return x[(*map(slice, starts, ends, strides or [1] * len(starts)), ...)]


def _pad(equation: Any, x: Nodes, filler: Nodes) -> Nodes:
    for axis, (low, _, between) in enumerate(equation.params["padding_config"]):
        x, size = np.moveaxis(x, axis, 0), _result_shape(equation)[axis]
        places = low + np.arange(len(x)) * (between + 1)
        inside = (places >= 0) & (places < size)
        padded = np.broadcast_to(filler, (size, *x.shape[1:])).copy()
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _identity(equation: Any, *operands: Nodes) -> Any:
    return operands if equation.primitive.multiple_results else operands[0]


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": lambda e, x: _permute_axes(x, e.params["dimensions"]).reshape(_result_shape(e)),
    "squeeze": lambda e, x: x.reshape(_result_shape(e)),
    "transpose": lambda e, x: _permute_axes(x, e.params["permutation"]),
    "rev": lambda e, x: np.flip(x, e.params["dimensions"]),
    "concatenate": lambda e, *xs: np.concatenate(xs, e.params["dimension"]),
    "stack": lambda e, *xs: np.stack(xs, e.params["axis"]),
    "unstack": lambda e, x: list(np.moveaxis(x, e.params["axis"], 0)),
    "split": lambda e, x: np.split(x, np.cumsum(e.params["sizes"])[:-1], e.params["axis"]),
    "tile": lambda e, x: np.tile(x, e.params["reps"]),
    **dict.fromkeys(("copy", "stop_gradient", "device_put"), _identity),
    **dict.fromkeys(("optimization_barrier", "random_wrap", "random_unwrap"), _identity),
}
