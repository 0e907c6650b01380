"""Reads genotypes that the user supplies for a `Space`, and matches them to it by name."""

import ast
import contextlib
import os
import sys
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError, shown
from nichekit.files import run_layout, storage, tables
from nichekit.inputs import warm_start
from nichekit.inputs.space import Columns, Space


def read(source: Any, space: Space, argument: str = "initial") -> Columns:
    """Reads a design, a list of them, a dict of columns, a frame, a `Result`, a run or a file.

    Choices come in the user's words. Only a run or its files hold their indices.
    """
    try:
        designs = _designs(source, space)
        if not designs:
            raise UserError("It holds no design.")
        return space.encode(designs)
    except UserError as error:
        raise UserError(f"In `{argument}`: {error}") from None


def _designs(source: Any, space: Space) -> Sequence[Any]:
    if isinstance(source, str | os.PathLike):
        path = warm_start.file_of(Path(source).expanduser())
        if path.is_file() and not zipfile.is_zipfile(path):
            return [
                _of_row(row, space, True)
                for row in _with_points(tables.named_rows(path, _columns(space)), space)
            ]
        return _of_arrays(warm_start.read_genotypes(path), _stored_space(path) or space)
    if isinstance(source, warm_start.Named):
        return _of_arrays(source, space)
    if hasattr(source, "population"):
        return _of_arrays(warm_start.read_genotypes(source), source.task.space or space)
    if hasattr(source, "iloc"):
        rows = source.to_dict("records") if source.ndim == 2 else [source.to_dict()]
        return [_of_row(row, space, False) for row in rows]
    if isinstance(source, Mapping):
        return _of_dict(source, space)
    if isinstance(source, list | tuple):
        return source
    raise UserError(f"Give a list of dicts, a table or a run, not {shown(source)}.")


def _of_dict(source: Mapping[str, Any], space: Space) -> Sequence[Any]:
    """A dict is one design, unless every parameter has one more axis."""
    try:
        space.encode([source])
    except UserError:
        lengths = {len(x) if isinstance(x, list) or np.ndim(x) else 0 for x in source.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise
        return [dict(zip(source, row, strict=True)) for row in zip(*source.values(), strict=True)]
    return [source]


def _of_arrays(named: Mapping[str, Any], space: Space) -> Sequence[Any]:
    """Designs from the engine's arrays, which were made in this space."""
    columns = {path.partition("/")[2]: values for path, values in named.items()}
    if columns.keys() != set(space.names):
        raise UserError(f"It has the parts {sorted(named)}, and the space {list(space.names)}.")
    try:
        designs = space.decode(columns)
    except (IndexError, ValueError):
        raise UserError("Its arrays are not those of this space.") from None
    for name, again in space.encode(designs).items():
        if again.dtype.kind == "i" and not np.array_equal(again, columns[name]):
            raise UserError(f"Its array `{name}` has values that the space has not.")
    return designs


def _stored_space(path: Path) -> Space | None:
    """The space of the run that this file is the population or a checkpoint of, if it is."""
    if not (folder := warm_start.run_folder_of(path)):
        return None
    record = storage.read_record(folder / run_layout.RECORD, sys.maxsize, [])
    return Space.from_record(record["space"]) if "space" in record else None


def _with_points(rows: list[dict[str, str]], space: Space) -> list[dict[str, str]]:
    """Puts a decimal point in place of each comma in numbers, if some cell shows it to be one."""
    record = space.to_record()
    numeric = {c for n in space.names if "choices" not in record[n] for c in space.column_names(n)}
    if not any(tables.has_decimal_comma(cell) for row in rows for cell in row.values()):
        return rows
    return [{n: x.replace(",", ".") if n in numeric else x for n, x in row.items()} for row in rows]


def _columns(space: Space) -> list[str]:
    return [column for name in space.names for column in space.column_names(name)]


def _of_row(row: Mapping[str, Any], space: Space, is_text: bool) -> dict[str, Any]:
    """A design from a table's row. Other columns, such as the fitness, are left out."""
    design = {}
    if "gene/fitness" in row:  # a parameter of that name has yielded it to the run's fitness
        row = {**row, "fitness": row["gene/fitness"]}
    for name, record in space.to_record().items():
        if name in row and space.column_names(name)[0] not in row:  # the whole array is in one cell
            design[name] = row[name]
            continue
        if missing := [column for column in space.column_names(name) if column not in row]:
            raise UserError(f"It has no column named {missing[0]!r}.")
        options = [ast.literal_eval(option) for option in record.get("choices", ())]
        cells = [_value(row[column], options, is_text) for column in space.column_names(name)]
        design[name] = np.fromiter(cells, object).reshape(record.get("shape", ())).tolist()
    return design


def _value(cell: Any, options: Sequence[Any], is_text: bool) -> Any:
    """What a cell stands for. A table may have made text of a choice, or NaN of None."""
    if not isinstance(cell, str):
        return None if None in options and isinstance(cell, float) and cell != cell else cell
    if not is_text and cell in options:
        return cell
    # A file has lost the spaces round a text, and may have a quote before one like a formula.
    alike = [x for x in options if str(x).strip() == cell]
    alike = alike or [x for x in options if str(x).strip() == cell.removeprefix("'").strip()]
    if len(alike) > 1:
        raise UserError(f"The cell {cell!r} may be any of {alike}. Give a list of dicts, or a run.")
    if alike:
        return alike[0]
    if not cell and None in options:
        return None
    if tables.is_number(number := cell.replace("\N{MINUS SIGN}", "-")):
        return tables.as_number(number)
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(cell)
    return cell
