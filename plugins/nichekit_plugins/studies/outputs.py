"""Writes the tables and the figures that lie beside a report's page."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nichekit import files
from nichekit_plugins.reports import pages


class Pictures:
    """Saves each figure as a PDF, and returns it ready for the page."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._written: set[Path] = set()

    def add(self, name: str, figure: Any) -> str:
        path = self._folder / (re.sub(r"[^\w.=-]+", "_", name, flags=re.ASCII)[:120] + ".pdf")
        with files.writing(self._folder):
            self._folder.mkdir(exist_ok=True)
        image = pages.embed(figure)
        with files.replacing(path) as file:
            figure.savefig(file, format="pdf", dpi=200, metadata={"CreationDate": None})
        self._written.add(path)
        return image

    def keep(self, pattern: str) -> None:
        """Spares the figures that cannot be drawn again here."""
        self._written.update(self._folder.glob(f"{pattern}*.pdf"))

    def remove_stale(self) -> None:
        for path in set(self._folder.glob("*.pdf")) - self._written:
            if re.match(r"final-by-|all-tasks-|\d+-(curves|populations)", path.name):
                path.unlink()


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    """Writes a CSV file, which has the `columns` even if it has no rows."""
    text = io.StringIO()
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    names.sort(key=lambda name: name in ("seconds", "cpu_seconds", "error"))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {name: pages.escape_formula(value) for name, value in row.items()} for row in rows
    )
    files.write_text(path, text.getvalue())
