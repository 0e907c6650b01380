"""Lists individuals in the user's own terms, for a CSV file and for the report's table."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from nichekit import Objects, Result, files
from nichekit.experiments import format_number
from nichekit_plugins.reports import pages

_MOST_DESCRIPTORS, _SHOWN, _LONGEST = 8, 30, 600
_MOST_COLUMNS = 24
_BOOKKEEPING = ("score", "born", "parent_0", "parent_1", "sample_count")

Rows = list[dict[str, Any]]


def rows(result: Result) -> Rows:
    """A row for each survivor, the fittest first, if it has objects or a space, and else none."""
    living, order = result.population, np.argsort(-result.population.fitness, stable=True)
    if result.task.space:
        return rows_in_full(result.subset(order))
    named = files.flatten({"genotype": living.genotypes, "extras": living.extras})
    written = {name: readable(x) for name, x in named.items() if isinstance(x, Objects)}
    if not written:
        return []
    table = {"id": living.ids.tolist(), "fitness": _numbers(living.fitness)}
    if living.descriptors.shape[1] <= _MOST_DESCRIPTORS:
        names = list(result.descriptor_names)
        if not names or {*table, *written} & set(names):
            names = [f"descriptor_{n}" for n in range(living.descriptors.shape[1])]
        table |= dict(zip(names, map(_numbers, living.descriptors.T), strict=True))
    table |= written
    return [{name: column[row] for name, column in table.items()} for row in order]


def rows_in_full(result: Result) -> Rows:
    """A row for each individual, with every column of `to_frame` but the search's own."""
    frame, space = result.to_frame(), result.task.space
    users = {*result.descriptor_names, *(space.names if space else ())}
    numbered = [f"descriptor_{n}" for n in range(len(result.descriptor_names))]
    left_out = {*_BOOKKEEPING, *numbered} - users
    table = {name: _cells(frame[name].to_numpy()) for name in frame if name not in left_out}
    if isinstance(result.population.genotypes, Objects):
        table["genotype"] = readable(result.population.genotypes)
    for name, values in result.population.extras.items():
        if isinstance(values, Objects) and name in table and name not in users:
            table[name] = readable(values)
    return [{name: column[row] for name, column in table.items()} for row in range(len(result))]


def _cells(column: np.ndarray) -> list[Any]:
    if column.dtype.kind == "f":
        return _numbers(column)
    return [x if isinstance(x, str | int | float) else repr(x) for x in column.tolist()]


def readable(values: Any) -> list[str]:
    """A text stays as it is, and any other object is written as JSON."""
    return [json.loads(text) if text[0] == '"' else text for text in files.json_texts(values)]


def write(path: Path, listed: Rows) -> None:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in [list(listed[0]), *(list(individual.values()) for individual in listed)]:
        writer.writerow(map(pages.escape_formula, row))
    files.write_text(path, "\ufeff" + text.getvalue())  # by which a spreadsheet knows UTF-8


def excerpt(listed: Rows) -> list[dict[str, str]]:
    """A few rows for a page, evenly spread from the fittest to the least fit."""

    def shown(value: Any) -> str:
        if isinstance(value, int):  # such as an id, which is typed without commas
            return str(value)
        if not isinstance(value, str):
            return format_number(value)
        return shorten(value, _LONGEST)

    places = np.linspace(0, len(listed) - 1, min(_SHOWN, len(listed))).round().astype(int)
    names = list(listed[0])[:_MOST_COLUMNS] if listed else []
    return [{name: shown(listed[place][name]) for name in names} for place in places]


def shorten(text: str, longest: int) -> str:
    return f"{text[:longest]}..." if len(text) > longest else text


def _numbers(values: Any) -> list[float]:
    return [float(str(value)) for value in values]
