"""Reads a table from a CSV file, as people, pandas and spreadsheets save them."""

import csv
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.files.text import read_lossy

_log = logging.getLogger("nichekit")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.I)
_COMMENT = re.compile(r"\s*#(?!N/A\b|[A-Z/0]+[!?]|#+\s*[,;\t])")  # and no spreadsheet's error
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Line = tuple[int, list[str]]


class Table:
    """A table's column `names`, which may be empty, and its cells, which `numbers` converts."""

    def __init__(self, path: Path) -> None:
        self._path, lines = path, _lines(path)
        lines = [(n, row) for n, row in lines if any(row)]
        # A title may hold a number, but fills one cell.
        several = any(sum(map(bool, row)) > 1 for _, row in lines)
        wide = [(n, row) for n, row in lines if sum(map(bool, row)) > several]
        first = next((i for i, (_, row) in enumerate(wide) if any(map(is_number, row))), None)
        if first is None:
            raise UserError(f"{path} holds no rows of numbers.")
        header = wide[first - 1][1] if first else []
        if not header and _is_pandas_header(path, [row for _, row in wide[first:]]):
            header, first = wide[first][1], first + 1
        start = wide[first][0] if first < len(wide) else np.inf
        # Joined files repeat their header, but a row of numbers may be a genotype.
        repeated = None if all(map(is_number, header)) else header
        self._rows = [(n, row) for n, row in lines if n >= start and row != repeated]
        while self._rows and not any(map(is_number, self._rows[-1][1])):  # a note at the foot
            self._rows.pop()
        if not self._rows:
            raise UserError(f"{path} holds no rows of numbers.")
        self._width = max(len(row) for _, row in self._rows)
        self.names = (header + [""] * self._width)[: self._width] if header else []

    def filled(self) -> list[int]:
        """The indices of the columns that are not empty."""
        return [i for i in range(self._width) if any(any(row[i : i + 1]) for _, row in self._rows)]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """The numbers in these columns. A cell that is ambiguous or not a number is refused."""
        cells = [(n, "".join(row[i : i + 1])) for n, row in self._rows for i in columns]
        with_comma = [(n, cell) for n, cell in cells if "," in cell]
        mixed = with_comma and any("." in cell for _, cell in cells)
        if mixed or (with_comma and all(_THOUSANDS.fullmatch(cell) for _, cell in with_comma)):
            raise UserError(
                f"{self._path}, line {with_comma[0][0]}: the comma in {with_comma[0][1]!r} may "
                "mark decimals or thousands. Save numbers with a decimal point and no commas."
            )
        for line, cell in cells:
            if not is_number(cell):
                what = f"{cell!r:.40} is not a number" if cell else "a number is missing"
                raise UserError(f"{self._path}, line {line}: {what}.")
        values = [_value(cell.replace(",", ".")) for _, cell in cells]
        return np.array(values).reshape(len(self._rows), len(columns))


def named_rows(path: Path, names: Sequence[str]) -> list[dict[str, str]]:
    """The cells of each row by their column's name, in a table whose header has these `names`."""

    def header_of(lines: list[Line]) -> tuple[int, int]:
        """How many of the names the best line has, and its place, negated."""
        counts = (len(set(names) & {_unescaped(cell, names) for cell in row}) for _, row in lines)
        return max(((count, -place) for place, count in enumerate(counts)), default=(0, 0))

    lines = max(_splittings(path, read_lossy(path), is_comment=lambda line: False), key=header_of)
    found, place = header_of(lines)
    if not found:
        raise UserError(f"{path} has no line with the names of its columns, such as {names[0]!r}.")
    (_, header), *rows = lines[-place:]
    columns = [_unescaped(cell, names) for cell in header]
    if twice := [name for name in names if columns.count(name) > 1]:
        raise UserError(f"{path} has two columns named {twice[0]!r}.")
    if long := [number for number, row in rows if any(row[len(header) :])]:
        raise UserError(f"{path}, line {long[0]}: it has more cells than the header.")
    filled = (row + [""] * len(header) for _, row in rows if any(row) and row != header)
    return [dict(zip(columns, row, strict=False)) for row in filled]


def has_decimal_comma(cell: str) -> bool:
    """Whether the cell is a number with a comma that cannot mark thousands."""
    return "," in cell and is_number(cell) and not _THOUSANDS.fullmatch(cell)


def as_number(cell: str) -> float | bool:
    """The value of a cell that `is_number`. A comma marks decimals, unless it may be thousands."""
    if _THOUSANDS.fullmatch(cell):
        raise UserError(f"The comma in {cell!r} may mark decimals or thousands. Use a point.")
    return (
        cell.lower() == "true"
        if cell.lower() in ("true", "false")
        else float(cell.replace(",", "."))
    )


def _unescaped(cell: str, names: Sequence[str]) -> str:
    """A name that looks like a formula is written with a quote before it."""
    return cell if cell in names else cell.removeprefix("'")


def _is_pandas_header(path: Path, rows: list[list[str]]) -> bool:
    """Whether the first row is 0, 1, 2, ... as pandas names unnamed columns, and is no data."""
    counting = [str(place) for place in range(len(rows[0]))]
    if not counting[1:] or rows[0] != counting:
        return bool(counting[1:]) and rows[0] == ["", *counting[:-1]]
    others = {cell for row in rows[1:] for cell in row}
    if not all(cell.lstrip("-").isdigit() for cell in others):
        return True
    is_data = set(counting) <= others or not others  # as in a file of permutations
    _log.warning(
        "The first row of %s may be a header or a genotype, and is taken for a %s. To be sure, "
        "begin the file with the names gene_0, gene_1, ...",
        path,
        "genotype" if is_data else "header",
    )
    return not is_data


def _lines(path: Path) -> list[Line]:
    """Each line's number and cells, without the comments. NumPy makes the header a comment."""

    def numbers_recognised(rows: list[Line]) -> tuple[int, int]:
        """How many digits this way of splitting reads as numbers, and how many numbers."""
        cells = [cell for _, row in rows for cell in row if is_number(cell)]
        return sum(c.isdigit() for cell in cells for c in cell), len(cells)

    text = read_lossy(path).replace("\N{MINUS SIGN}", "-")
    return max(_splittings(path, text, _COMMENT.match), key=numbers_recognised)


def _splittings(path: Path, text: str, is_comment: Callable[[str], Any]) -> Iterator[list[Line]]:
    """The lines of a file's text as each likely delimiter splits them."""
    lines = text.rstrip("\x1a").split("\n")
    declared = re.fullmatch(r"sep=(.)[\s,;]*", lines[0], re.I)
    kept = [(n, line) for n, line in enumerate(lines, start=1) if not is_comment(line)]
    kept = kept[bool(declared) :]
    for delimiter in declared[1] if declared else ",;\t| ":
        if delimiter == " ":
            yield [(n, line.split()) for n, line in kept]
            continue
        rows = csv.reader(
            (f"{line}\n" for _, line in kept), delimiter=delimiter, skipinitialspace=True
        )
        try:
            yield [(kept[rows.line_num - 1][0], [cell.strip() for cell in row]) for row in rows]
        except csv.Error as error:
            raise UserError(f"{path} is not a table ({error}).") from None


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", "."))) or cell.lower() in ("true", "false")


def _value(cell: str) -> float:
    return float({"true": "1", "false": "0"}.get(cell.lower(), cell))
