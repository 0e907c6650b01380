"""Finished runs as lines of JSON, which travel without their folders. See docs/sweeps.md."""

import functools
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.config import gin_files
from nichekit.engine.errors import UserError
from nichekit.files import storage
from nichekit.files.text import decoded, read_text
from nichekit.hooks.registry import Registry

FORMAT = 2
_registry = functools.cache(Registry)


@dataclass(frozen=True)
class Setup:
    """What decides a variant's runs: its config, and a digest of each file that this names."""

    config: str
    files: Mapping[str, str]

    @staticmethod
    def of(variant: Path) -> "Setup":
        """Of a variant's folder, which holds copies of those files beside its runs."""
        own = (f for f in variant.iterdir() if not f.name.startswith((".", "seed-", "__pycache__")))
        files = [f for top in own for f in (top, *top.rglob("*.py")) if f.is_file()]
        digests = {file.relative_to(variant).as_posix(): digest(file) for file in sorted(files)}
        config = read_text(variant / "config.gin")
        return Setup(config, {name: own for name, own in digests.items() if name != "config.gin"})

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        return gin_files.parse_settings(self.config)

    @functools.cached_property
    def _decisive(self) -> dict[str, Any]:
        former = {s.key: s.value for s in gin_files.former_defaults(self.settings, _registry())}
        return {"run.initial": None} | former | self.settings | {"run.seed": None}

    def differences(self, other: "Setup") -> list[str]:
        changed = (name for name, own in self.files.items() if other.files.get(name, own) != own)
        return gin_files.differences(self._decisive, other._decisive) + [
            f"another version of {name}" for name in changed
        ]


@dataclass(frozen=True, eq=False)
class Rows:
    """What one finished run logged, with its place in a sweep and its run.json."""

    variant: str
    seed: int
    factors: Mapping[str, str]
    setup: Setup
    record: Mapping[str, Any]
    metrics: Mapping[str, np.ndarray]

    @property
    def generation(self) -> int:
        return int(self.metrics["generation"][-1])

    @property
    def progress(self) -> tuple[int, bool]:
        return self.generation, "corrected" in self.record


def write(path: Path, runs: Iterable[Rows]) -> None:
    def line(run: Rows) -> str:
        item = {"format": FORMAT} | {field.name: getattr(run, field.name) for field in fields(run)}
        item["setup"] = {"config": run.setup.config, "files": run.setup.files}
        item["metrics"] = {
            name: [x if math.isfinite(x) else str(x) for x in column.tolist()]
            for name, column in run.metrics.items()
        }
        return json.dumps(item, separators=(",", ":")) + "\n"

    storage.write_text(path, "".join(map(line, runs)))


def read(path: Path) -> list[Rows]:
    runs = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if line := line.strip("\ufeff \t"):  # files that were joined may each have had a mark
            try:
                runs.append(_parsed(json.loads(line)))
            except UserError as error:
                raise UserError(f"{path}, line {number}: {error}") from None
            except (ValueError, KeyError, TypeError, AttributeError, IndexError):
                raise UserError(
                    f"{path}, line {number} is not a whole run, as a sweep's rows.jsonl holds them."
                ) from None
    return runs


def _parsed(item: Mapping[str, Any]) -> Rows:
    if item["format"] > FORMAT:
        raise UserError(f"it is in format {item['format']}, which needs a newer nichekit.")
    metrics = {
        name: np.array([x if isinstance(x, int) else float(x) for x in column])
        for name, column in item["metrics"].items()
    }
    setup, record = Setup(item["setup"]["config"], dict(item["setup"]["files"])), item["record"]
    factors = {axis: str(value) for axis, value in item["factors"].items()}
    run = Rows(str(item["variant"]), int(item["seed"]), factors, setup, record, metrics)
    needed = {"evaluations", record["scores"][0]} <= metrics.keys() and "run.task" in setup.settings
    if not needed or run.generation < 0 or len(set(map(len, metrics.values()))) > 1:
        raise ValueError
    return run


def digest(file: Path, data: bytes | None = None) -> str:
    """Of the file, or of `data` in its place. Python's encoding and line ends do not count."""
    data = file.read_bytes() if data is None else data
    data = decoded(data, file).encode() if file.suffix == ".py" else data
    return hashlib.sha256(data).hexdigest()[:16]
