"""Reads what a sweep's runs have left, for its report."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

from nichekit.config import gin_files
from nichekit.engine.errors import UserError
from nichekit.files.text import read_text
from nichekit.reports.panels import Run
from nichekit.runs import result
from nichekit.sweeps import folder


def read(path: Path) -> list[Run]:
    return [_read(job, factors) for factors, job in folder.read(path)]


def _read(job: folder.Job, factors: Mapping[str, str]) -> Run:
    stored = job.folder
    run = Run(job.variant.name, job.seed, factors, functools.partial(result.load, stored.path))
    try:
        record = stored.read_record() if stored.record.exists() else {"status": "not started"}
        run = dataclasses.replace(run, status=record["status"], record=record)
        if run.status != "finished":
            error = read_text(job.error_file).strip() if job.error_file.exists() else ""
            return dataclasses.replace(run, status="failed" if error else run.status, error=error)
        metrics, settings = result.read_metrics(stored), gin_files.settings(stored.config)
    except UserError as error:
        return dataclasses.replace(run, status="unreadable", error=str(error))
    yardstick = gin_files.reachable(settings, ["run.task", "run.metrics"])
    yardstick["evaluations"] = str(metrics["evaluations"][-1])
    return dataclasses.replace(run, metrics=metrics, yardstick=yardstick)
