"""Converts descriptors that may have names, and puts those in one order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Task
from nichekit.inputs import foreign
from nichekit.inputs.numbers import to_array

ORDER = "descriptor_order"  # the hint of a task that holds its `Order`


class Order:
    """The order of a JAX function's named descriptors: the bounds', or else its first result's."""

    def __init__(self, bounds: Any) -> None:
        self.names: tuple[str, ...] = tuple(bounds) if isinstance(bounds, Mapping) else ()

    def definition(self) -> dict[str, Any]:
        """Nothing that it learns decides a run, so its provenance is the same before and after."""
        return {}

    def as_list(self, descriptor: Any) -> Any:
        """The numbers of a descriptor that has names. Any other is returned as it is."""
        if hasattr(descriptor, "_asdict") and self.names:
            descriptor = descriptor._asdict()
        if not isinstance(descriptor, Mapping):
            return descriptor
        named = {str(name): value for name, value in descriptor.items()}
        self.names = self.names or tuple(named)
        _require_same(tuple(named), self.names)
        return [named[name] for name in self.names]


def restore_order(task: Task, stored: Sequence[str]) -> None:
    """Has a JAX function's descriptors go on in a stored run's order."""
    if not (stored and (order := task.hints.get(ORDER))):
        return
    order.names = order.names or tuple(stored)
    if order.names != tuple(stored):
        raise UserError(
            f"The run has the descriptors {list(stored)}, and this task {list(order.names)}. "
            "Make a new task with those names, or give another `out`."
        )


def of_task(task: Task, size: int) -> tuple[str, ...]:
    """The names of a task's `size` descriptors, as far as it has shown them, or `()`."""
    returned: tuple[str, ...] = getattr(task.hints.get(ORDER), "names", ())
    if task.host and task.host.schema:
        returned = task.host.schema.descriptor_names
    declared = tuple(task.descriptor_names)
    if declared and len(declared) != size:
        raise UserError(f"The task names the descriptors {list(declared)}, and returns {size}.")
    if declared and set(returned) == set(declared) and returned != declared:
        raise UserError(f"Give `bounds` in the order of the task's descriptors, {list(returned)}.")
    return declared or (
        returned if len(returned) == size else ()
    )  # a wrapper may have changed them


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


def in_order_of_bounds(names: tuple[str, ...], bounds: Any, size: int) -> tuple[str, ...]:
    """The order for `size` descriptors of these names, which is the bounds' if they have names."""
    if isinstance(bounds, Mapping):
        _require_same(names or tuple(bounds), tuple(bounds))
        if size != len(bounds):
            raise UserError(f"There are {size} descriptors, and `bounds` names {list(bounds)}.")
        return tuple(bounds)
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


def _require_same(names: tuple[str, ...], declared: tuple[str, ...]) -> None:
    if set(names) != set(declared):
        raise UserError(
            f"The descriptors are {list(names)}, but `bounds` names, or an earlier result had, "
            f"{list(declared)}."
        )
