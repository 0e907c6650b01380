"""Lays a population out as the columns of a table, for `Result.to_frame`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nichekit.engine.types import Population, Task
from nichekit.files import arrays, objects


def table_columns(
    population: Population, task: Task, descriptor_names: Sequence[str]
) -> dict[str, np.ndarray]:
    """One column for each number: first the built-in fields, then the extras, then the genes."""
    fields = dict(
        fitness=population.fitness,
        descriptor=population.descriptors,
        encoded=population.encoded,
        score=population.scores,
        id=population.ids,
        born=population.born,
        parent=population.parents,
        sample_count=population.samples,
    )
    named: dict[str, np.ndarray] = {}
    genes: dict[str, np.ndarray] = {}
    # The user's own names come first, and a built-in column that has one of them yields.
    for name, values in task.space.in_words(population.genotypes).items() if task.space else ():
        genes |= _split(name, values, {"fitness": None}, "gene/{}")
    for name, values in zip(descriptor_names, population.descriptors.T, strict=False):
        named |= _split(name, values, {"fitness": None} | genes | named, "descriptor/{}")
    # A program may know named tuples' columns by their numbers, so with no space those stay too.
    if named and task.space:
        fields["descriptor"] = None
    built_in: dict[str, np.ndarray] = {}
    for name, values in fields.items():
        if values is not None:
            built_in |= _split(name, values, built_in | genes | named, "{}_")
        built_in |= named
    stem = "genotype" if objects.holds_objects(population.genotypes) else "gene"
    for name, values in {} if task.space else arrays.flatten({stem: population.genotypes}).items():
        genes |= _split(name, values, built_in | genes, "{}_")
    extras: dict[str, np.ndarray] = {}
    for name, values in arrays.flatten(population.extras).items():
        name = f"extra_{name}" if name in fields else name
        extras |= _split(name, values, built_in | genes | extras, "extra_{}")
    return built_in | extras | genes


def _split(name: str, values: Any, taken: Mapping[str, Any], rename: str) -> dict[str, np.ndarray]:
    """A column for each element of `values` [n, ...]. If a name is `taken`, all are renamed."""
    values = np.asarray(values)
    columns = {
        "_".join([name, *map(str, index)]): values[(slice(None), *index)]
        for index in np.ndindex(values.shape[1:])
    }
    if columns.keys() & taken.keys():
        return _split(rename.format(name), values, taken, rename)
    return columns
