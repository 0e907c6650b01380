"""Checks the arguments of `Optimizer.tell`, and converts them to an `Evaluation`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nichekit.ask_tell.search import Search
from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation
from nichekit.files.objects import Objects
from nichekit.inputs import extras as extra_values
from nichekit.inputs import foreign, named_descriptors, numbers
from nichekit.inputs.schema import EvaluationSchema, is_valid, without_absent_violation


def to_evaluation(
    search: Search, count: int, fitness: Any, descriptors: Any, extras: Any, jacobians: Any
) -> tuple[Evaluation, EvaluationSchema]:
    """Returns the evaluation of `count` rows, and the schema that holds it and all earlier ones."""
    state, task = search.state, search.experiment.loop.task
    descriptors, names = named_descriptors.convert("descriptors", descriptors, batched=True)
    if state.steps and state.shapes_fixed:
        descriptors = named_descriptors.in_order(
            descriptors, names, state.steps.schema.descriptor_names
        )
    elif names:
        bounds = dict.fromkeys(task.descriptor_names) or task.bounds
        ordered = named_descriptors.in_order_of_bounds(names, bounds, len(names))
        descriptors, names = named_descriptors.in_order(descriptors, names, ordered), ordered
    fitness, descriptors = _to_arrays(search, count, fitness, descriptors)
    columns = {} if extras is None else as_columns(extras)
    if constrained := search.experiment.loop.competition.constrained:
        columns = dict(without_absent_violation(columns))
    if jacobians is not None:
        if search.converter.are_objects:
            raise UserError("`jacobians` need genotypes that are arrays.")
        if is_valid(fitness, descriptors).any():
            shape = count, 1 + descriptors.shape[1], search.gene_count
            columns["jacobians"] = _to_jacobians(jacobians, shape)
    if state.steps and state.shapes_fixed:
        schema = state.steps.schema
    else:
        schema = EvaluationSchema.infer(
            descriptors.shape[1], columns, count, names or task.descriptor_names
        )
    if columns or schema.extras:
        schema, columns = schema.fit(columns, is_valid(fitness, descriptors), constrained)
    rounded = (
        search.round_floats("fitness", fitness),
        search.round_floats("descriptors", descriptors),
    )
    return Evaluation(*rounded, columns), schema


def as_columns(extras: Any, batched: bool = True) -> dict[str, Any]:
    """The argument `extras` as a dict of plain values."""
    if (
        batched
        and isinstance(extras, list | tuple)
        and all(isinstance(x, Mapping | None) for x in extras)
    ):
        extras = _of_rows([row or {} for row in extras])
    if (named := foreign.named_columns(extras)) is None:
        raise UserError(f"`extras` must be a dict of arrays, not a {type(extras).__name__}.")
    try:
        foreign.warn_of_lost_labels(named, batched)
        return foreign.unwrap_all(named)
    except RecursionError:
        raise UserError("One of the `extras` holds itself, or is nested too deep.") from None


def _of_rows(rows: list[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Columns from a dict for each genotype. What one lacks is None."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def as_batch_of_one(value: Any) -> Any:
    """Adds a first axis to a single trial's extra."""
    is_arrays = isinstance(value, dict) and extra_values.as_numbers(value) is not None
    if is_arrays and any(hasattr(part, "shape") for part in value.values()):
        return {name: as_batch_of_one(part) for name, part in value.items()}
    return value if isinstance(value, Objects) else [value]


def _to_arrays(search: Search, count: int, fitness: Any, descriptors: Any) -> tuple[Any, Any]:
    """Returns fitness [count] and descriptors [count, D], with NaN for a failed evaluation."""
    fitness = numbers.to_array("fitness", fitness)
    size = search.descriptor_size
    if fitness.shape == (count,) and descriptors.shape == (count, size):
        return fitness, descriptors
    if descriptors.shape == (count,) and np.isnan(descriptors).all():  # all failed
        descriptors = np.full((count, size), np.nan)
    elif descriptors.shape == (count,) and size == 1:
        descriptors = descriptors[:, None]
    contracts.shape("fitness", fitness, (count,))
    contracts.shape("descriptors", descriptors, (count, size if search.state.shapes_fixed else "D"))
    return fitness, descriptors


def _to_jacobians(values: Any, shape: tuple[int, int, int]) -> np.ndarray:
    jacobians = numbers.to_array("jacobians", values)
    if jacobians.shape == shape[:1] and np.isnan(jacobians).all():
        jacobians = np.zeros(shape)
    contracts.shape("jacobians", jacobians, shape)
    return jacobians.astype(float)
