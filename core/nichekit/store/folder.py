"""A run folder, format 3. docs/runs.md describes its files."""

import contextlib
import csv
import importlib.metadata
import io
import itertools
import json
import platform
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax

from nichekit.config.snapshot import Snapshot
from nichekit.engine.errors import UserError, from_command
from nichekit.engine.types import Row
from nichekit.files import storage

FORMAT = 3
_RECORDED_PACKAGES = ("nichekit", "jax", "jaxlib", "numpy", "flax", "optax", "brax", "kheperax")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path = path.expanduser()
        self.config = path / "config.gin"
        self.metrics = path / "metrics.csv"
        self.population = path / "population.npz"
        self.corrected = path / "corrected.npz"
        self.checkpoints = path / "checkpoint"
        self.calls = self.checkpoints / "calls.jsonl"
        self.listing = path / "population.csv"
        self.report = path / "report.html"
        self.explorer = path / "explore.html"
        self.history = path / "history"
        self.record = path / "run.json"

    def _require_free(self) -> None:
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
        self._require_free()
        with storage.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self.checkpoints.mkdir()  # of two runs that both found it free, one fails here
            except FileExistsError:
                self._require_free()
        saved.write(self.path)
        packages = {*_RECORDED_PACKAGES, *saved.packages}
        record = {
            "format": FORMAT,
            "status": "running",
            "generation": -1,
            "seconds": 0.0,
            "device": jax.local_devices()[0].device_kind,
            "scores": [],
            **facts,
            "versions": {"python": platform.python_version(), **versions(sorted(packages))},
        }
        storage.write_text(self.record, json.dumps(record, indent=2) + "\n")

    def read_record(self) -> dict[str, Any]:
        if not self.record.is_file():
            raise UserError(f"{self.path} is not a run folder: it has no run.json.")
        return storage.read_record(self.record, FORMAT, needs=("status", "generation", "scores"))

    def update_record(self, **changes: Any) -> dict[str, Any]:
        """A change to None removes the entry."""
        record = {k: v for k, v in (self.read_record() | changes).items() if v is not None}
        if changes:
            storage.write_text(self.record, json.dumps(record, indent=2) + "\n")
        return record

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other processes out. The system frees the lock however this process ends."""
        lock = filelock.FileLock(self.checkpoints / "lock", blocking=False)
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


def free_name(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs", name)).exists())


def versions(packages: Sequence[str]) -> dict[str, str]:
    found = {}
    for package in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found


def format_rows(rows: Sequence[Row], header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(row) for row in rows[:header]] + [row.values() for row in rows])
    return text.getvalue()


def parse_rows(text: str) -> list[Row]:
    """The rows of metrics.csv. A last line that a crash cut short is left out."""
    lines = [line for line in text.split("\n")[:-1] if line.strip(", ")]
    return [
        {name: int(v) if v.lstrip("-").isdigit() else float(v) for name, v in row.items()}
        for row in csv.DictReader(lines)
    ]
