"""`RunSummary`, what a comparison knows of one run, and rows.jsonl, in which summaries travel."""

import functools
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nichekit import UserError, files
from nichekit.experiments import Provenance, StoredRun, corrected_metrics
from nichekit_plugins.studies.folder import OLD_VARIANT_RECORD

ROWS_FORMAT = 3
MEASURING_ROLES = ("task", "metrics")  # runs can be compared if these are the same


@dataclass(frozen=True, eq=False)
class RunSummary:
    """One run's place in a sweep, and for a finished one its settings and what it logged.

    Attributes:
        factors: The choice made on each of the sweep's axes.
        record: Its run.json.
        config: The text of its config.gin.
        metrics: The columns of its log. They are empty unless it has finished.
        folder: Where the whole run is, unless it came as a line of rows.jsonl.
    """

    variant: str
    seed: int
    factors: Mapping[str, str]
    status: str = "not started"
    error: str = ""
    record: Mapping[str, Any] = field(default_factory=dict)
    config: str = ""
    provenance: Any = None
    metrics: Mapping[str, np.ndarray] = field(default_factory=dict)
    folder: Path | None = None

    @classmethod
    def read(cls, run: StoredRun, variant: str, factors: Mapping[str, str]) -> "RunSummary":
        """The summary of a run that has begun."""
        record = run.read_record()
        provenance = Provenance.from_folder(run.path, record, [OLD_VARIANT_RECORD])
        return cls(
            variant,
            provenance.settings.get("run.seed", 0),
            factors,
            status=record["status"],
            record=record,
            config=run.read_config(),
            provenance=provenance,
            metrics=run.read_metrics() if record["status"] == "finished" else {},
            folder=run.path,
        )

    @property
    def name(self) -> str:
        return f"{self.variant}/seed-{self.seed}"

    def component_name(self, role: str) -> str:
        """The registered name of its task or its competition, or "" if that came from Python."""
        setting = self.provenance.summary([role]).get(f"run.{role}", "")
        return found[1] if (found := re.fullmatch(r"@(?:.*/)?(\w+)\(\)", setting)) else ""

    @property
    def generation(self) -> int:
        return int(self.metrics["generation"][-1])

    @property
    def progress(self) -> tuple[int, bool]:
        """Of two summaries of one run, the better has the greater progress."""
        return (self.generation, "corrected" in self.record) if self.metrics else (-1, False)

    @property
    def budget(self) -> int:
        """The evaluations that it was allowed. Under a sampling, it may have spent fewer."""
        settings = self.provenance.settings
        if not (settings.get("run.reevaluate") or settings.get("run.sampling")):
            return int(self.metrics["evaluations"][-1])
        per_generation = settings["run.batch_size"]
        if settings["run.reevaluate"]:
            per_generation += settings["run.population_size"]
        return (self.generation + 1) * per_generation * settings["run.repeats"]

    @functools.cached_property
    def finals(self) -> dict[str, float]:
        """The last value of each column, and the corrected scores."""
        last = {name: values[-1].item() for name, values in self.metrics.items()}
        corrected = {
            f"corrected_{name}": value
            for name, value in (corrected_metrics(self.record) if last else {}).items()
            if name in self.record["scores"] or name.endswith("_spread")
        }
        return last | {name: value for name, value in corrected.items() if name not in last}


def write_rows(path: Path, runs: Iterable[RunSummary]) -> None:
    """Writes finished runs, each as one line of JSON."""

    def as_line(run: RunSummary) -> str:
        item = {
            "format": ROWS_FORMAT,
            "variant": run.variant,
            "seed": run.seed,
            "factors": run.factors,
            "setup": {"config": run.config, "files": run.provenance.file_digests},
            "record": run.record,
            "metrics": {
                name: [x if math.isfinite(x) else str(x) for x in column.tolist()]
                for name, column in run.metrics.items()
            },
        }
        return json.dumps(item, separators=(",", ":")) + "\n"

    files.write_text(path, "".join(map(as_line, runs)))


def read_rows(path: Path) -> list[RunSummary]:
    """Reads a file of any format that `write_rows` has had."""
    runs = []
    for number, line in enumerate(files.read_text(path).split("\n"), start=1):
        if line := line.strip("\ufeff \t"):  # files that were joined may each have had a mark
            try:
                runs.append(_parse(json.loads(line)))
            except UserError as error:
                raise UserError(f"{path}, line {number}: {error}") from None
            except (ValueError, KeyError, TypeError, AttributeError, IndexError):
                raise UserError(
                    f"{path}, line {number} is not a whole run, as a sweep's rows.jsonl holds them."
                ) from None
    return runs


def _parse(item: Mapping[str, Any]) -> RunSummary:
    if item["format"] > ROWS_FORMAT:
        raise UserError(f"it is in format {item['format']}, which needs a newer nichekit.")
    metrics = {
        name: np.array([x if isinstance(x, int) else float(x) for x in column])
        for name, column in item["metrics"].items()
    }
    config, record = item["setup"]["config"], item["record"]
    run = RunSummary(
        str(item["variant"]),
        int(item["seed"]),
        {axis: str(value) for axis, value in item["factors"].items()},
        status="finished",
        record=record,
        config=config,
        provenance=Provenance.from_stored(config, dict(item["setup"]["files"]), record),
        metrics=metrics,
    )
    has_columns = {"evaluations", record["scores"][0]} <= metrics.keys()
    is_even = len(set(map(len, metrics.values()))) == 1
    if (
        not (has_columns and is_even and "run.task" in run.provenance.settings)
        or run.generation < 0
    ):
        raise ValueError
    return run
