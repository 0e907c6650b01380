"""`RunFolder`: the paths in a run's folder, its run.json, its lock and its metrics.csv."""

import contextlib
import csv
import io
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax

from nichekit.config import gin_files, packages
from nichekit.config.snapshot import Snapshot
from nichekit.engine.errors import UserError, from_command
from nichekit.engine.types import Row
from nichekit.files import run_layout, storage

FORMAT = 4


class RunFolder:
    """The folder of a run, which need not exist yet. docs/runs.md describes its files."""

    def __init__(self, path: Path) -> None:
        self.path = path = path.expanduser()
        self.config = path / run_layout.CONFIG
        self.metrics = path / run_layout.METRICS
        self.population = path / run_layout.POPULATION
        self.archive = path / run_layout.ARCHIVE
        self.corrected = path / run_layout.CORRECTED
        self.checkpoints = path / run_layout.CHECKPOINTS
        self.calls = self.checkpoints / "calls.jsonl"
        self.history = path / run_layout.HISTORY
        self.record = path / run_layout.RECORD

    def require_free(self) -> None:
        """Refuses a folder that exists and is not empty."""
        with storage.writing(self.path):
            taken = self.path.exists() and (self.path.is_file() or any(self.path.iterdir()))
        if taken:
            out, resume = (
                ("--out", "`nichekit resume`") if from_command() else ("`out`", "resume=True")
            )
            hint = f", or continue it with {resume}" if self.record.exists() else ""
            raise UserError(f"{self.path} exists and is not empty. Choose another {out}{hint}.")

    def create(self, saved: Snapshot, **facts: Any) -> None:
        """Writes what is needed to start, or to start again after a crash."""
        self.require_free()
        with storage.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self.checkpoints.mkdir()  # of two runs that both found it free, one fails here
            except FileExistsError:
                self.require_free()
        saved.write(self.path)
        recorded = sorted({*packages.ALWAYS_RECORDED, *saved.packages} - {"python"})
        record = {
            "format": FORMAT,
            "status": "running",
            "generation": -1,
            "seconds": 0.0,
            "device": jax.local_devices()[0].device_kind,
            "scores": [],
            **facts,
            "versions": packages.versions(["python", *recorded]),
        }
        storage.write_text(self.record, json.dumps(record, indent=2) + "\n")

    def read_record(self) -> dict[str, Any]:
        if not self.record.is_file():
            raise UserError(f"{self.path} is not a run folder: it has no run.json.")
        return storage.read_record(self.record, FORMAT, needs=("status", "generation", "scores"))

    def read_settings(self) -> dict[str, Any]:
        return gin_files.read_settings(self.config)

    def update_record(self, **changes: Any) -> dict[str, Any]:
        """Changes entries of run.json, and returns them all. A value of None removes its entry."""
        record = {k: v for k, v in (self.read_record() | changes).items() if v is not None}
        if changes:
            storage.write_text(self.record, json.dumps(record, indent=2) + "\n")
        return record

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other processes out. The system frees the lock however this process ends."""
        lock = filelock.FileLock(self.checkpoints.absolute() / "lock", blocking=False)
        with storage.writing(self.path):
            try:
                lock.acquire()
            except filelock.Timeout:
                raise UserError(f"Another process is working in {self.path}.") from None
        try:
            yield
        finally:
            lock.release()

    def append_row(self, row: Row) -> None:
        with storage.writing(self.metrics), self.metrics.open("a", encoding="utf-8") as file:
            file.write(format_rows([row], header=False))


def free_name(stem: str, parent: Path = Path("runs")) -> Path:
    """The first of runs/`stem`, runs/`stem`-2, ... that does not exist."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := parent / name).exists())


def corrected_metrics(record: Mapping[str, Any]) -> dict[str, float]:
    """The metrics that `reevaluate` stored in a run.json's record, by name. There may be none."""
    stored = record.get("corrected", {}).get("metrics", {})
    # JSON holds an infinity or a NaN as text.
    return {name: float(x) if isinstance(x, str) else x for name, x in stored.items()}


def format_rows(rows: Sequence[Row], header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header and rows:
        writer.writerow(rows[0])
    writer.writerows(row.values() for row in rows)
    return text.getvalue()


def parse_rows(text: str) -> list[Row]:
    """The rows of metrics.csv. A last line that a crash cut short is left out."""
    lines = [line for line in text.split("\n")[:-1] if line.strip(", ")]
    return [
        {name: int(v) if v.lstrip("-").isdigit() else float(v) for name, v in row.items()}
        for row in csv.DictReader(lines)
    ]
