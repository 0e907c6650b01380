"""Reads a table of numbers from a CSV file, as people, pandas and spreadsheets save them."""

import csv
import logging
import re
from pathlib import Path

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
        first = next((i for i, (_, row) in enumerate(wide) if any(map(_is_number, row))), None)
        if first is None:
            raise UserError(f"{path} holds no rows of numbers.")
        header = wide[first - 1][1] if first else []
        if not header and _is_pandas_header(path, [row for _, row in wide[first:]]):
            header, first = wide[first][1], first + 1
        start = wide[first][0] if first < len(wide) else np.inf
        # Joined files repeat their header, but a row of numbers may be a genotype.
        repeated = None if all(map(_is_number, header)) else header
        self._rows = [(n, row) for n, row in lines if n >= start and row != repeated]
        while self._rows and not any(map(_is_number, self._rows[-1][1])):  # a note at the foot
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
            if not _is_number(cell):
                what = f"{cell!r:.40} is not a number" if cell else "a number is missing"
                raise UserError(f"{self._path}, line {line}: {what}.")
        values = [_value(cell.replace(",", ".")) for _, cell in cells]
        return np.array(values).reshape(len(self._rows), len(columns))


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
    lines = read_lossy(path).replace("\N{MINUS SIGN}", "-").rstrip("\x1a").split("\n")
    declared = re.fullmatch(r"sep=(.)[\s,;]*", lines[0], re.I)
    uncommented = [(n, line) for n, line in enumerate(lines, start=1) if not _COMMENT.match(line)]
    uncommented = uncommented[bool(declared) :]

    def split(delimiter: str) -> list[Line]:
        if delimiter == " ":
            return [(n, line.split()) for n, line in uncommented]
        rows = csv.reader(
            (line for _, line in uncommented), delimiter=delimiter, skipinitialspace=True
        )
        return [(uncommented[rows.line_num - 1][0], [cell.strip() for cell in row]) for row in rows]

    def numbers_recognised(rows: list[Line]) -> tuple[int, int]:
        """How many digits this way of splitting reads as numbers, and how many numbers."""
        cells = [cell for _, row in rows for cell in row if _is_number(cell)]
        return sum(c.isdigit() for cell in cells for c in cell), len(cells)

    try:
        return max(
            (split(delimiter) for delimiter in (declared[1] if declared else ",;\t| ")),
            key=numbers_recognised,
        )
    except csv.Error as error:
        raise UserError(f"{path} is not a table ({error}).") from None


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", "."))) or cell.lower() in ("true", "false")


def _value(cell: str) -> float:
    return float({"true": "1", "false": "0"}.get(cell.lower(), cell))
