"""Checks what a host task's function returned, and splits it into one `HostResult` for each row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.files.objects import Objects
from nichekit.host import calls
from nichekit.inputs import extras, numbers, schema


class HostResult(NamedTuple):
    """The evaluation of one genotype. Each extra holds only numbers, or is `Objects` of one."""

    fitness: np.ndarray
    descriptor: np.ndarray
    extras: dict[str, Any]

    @property
    def valid(self) -> bool:
        return bool(schema.is_valid(self.fitness, self.descriptor))

    def columns(self) -> dict[str, Any]:
        """The extras as a batch of one, which is how an `EvaluationSchema` takes them."""
        return {name: _as_column(value) for name, value in self.extras.items()}


def parse(returned: Any, count: int | None) -> list[Any]:
    """A `HostResult` or a `Failure` for each row of a call. `count` is None if it had no batch."""
    if not isinstance(returned, tuple | list) or len(returned) not in (2, 3):
        raise UserError(f"The function must return (fitness, descriptor), not {returned!r:.60}.")
    named = returned[2] if len(returned) == 3 else {}
    if not isinstance(named, Mapping):
        raise UserError(f"The function's extras must be a dict, not a {type(named).__name__}.")
    if count is None:
        return [_parse_one(returned[0], returned[1], named)]
    batch = {"fitness": returned[0], "descriptors": returned[1], "extras": named}
    results: list[Any] = []
    for row in range(count):
        parts = _take_row("result", batch, row, count)
        try:
            results.append(_parse_one(*parts.values()))
        except UserError as error:
            results.append(calls.as_failure(error))
    return results


def _take_row(name: str, batch: Any, row: int, count: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: _take_row(key, part, row, count) for key, part in batch.items()}
    sized = isinstance(batch, list | tuple | Objects) or np.ndim(batch)
    if not sized or len(batch) != count:
        raise UserError(f"The function got {count} genotypes, and `{name}` must have as many rows.")
    return batch[row : row + 1] if isinstance(batch, Objects) else batch[row]


def _parse_one(fitness: Any, descriptor: Any, named: Mapping[str, Any]) -> HostResult:
    fitness = numbers.to_array("fitness", fitness)
    descriptor = np.atleast_1d(numbers.to_array("descriptor", descriptor))
    if fitness.size != 1 or descriptor.ndim != 1:
        raise UserError(
            "The function must return one fitness and a vector, not shapes "
            f"{fitness.shape} and {descriptor.shape}."
        )
    parsed = {name: _parse_extra(name, value) for name, value in named.items()}
    return HostResult(fitness.reshape(()).astype(float), descriptor.astype(float), parsed)


def _parse_extra(name: str, value: Any) -> Any:
    """Python's own numbers are not made arrays yet, since the extra may turn out to be objects."""
    if isinstance(value, Objects):
        if len(value) != 1:
            raise UserError(f"The extra '{name}' must be Objects of one value, not {len(value)}.")
        return value
    if (converted := extras.as_numbers(value)) is None:
        return Objects([extras.as_json(value)])
    plain = isinstance(value, dict | list | int | float | None)
    if plain and all(type(leaf) in (bool, int, float) for leaf in jax.tree.leaves(value)):
        return extras.as_json(value)
    return converted


def _as_column(value: Any) -> Any:
    if isinstance(value, Objects):
        return value
    if type(value) is dict:
        return {key: _as_column(part) for key, part in value.items()}
    if isinstance(value, list | int | float | None):
        return [value]
    return jax.tree.map(lambda x: np.asarray(x)[None], value)
