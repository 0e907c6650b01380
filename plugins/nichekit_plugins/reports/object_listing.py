"""Lists a population that has objects, for population.csv and for the report's table."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from nichekit import Objects, Population, files
from nichekit.experiments import format_number
from nichekit_plugins.reports import pages

_MOST_DESCRIPTORS, _SHOWN, _LONGEST = 8, 30, 600

Rows = list[dict[str, Any]]


def rows(living: Population) -> Rows:
    """A row for each individual, the fittest first. There are none if it has no objects."""
    named = files.flatten({"genotype": living.genotypes, "extras": living.extras})
    written = {name: readable(x) for name, x in named.items() if isinstance(x, Objects)}
    if not written:
        return []
    table = {"id": living.ids.tolist(), "fitness": _numbers(living.fitness)}
    if living.descriptors.shape[1] <= _MOST_DESCRIPTORS:
        table |= {f"descriptor_{n}": _numbers(x) for n, x in enumerate(living.descriptors.T)}
    table |= written
    order = np.argsort(-living.fitness, stable=True)
    return [{name: column[row] for name, column in table.items()} for row in order]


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
        if not isinstance(value, str):
            return format_number(value)
        return shorten(value, _LONGEST)

    places = np.linspace(0, len(listed) - 1, min(_SHOWN, len(listed))).round().astype(int)
    return [{name: shown(value) for name, value in listed[place].items()} for place in places]


def shorten(text: str, longest: int) -> str:
    return f"{text[:longest]}..." if len(text) > longest else text


def _numbers(values: Any) -> list[float]:
    return [float(str(value)) for value in values]
