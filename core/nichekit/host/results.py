"""Checks what a host task's function returned, and splits it into one `HostResult` for each row."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.engine.errors import UserError, shown
from nichekit.files.objects import Objects
from nichekit.host.failures import Failure, parse_guarded
from nichekit.inputs import extras, foreign, named_descriptors, numbers, schema

NO_RESULT = "no result"  # the kind of failure of a call that said that it had failed


class HostResult(NamedTuple):
    """The evaluation of one genotype. Each extra holds only numbers, or is `Objects` of one."""

    fitness: np.ndarray
    descriptor: np.ndarray
    extras: dict[str, Any]
    descriptor_names: Sequence[str] = ()

    @property
    def valid(self) -> bool:
        return bool(schema.is_valid(self.fitness, self.descriptor))

    def columns(self) -> dict[str, Any]:
        """The extras as a batch of one, which is how an `EvaluationSchema` takes them."""
        return {name: _as_column(value) for name, value in self.extras.items()}


def parse(returned: Any, count: int | None) -> list[Any]:
    """A `HostResult` or a `Failure` for each row of a call. `count` is None if it had no batch."""
    returned = foreign.in_result_order(returned)
    if not isinstance(returned, tuple | list) or len(returned) not in (2, 3):
        message = f"The function must return (fitness, descriptor), not {shown(returned)}."
        if returned is None or (isinstance(returned, float) and not np.isfinite(returned)):
            return [Failure(NO_RESULT, message)] * (count or 1)
        raise UserError(message)
    named = foreign.named_columns(returned[2]) if len(returned) == 3 else {}
    if named is None:
        raise UserError(
            f"The function's extras must be a dict, not a {type(returned[2]).__name__}."
        )
    fitness, descriptors = returned[:2]
    foreign.warn_of_lost_labels(named, batched=count is not None)
    if count is None:
        return [_parse_one(fitness, descriptors, foreign.unwrap_all(named))]
    foreign.require_one_order(fitness, descriptors, *named.values())
    if getattr(descriptors, "ndim", 0) == 2:
        descriptors = foreign.named_columns(descriptors) or descriptors
    elif isinstance(descriptors, list | tuple):
        descriptors = [foreign.named_columns(row) or row for row in descriptors]
    batch = foreign.unwrap_all({"fitness": fitness, "descriptors": descriptors, "extras": named})
    rows = (_take_row("result", batch, row, count) for row in range(count))
    return [parse_guarded(_parse_one, *parts.values()) for parts in rows]


def _take_row(name: str, batch: Any, row: int, count: int) -> Any:
    if isinstance(batch, dict):
        return {key: _take_row(key, part, row, count) for key, part in batch.items()}
    if isinstance(batch, tuple) and hasattr(batch, "_fields"):
        return type(batch)(*(_take_row(name, part, row, count) for part in batch))
    sized = isinstance(batch, list | tuple | Objects) or np.ndim(batch)
    if not sized or len(batch) != count:
        raise UserError(f"The function got {count} genotypes, and `{name}` must have as many rows.")
    return batch[row : row + 1] if isinstance(batch, Objects) else batch[row]


def _parse_one(fitness: Any, descriptor: Any, named: Mapping[str, Any]) -> HostResult | Failure:
    """Beside a fitness that says that it failed, a malformed result is no mistake in the form."""
    fitness = numbers.to_array("fitness", fitness)
    try:
        return _checked(fitness, descriptor, named)
    except UserError as error:
        is_empty = isinstance(descriptor, list | tuple) and not descriptor
        if np.isfinite(fitness).all() and not is_empty:
            raise
        return Failure(NO_RESULT, str(error))


def _checked(fitness: np.ndarray, descriptor: Any, named: Mapping[str, Any]) -> HostResult:
    descriptor, names = named_descriptors.convert("descriptor", descriptor, batched=False)
    descriptor = np.atleast_1d(descriptor)
    if fitness.size != 1 or descriptor.ndim != 1 or not descriptor.size:
        raise UserError(
            "The function must return one fitness and a vector, not shapes "
            f"{fitness.shape} and {descriptor.shape}."
        )
    parsed = {name: _parse_extra(name, value) for name, value in named.items()}
    return HostResult(fitness.reshape(()).astype(float), descriptor.astype(float), parsed, names)


def _parse_extra(name: str, value: Any) -> Any:
    """Returns a copy. Python's own numbers stay, as the extra may turn out to be objects."""
    if isinstance(value, Objects):
        if len(value) != 1:
            raise UserError(f"The extra '{name}' must be Objects of one value, not {len(value)}.")
        return value
    if (converted := extras.as_numbers(value)) is None:
        return extras.column_as_objects(name, [value], 1)
    return _copy_as_plain(value, converted)


def _copy_as_plain(value: Any, converted: Any) -> Any:
    """Copies arrays, since a simulator may write its next result into the same one."""
    if type(value) is dict:
        return {key: _copy_as_plain(part, converted[key]) for key, part in value.items()}
    is_plain = isinstance(value, list | int | float | None)
    if is_plain and all(type(leaf) in (bool, int, float) for leaf in jax.tree.leaves(value)):
        return extras.as_json(value)
    return jax.tree.map(np.array, converted)


def _as_column(value: Any) -> Any:
    if isinstance(value, Objects):
        return value
    if type(value) is dict:
        return {key: _as_column(part) for key, part in value.items()}
    if isinstance(value, list | int | float | None):
        return [value]
    return jax.tree.map(lambda x: np.asarray(x)[None], value)
