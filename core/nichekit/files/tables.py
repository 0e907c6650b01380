"""Tables as people, pandas and spreadsheets save and open them."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.files.text import any_text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.I)
_COMMENT = re.compile(r"\s*#(?!N/A\b|[A-Z/0]+[!?]|#+\s*[,;\t])")  # and no spreadsheet's error
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Line = tuple[int, list[str]]


class Table:
    """The `names` of the columns, which may be empty, and their numbers on request."""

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
        counting = [str(place) for place in range(len(wide[first][1]))]
        if not header and counting[1:] and wide[first][1] in (counting, ["", *counting[:-1]]):
            header, first = wide[first][1], first + 1  # pandas' names for unnamed columns
        start = wide[first][0] if first < len(wide) else np.inf
        self._rows = [(n, row) for n, row in lines if n >= start and row != header]
        while self._rows and not any(map(_is_number, self._rows[-1][1])):  # a note at the foot
            self._rows.pop()
        if not self._rows:
            raise UserError(f"{path} holds no rows of numbers.")
        self._width = max(len(row) for _, row in self._rows)
        self.names = [*header, *[""] * self._width][: self._width] if header else []

    def filled(self) -> list[int]:
        """The columns that hold anything."""
        return [i for i in range(self._width) if any(any(row[i : i + 1]) for _, row in self._rows)]

    def numbers(self, columns: list[int]) -> np.ndarray:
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


def _lines(path: Path) -> list[Line]:
    """Each line's number and cells, without the comments. NumPy makes the header a comment."""
    lines = any_text(path).replace("\N{MINUS SIGN}", "-").rstrip("\x1a").split("\n")
    stated = re.fullmatch(r"sep=(.)[\s,;]*", lines[0], re.I)
    kept = [(n, line) for n, line in enumerate(lines, start=1) if not _COMMENT.match(line)]
    kept = kept[bool(stated) :]

    def split(mark: str) -> list[Line]:
        if mark == " ":
            return [(n, line.split()) for n, line in kept]
        rows = csv.reader((line for _, line in kept), delimiter=mark, skipinitialspace=True)
        return [(kept[rows.line_num - 1][0], [cell.strip() for cell in row]) for row in rows]

    def merit(rows: list[Line]) -> tuple[int, int]:
        """How much of the text it reads as numbers, and then into how many."""
        cells = [cell for _, row in rows for cell in row if _is_number(cell)]
        return sum(c.isdigit() for cell in cells for c in cell), len(cells)

    try:
        return max((split(mark) for mark in (stated[1] if stated else ",;\t| ")), key=merit)
    except csv.Error as error:
        raise UserError(f"{path} is not a table ({error}).") from None


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", "."))) or cell.lower() in ("true", "false")


def _value(cell: str) -> float:
    return float({"true": "1", "false": "0"}.get(cell.lower(), cell))


def inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, unless a quote leads it."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        try:
            float(value)
        except ValueError:
            return f"'{value}"
    return value
